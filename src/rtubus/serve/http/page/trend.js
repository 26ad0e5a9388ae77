"use strict";
// One point's recorded values as a chart: the mean as a line, and the lowest and highest as a band.

const TIME_STEPS = [600, 1800, 3600, 7200, 14400, 21600, 43200, 86400, 172800];

// Round numbers that enclose `low` and `high`.
function ticks(low, high) {
  const rough = (high - low || Math.abs(high) / 5 || 2) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  const flat = Number(low === high);
  const [first, last] = [Math.floor(low / step) - flat, Math.ceil(high / step) + flat];
  return Array.from({ length: last - first + 1 }, (_, at) => Number(((first + at) * step).toPrecision(12)));
}

function timeTicks(since, until, room) {
  const step = TIME_STEPS.find((each) => (until - since) / each <= room) ?? TIME_STEPS.at(-1);
  const zone = 60 * new Date(1000 * until).getTimezoneOffset();
  const form = step < 86400 ? { hour: "2-digit", minute: "2-digit", hourCycle: "h23" } : { day: "numeric", month: "short" };
  const found = [];
  for (let time = Math.ceil((since - zone) / step) * step + zone; time < until; time += step) {
    found.push([time, new Date(1000 * time).toLocaleString([], form)]);
  }
  return found;
}

// Where the record has no good value the line breaks, so that a gap never passes for a flat line.
function unbroken(intervals, every) {
  const runs = [];
  intervals.forEach((each, at) => {
    if (!at || each.time - intervals[at - 1].time > 1.5 * every) runs.push([]);
    runs.at(-1).push(each);
  });
  return runs;
}

function chart({ intervals, since, until, every }, unit, width) {
  const [height, left, top, bottom] = [240, 62, 10, 24];
  const levels = ticks(Math.min(...intervals.map(({ min }) => min)), Math.max(...intervals.map(({ max }) => max)));
  const x = (time) => left + ((width - left) * (Math.min(Math.max(time, since), until) - since)) / (until - since);
  const y = (value) => top + ((height - top - bottom) * (levels.at(-1) - value)) / (levels.at(-1) - levels[0]);
  const path = (run, key) => [
    `${x(run[0].time)},${y(run[0][key])}`,
    ...run.map((each) => `${x(each.time + every / 2)},${y(each[key])}`),
    `${x(run.at(-1).time + every)},${y(run.at(-1)[key])}`,
  ];
  return shape(
    "svg",
    { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The recorded values" },
    ...levels.flatMap((level) => [
      shape("line", { x1: left, x2: width, y1: y(level), y2: y(level) }),
      shape("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, withUnit(level, unit)),
    ]),
    ...timeTicks(since, until, width / 90)
      .filter(([time]) => x(time) < width - 20)
      .map(([time, text]) => shape("text", { x: x(time), y: height - 5, "text-anchor": "middle" }, text)),
    ...unbroken(intervals, every).flatMap((run) => [
      shape("polygon", { points: [...path(run, "max"), ...path(run, "min").reverse()].join(" ") }),
      shape("polyline", { points: path(run, "mean").join(" ") }),
    ]),
  );
}

// `until` is the service's time, since this machine's clock may be wrong.
async function getTrend(device, point, seconds, until) {
  const trend = { intervals: [], since: until - seconds, until, every: seconds / 240 };
  let after = "";
  do {
    const page = await get("api/history", { device, point, since: trend.since, every: `${trend.every}s`, after });
    trend.intervals.push(...page.intervals);
    after = page.next;
  } while (after);
  return trend;
}
