"""The cases. Each is a function that takes a `Run` and yields tables."""

from benchmarks.cases.accuracy import forecast
from benchmarks.cases.order import urgent
from benchmarks.cases.scale import choose, growth, lines
from benchmarks.cases.speed import busy, limit
from benchmarks.cases.trouble import dead, flips, refresh

CASES = {
    case.__name__: case
    for case in (limit, busy, dead, refresh, urgent, flips, forecast, lines, growth, choose)
}
