"""The cases. Each is a function that takes a `Run` and yields tables."""

from benchmarks.cases.accuracy import forecast
from benchmarks.cases.dead import dead, refresh
from benchmarks.cases.order import follow, urgent
from benchmarks.cases.scale import choose, growth
from benchmarks.cases.site import poll, serve
from benchmarks.cases.speed import busy, limit, sleeping
from benchmarks.cases.trouble import absent, lossy, outage

CASES = {
    case.__name__: case
    for case in (
        limit, sleeping, busy, outage, absent, lossy, urgent, dead, refresh, follow, serve, poll,
        forecast, growth, choose,
    )
}  # fmt: skip
