import math
import random
from functools import cache

import pytest

from rtubus.schedule.planner import Need, Planner, Span, plain_need


def random_case(seed):
    dice = random.Random(seed)
    needs = []
    for _ in range(dice.randint(1, 8)):
        width = dice.choice([1, 1, 1, 2, 4])
        starts = dice.sample(range(36), dice.choice([1, 1, 2, 3]))
        needs.append(Need(3, tuple(Span(start, start + width) for start in starts)))
    readable = frozenset(address for address in range(40) if dice.random() < 0.9)
    holes = [dice.randrange(38) for _ in range(dice.choice([0, 0, 2]))]
    bans = frozenset((3, Span(start, start + dice.randint(1, 3))) for start in holes)
    overhead, limit = dice.choice([3, 13, 21.5, 39]), dice.choice([4, 8, 16])
    return Planner(overhead, limit, {3: readable}, bans), needs


def legal_frames(planner, needs):
    """Every span that may be read, by the rules alone."""

    def banned(span):
        return any(span.holds(hole) for _, hole in planner.bans)

    spans = [span for need in needs for span in need.spans if not banned(span)]
    allowed = planner.readable[3].union(*(range(*span) for span in spans))
    frames = (Span(start, start + n) for start in range(40) for n in range(1, planner.limit + 1))
    return [span for span in frames if allowed.issuperset(range(*span)) and not banned(span)]


def brute_force(planner, needs):
    """The least cost over every set of legal frames, and the needs that none covers."""
    covers = {
        frame: frozenset(need for need in needs if any(map(frame.holds, need.spans)))
        for frame in legal_frames(planner, needs)
    }

    @cache
    def least(left):
        costs = (
            planner.overhead + 2 * (frame.end - frame.start) + least(left - covered)
            for frame, covered in covers.items()
            if covered & left
        )
        return min(costs, default=math.inf) if left else 0

    reachable = frozenset().union(*covers.values())
    return least(reachable), set(needs) - reachable


@pytest.mark.parametrize("batch", range(4))
def test_the_plan_equals_brute_force_aliases_and_holes_included(batch):
    for seed in range(batch * 250, batch * 250 + 250):
        planner, needs = random_case(seed)
        frames, lost = planner.plan(frozenset(needs))
        cost = sum(planner.overhead + 2 * frame.count for frame in frames)
        assert (cost, set(lost)) == brute_force(planner, needs), f"seed {seed}"
        assert {frame.span for frame in frames} <= set(legal_frames(planner, needs))
        placed = [(f.span, need, span) for f in frames for need, span in f.placed.items()]
        assert len(placed) + len(lost) == len(needs)
        assert all(frame.holds(span) and span in need.spans for frame, need, span in placed)


def spans(planner, *needs):
    return [tuple(frame.span) for frame in planner.plan(frozenset(needs)).frames]


def test_a_gap_is_read_across_only_when_that_is_cheaper_than_a_frame():
    needs = plain_need(3, 0, 1), plain_need(3, 12, 1)
    readable = {3: frozenset(range(20))}
    assert spans(Planner(23, 16, readable), *needs) == [(0, 13)]
    assert spans(Planner(21, 16, readable), *needs) == [(0, 1), (12, 13)]


def test_a_value_of_several_words_is_never_split():
    needs = [plain_need(3, address, 2) for address in (0, 2, 4)]
    assert sorted(end - start for start, end in spans(Planner(30, 5), *needs)) == [2, 4]


def test_tables_are_planned_apart_and_bits_are_cheap():
    planner = Planner(20, 16, {1: frozenset(range(200))})
    needs = plain_need(1, 0, 1), plain_need(1, 100, 1), plain_need(3, 0, 1), plain_need(4, 1, 1)
    assert spans(planner, *needs) == [(0, 101), (0, 1), (1, 2)]


def test_a_whole_mirrored_map_takes_the_fewest_frames():
    needs = [Need(3, (Span(a, a + 1), Span(a + 9600, a + 9601))) for a in range(640, 896)]
    assert len(spans(Planner(39, 16), *needs)) == 16


def test_plans_are_cached():
    planner, needs = Planner(20, 16), [plain_need(3, 0, 1), plain_need(3, 1, 1)]
    assert planner.plan(frozenset(needs)) is planner.plan(frozenset(needs))
