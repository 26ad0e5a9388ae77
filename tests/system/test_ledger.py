"""What the ledger allows `latest` writes, and what it does not."""

from types import SimpleNamespace

import pytest

from tests.system.ledger import Entry, Violation, check_writes
from tests.system.witness import Applied


def call(address, word, *, latest=True, cancelled=False, end=1.0):
    return Entry(
        f"{address} = {word}",
        lambda applied: (applied.address, applied.word) == (address, word),
        most=1,
        least=int(not cancelled),
        end=end,
        cancelled=cancelled,
        latest=address if latest else None,
    )


def device(*writes):
    return SimpleNamespace(applied=[Applied(0.5, "holding", a, 0, w, w) for a, w in writes])


def test_a_latest_write_may_take_the_place_of_a_cancelled_one_and_must_then_be_applied():
    calls = [call(1, 10), call(2, 20), call(1, 11, cancelled=True)]
    check_writes(device((2, 20), (1, 10)), calls)
    with pytest.raises(Violation, match="write lost"):
        check_writes(device((2, 20)), calls)


@pytest.mark.parametrize(
    "calls",
    [
        [call(1, 10), call(2, 20)],
        [call(1, 10), call(2, 20, latest=False), call(1, 11, cancelled=True)],
        [call(1, 10, latest=False), call(2, 20), call(1, 11, cancelled=True)],
    ],
)
def test_no_other_write_may_go_after_a_later_one(calls):
    with pytest.raises(Violation, match="out of order"):
        check_writes(device((2, 20), (1, 10)), calls)


def test_a_cancelled_write_goes_on_only_for_a_caller_whose_value_it_replaced():
    cancelled, replaced = call(1, 11, cancelled=True, end=0.1), call(1, 10)
    replaced.least = replaced.most = 0
    check_writes(device((1, 11)), [replaced, cancelled])
    with pytest.raises(Violation, match="unasked"):
        check_writes(device((1, 11)), [cancelled])
