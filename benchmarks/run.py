"""What the cases of one run share: the rig, the masters, and how long to measure."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from benchmarks import noise, roster
from benchmarks.rig import Rig
from benchmarks.trial import Trial, trial
from benchmarks.workload import Workload


@dataclass
class Run:
    """`only` keeps the masters whose names hold one of its words. `patience` is how many seconds
    may still go on waiting for a quiet machine; no result is ever thrown away."""

    rig: Rig
    seconds: float
    rounds: int
    quick: bool = False
    only: tuple[str, ...] = ()
    newer_python: str | None = None
    patience: float = 0.0
    masters: dict[str, roster.Master] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def turns(self, names: Iterable[str]) -> Iterator[str]:
        """Each master that can be run, once in each round, so that drift falls on all alike."""
        present = [name for name in names if self._has(name)]
        for number in range(1, self.rounds + 1):
            for name in present:
                if sys.stderr.isatty():
                    print(f"\x1b[Kround {number}: {name}", end="\r", file=sys.stderr)
                self.wait_for_quiet()
                yield name
        if sys.stderr.isatty():
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def wait_for_quiet(self) -> None:
        self.patience = noise.wait_for_quiet(self.patience)

    def trial(self, name: str, workload: Workload) -> AbstractContextManager[Trial]:
        return trial(self.rig, self.masters[name], workload)

    def _has(self, name: str) -> bool:
        if self.only and not any(word in name for word in self.only):
            return False
        if name not in self.masters and name not in self.skipped:
            try:
                self.masters[name] = roster.find(name, self.newer_python)
            except roster.Missing as reason:
                self.skipped[name] = str(reason)
        return name in self.masters
