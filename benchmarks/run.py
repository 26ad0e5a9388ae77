"""What the cases of one run share: the rig, the masters, and the two ways to pair them."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks import noise, roster
from benchmarks.building import Missing
from benchmarks.ratios import LEAST_ROUNDS
from benchmarks.rig import Rig
from benchmarks.trial import Trial, Window, trial
from benchmarks.workload import Workload

Entries = Mapping[str, tuple[str, Workload]]
"""Each row's label, with its master and what that is to do."""


def alike(names: Iterable[str], workload: Workload) -> Entries:
    return {name: (name, workload) for name in names}


@dataclass
class Run:
    """`seconds` is the length of a turn. `only` keeps the masters whose names hold one of its
    words. `patience` is how many seconds may still go on waiting for a quiet machine; no result is
    ever thrown away."""

    rig: Rig
    seconds: float
    rounds: int
    quick: bool = False
    only: tuple[str, ...] = ()
    newer_python: str | None = None
    released: Path | None = None
    patience: float = 0.0
    masters: dict[str, roster.Master] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def fewer_rounds(self) -> int:
        """For the cases that take long or are not close: two thirds, if that still settles them."""
        return min(self.rounds, max(LEAST_ROUNDS, 2 * self.rounds // 3))

    def order(self, labels: Iterable[str], rounds: int) -> Iterator[str]:
        """Each label once in each round, and every other round backwards, so that drift and the
        place in a round fall on all alike."""
        labels = list(labels)
        for number in range(rounds):
            self.patience = noise.wait_for_quiet(self.patience)
            for label in reversed(labels) if number % 2 else labels:
                if sys.stderr.isatty():
                    print(f"\x1b[Kround {number + 1}: {label}", end="\r", file=sys.stderr)
                yield label
        if sys.stderr.isatty():
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def in_turns(
        self, entries: Entries, *, rounds: int = 0, stretch: float = 1
    ) -> Iterator[tuple[str, Window]]:
        """For figures that turn on microseconds: one master works while the others are stopped."""
        with self._loaded(entries) as trials:
            workloads = [each.workload for each in trials.values()]
            disturbed = any(each.disturbance for each in workloads)
            for group in ([each] for each in trials.values()) if disturbed else [trials.values()]:
                for each in group:
                    each.go()
                for each in group:
                    each.warm_up(each.workload.warm_up)
                    each.rest()
                    each.forget_start()
            with self.rig.awake(all(each.simulator_spins for each in workloads)):
                for label in self.order(trials, rounds or self.rounds):
                    yield label, trials[label].turn(stretch * self.seconds)

    @contextmanager
    def side_by_side(self, entries: Entries) -> Iterator[dict[str, Trial]]:
        """For figures that turn on timeouts: all work at once, each on a line of its own."""
        with self._loaded(entries) as trials:
            self.patience = noise.wait_for_quiet(self.patience)
            for each in trials.values():
                each.go()
            yield trials

    @contextmanager
    def _loaded(self, entries: Entries) -> Iterator[dict[str, Trial]]:
        with ExitStack() as stack:
            trials = {
                label: stack.enter_context(trial(self.rig, self.masters[name], workload))
                for label, (name, workload) in entries.items()
                if self.has(name)
            }
            for each in trials.values():
                each.wait_for_rest()
            yield trials

    def has(self, name: str) -> bool:
        if self.only and not any(word in name for word in self.only):
            return False
        if name.startswith(roster.RELEASED) and self.released is None:
            return False
        if name not in self.masters and name not in self.skipped:
            try:
                self.masters[name] = roster.find(name, self.newer_python, self.released)
            except Missing as reason:
                self.skipped[name] = str(reason)
        return name in self.masters
