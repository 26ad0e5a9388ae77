"""rtubus for scripts, notebooks and threads: the async API's members, without `await`.

    with rtubus.blocking.open_bus("/dev/ttyUSB0", 38400) as bus:
        print(bus.device(1, "km5").read("pv").value)

The same scheduler runs on an event loop in a background thread, so polls go on between calls and
any number of threads may share a bus. Errors, readings and all other values are those of `rtubus`.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, closing, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from rtubus.blocking.background import Background
from rtubus.blocking.bus import Bus, PollStream, RunningPlant
from rtubus.blocking.device import Device
from rtubus.bus.opening import open_bus as _open_bus
from rtubus.plant.opening import open_plant as _open_plant
from rtubus.survey.scan import scan as _scan

__all__ = ["Bus", "Device", "PollStream", "RunningPlant", "open_bus", "open_plant", "scan"]

_P = ParamSpec("_P")
_T = TypeVar("_T")
_R = TypeVar("_R")

_LIFETIME = """Open at once, and stay open until `close()`, the end of a `with` block or the
    program's exit. Otherwise as `rtubus.{}`:

    """


def _opens(
    opening: Callable[_P, AbstractAsyncContextManager[_T]],
    twin: Callable[[Background[Any], _T], _R],
) -> Callable[_P, _R]:
    @wraps(opening, assigned=("__name__", "__qualname__"))
    def blocking(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        background = Background(opening(*args, **kwargs))
        return twin(background, background.target)

    blocking.__doc__ = _LIFETIME.format(opening.__name__) + (opening.__doc__ or "")
    return blocking


def _runs(function: Callable[_P, Awaitable[_R]]) -> Callable[_P, _R]:
    @wraps(function)
    def blocking(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with closing(Background(nullcontext())) as background:
            return background.run(lambda: function(*args, **kwargs))

    return blocking


open_bus = _opens(_open_bus, Bus)
open_plant = _opens(_open_plant, RunningPlant)
scan = _runs(_scan)
