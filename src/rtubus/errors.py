"""Every error that rtubus raises, sorted by what the caller may conclude from it."""

from collections.abc import Iterable


class Error(Exception):
    """The base of every rtubus error.

    Unless the error is `OutcomeUnknown` or `NotVerified`, a write that raised it was not applied.
    """


class NoReply(Error):
    """The unit did not answer, or is known to be offline."""


class BadReply(Error):
    """Bytes came but no usable reply, or the line was never quiet enough to send."""


class Refused(Error):
    """The device answered with the Modbus exception `code`: it is alive and did nothing."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message, code)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[0])


class OutcomeUnknown(Error):
    """A write went out and was not acknowledged. Read the device to learn whether it took."""


class NotVerified(Error):
    """A write was acknowledged, but reading it back failed or gave another value."""


class InvalidValue(Error, ValueError):
    """The value or the request is not legal. It was not sent."""


class PortLost(Error):
    """The port could not be opened, went away, or the bus is closed."""


class Overloaded(Error):
    """More was asked than the line can carry. The call was not sent."""


class ConfigError(Error, ValueError):
    """A file, a name or a setting is wrong. `problems` has one entry for each mistake."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = (problems,) if isinstance(problems, str) else tuple(problems)
        super().__init__("\n".join(self.problems))


class ForeignLoop(Error, RuntimeError):
    """The call came from another event loop than the bus's. It was not sent."""


def restate(error: Error, text: str) -> Error:
    """An error of the same kind in other words. Callers that share a frame must not share one."""
    other = Refused(text, error.code) if isinstance(error, Refused) else type(error)(text)
    other.__cause__ = error.__cause__
    return other
