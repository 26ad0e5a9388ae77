"""The build backend: setuptools' hooks, and a step that writes the cffi glue for csrc/.

`cffi_modules` is not accepted in pyproject.toml, so this file stands in for a setup.py.
"""

import os
import re
from pathlib import Path

import cffi
from setuptools import Extension
from setuptools.build_meta import *  # noqa: F403
from setuptools.command.build_ext import build_ext

CSRC = Path(__file__).parent / "csrc"
HAS_ENGINE = os.name == "posix"
POSIX_ONLY = ("engine.c", "wait.c")
HEADERS = ["crc.h", "frame.h", "exchange.h", "stage.h"] + ["engine.h"] * HAS_ENGINE

# cffi gives up the GIL around every call. Ours never wait for the line and take microseconds,
# while getting the GIL back from a busy thread takes 5 ms.
KEEP_THE_GIL = """
#undef Py_BEGIN_ALLOW_THREADS
#undef Py_END_ALLOW_THREADS
#define Py_BEGIN_ALLOW_THREADS {
#define Py_END_ALLOW_THREADS }
"""


def write_glue(module: str, path: Path) -> None:
    """The headers are cffi's declarations too, once their preprocessor lines are gone."""
    ffi = cffi.FFI()
    for header in HEADERS:
        ffi.cdef(re.sub(r"(?m)^#.*$", "", (CSRC / header).read_text()))
    includes = "".join(f'#include "{header}"\n' for header in HEADERS)
    ffi.set_source(module, includes + KEEP_THE_GIL)
    path.parent.mkdir(parents=True, exist_ok=True)
    ffi.emit_c_code(str(path))


class BuildCore(build_ext):
    def finalize_options(self) -> None:
        """Every file in csrc/ is built, and goes into the sdist."""
        super().finalize_options()
        for ext in self.extensions:
            ext.sources = sorted(f"csrc/{path.name}" for path in CSRC.glob("*.c"))
            ext.depends = sorted({*ext.depends, *(f"csrc/{h.name}" for h in CSRC.glob("*.h"))})

    def build_extension(self, ext: Extension) -> None:
        glue = Path(self.build_temp) / "glue.c"
        write_glue(ext.name, glue)
        sources = [name for name in ext.sources if HAS_ENGINE or not name.endswith(POSIX_ONLY)]
        ext.sources = [*sources, str(glue)]
        if HAS_ENGINE:
            ext.extra_compile_args = ["-std=c11", "-O2", "-pthread"]
            ext.extra_link_args = ["-pthread"]
        super().build_extension(ext)
