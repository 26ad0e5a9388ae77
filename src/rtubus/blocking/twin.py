"""How a blocking object stands in for an async one, with its signatures and docstrings."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from rtubus.blocking.background import Background

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


class Twin(Generic[T]):
    """Stands for `target`, which lives on the loop of `background`."""

    def __init__(self, background: Background[Any], target: T) -> None:
        self._background, self._target = background, target

    def __repr__(self) -> str:
        return f"<blocking {repr(self._target).strip('<>')}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Twin) and other._target is self._target

    def __hash__(self) -> int:
        return id(self._target)


class Twins(Mapping[str, R]):
    """A view of async objects by name, as their twins."""

    def __init__(self, targets: Callable[[], Mapping[str, T]], twin: Callable[[T], R]) -> None:
        self._targets: Callable[[], Mapping[str, Any]] = targets
        self._twin: Callable[[Any], R] = twin

    def __getitem__(self, name: str) -> R:
        return self._twin(self._targets()[name])

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._targets()))

    def __len__(self) -> int:
        return len(self._targets())

    def __repr__(self) -> str:
        return repr(dict(self))


def target_of(value: object) -> Any:
    """The async object behind a twin. Anything else is left for the async API to judge."""
    return value._target if isinstance(value, Twin) else value


def waits(
    method: Callable[Concatenate[T, P], Awaitable[R]],
) -> Callable[Concatenate[Twin[T], P], R]:
    """The blocking form of an async method."""

    @wraps(method)
    def blocking(self: Twin[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._background.run(lambda: method(self._target, *args, **kwargs))

    return blocking


def calls(method: Callable[Concatenate[T, P], R]) -> Callable[Concatenate[Twin[T], P], R]:
    """A plain method, run on the loop so that any thread may call it."""

    @wraps(method)
    def blocking(self: Twin[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._background.call(lambda: method(self._target, *args, **kwargs))

    return blocking


def makes(
    method: Callable[Concatenate[T, P], Any], twin: Callable[[Background[Any], Any], R]
) -> Callable[Concatenate[Twin[T], P], R]:
    """A plain method whose result gets a twin of its own."""

    @wraps(method)
    def blocking(self: Twin[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        made = self._background.call(lambda: method(self._target, *args, **kwargs))
        return twin(self._background, made)

    return blocking
