"""The whole system under every fault at once, and proof that the checks can fail."""

import math

import pytest

from rtubus.schedule.guard import Guard
from rtubus.schedule.health import Health, Wait
from rtubus.schedule.late_replies import LateReplies
from rtubus.schedule.unit import Unit
from rtubus.schedule.watch import Watch
from rtubus.schedule.writes.backlog import Backlog
from tests.system.ledger import Violation
from tests.system.world import simulate


@pytest.mark.parametrize("seed", range(8))
def test_every_invariant_holds(seed):
    counts = simulate(seed, requests=500)
    assert counts["faults"] and counts["values checked"] and counts["writes acknowledged"]


@pytest.mark.parametrize("seed", [361, 399, 465, 586, 20029, 40583])
def test_plants_that_meet_a_rare_coincidence(seed):
    """A gateway's reply on a new connection, a write to an overloaded unit that pauses, a ban
    lifted by a late reply, a superseded write whose successor cannot be read back, a probe
    whose second try comes after the guard has lapsed, and a silent register in a unit that takes
    a little over 20 ms."""
    assert simulate(seed)["values checked"]


def test_a_seed_repeats_exactly():
    assert simulate(2, requests=200) == simulate(2, requests=200)


def assert_caught(kind, requests=500):
    with pytest.raises(Violation, match=kind) as caught:
        for seed in range(40):
            simulate(seed, requests)
    assert f"--seed {seed} " in caught.value.__notes__[-1]


def test_it_catches_a_master_without_the_late_reply_guard(monkeypatch):
    monkeypatch.setattr(Guard, "blocked_until", lambda *args, **kwargs: -math.inf)
    assert_caught("wrong value")


def test_it_catches_a_master_that_expects_no_reply_beyond_late_window(monkeypatch):
    monkeypatch.setattr(LateReplies, "be_wary", lambda *args: None)
    monkeypatch.setattr(LateReplies, "heard", lambda *args: None)
    assert_caught("wrong value", requests=20)


def test_it_catches_a_master_that_trusts_the_first_reply_of_a_connection(monkeypatch):
    monkeypatch.setattr(Watch, "first_listen", lambda *args: 0.0)
    assert_caught("wrong value", requests=20)


def test_it_catches_a_master_that_ignores_the_pause_after_a_write(monkeypatch):
    rest = Unit.rest
    monkeypatch.setattr(Unit, "rest", lambda unit, ended, wrote: rest(unit, ended, wrote=False))
    assert_caught("wrong value|no recovery")


def test_it_catches_a_master_without_the_20_ms_rest(monkeypatch):
    monkeypatch.setattr("rtubus.wire.driver.REST", 0.0)
    assert_caught("silence cut short")


def test_it_catches_a_master_that_holds_the_line_for_the_dead(monkeypatch):
    monkeypatch.setattr(
        Health,
        "wait",
        lambda health, **_: Wait(health.longest if health.misses else health.timeout()),
    )
    monkeypatch.setattr("rtubus.schedule.dispatch._cannot_wait", lambda work: True)
    assert_caught("healthy unit unread")


def test_it_catches_a_master_that_lets_writes_overtake(monkeypatch):
    add = Backlog.add

    def add_by_priority(queue, write):
        add(queue, write)
        waiting = queue._writes
        if len(waiting) > 2 and write.priority < waiting[-2].priority:
            waiting[-2], waiting[-1] = waiting[-1], waiting[-2]

    monkeypatch.setattr(Backlog, "add", add_by_priority)
    assert_caught("write out of order")
