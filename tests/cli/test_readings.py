"""The quick way to JSON lines gives the same text as the plain one."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rtubus import Quality, Reading
from rtubus.cli.output import jsonl_text
from rtubus.cli.readings import COLUMNS, JsonLines, reading_rows

READINGS = st.builds(
    Reading,
    bus=st.just('kü"hl'),
    device=st.sampled_from(["oven1", "oven\\2"]),
    point=st.sampled_from(["pv", "°C"]),
    value=st.sampled_from([None, 1, 1.0, True, 20.5, 1e22, float("inf"), "run", 'a"\n']),
    raw=st.none(),
    quality=st.sampled_from([Quality.GOOD, Quality.OFFLINE]),
    time=st.sampled_from([1797749509.6156343, 1797749510.0]),
)


@settings(max_examples=30, deadline=None)
@given(st.lists(st.lists(READINGS, min_size=10), max_size=3))
def test_text_that_is_kept_from_earlier_readings_is_never_out_of_date(batches):
    lines = JsonLines()
    for batch in batches:
        assert lines.text(batch) == jsonl_text(COLUMNS, reading_rows(batch, "jsonl"))
