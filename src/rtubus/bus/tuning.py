"""The settings that can change while a bus is open, as its port and driver do not use them."""

from dataclasses import dataclass, replace

from rtubus.bus.checks import seconds, whole
from rtubus.schedule.dispatch import BusSettings


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """See `open_bus`. A wrong value raises `ConfigError`."""

    timeout: float | None
    retries: int
    turnaround: float
    max_queued: int
    max_wait: float

    def __post_init__(self) -> None:
        if self.timeout is not None:
            seconds("timeout", self.timeout, least=0.001)
        whole("retries", self.retries, 0, 10)
        seconds("turnaround", self.turnaround)
        whole("max_queued", self.max_queued, 1, 1_000_000)
        seconds("max_wait", self.max_wait, least=0.001, most=3600)

    def applied_to(self, settings: BusSettings) -> BusSettings:
        return replace(
            settings,
            timeout=self.timeout,
            retries=self.retries,
            turnaround=self.turnaround,
            max_wait=self.max_wait,
        )
