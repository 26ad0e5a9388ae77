"use strict";
// The view of one device: its troubles, a trend, its points and its recent events.

const SPANS = { "1 h": 3600, "8 h": 8 * 3600, "24 h": 86400, "7 days": 7 * 86400 };
const RECORD_REFRESH = 10_000;
const EVENTS_SHOWN = 20;

// `points`, `trend` and `events` are each null while on their way, or the Error if that failed.
let deviceView = {};

const devicePath = (name, rest) => `api/devices/${encodeURIComponent(name)}/${rest}`;
const pointNamed = (points, name) => points.find((each) => [each.name, ...each.other_names].includes(name));

// When each alarm came and went, from the stored readings of the points that hold them.
async function getAlarmEvents(device, point, bits) {
  const { readings, next } = await get("api/history", { device, point, order: "newest", since: "7d" });
  const good = readings.filter(({ quality }) => quality === "good").reverse();
  const isOn = ({ value }, bit) => Math.floor(Number(value) / 2 ** bit) % 2 === 1;
  return good.flatMap((reading, at) =>
    Object.entries(bits).flatMap(([bit, alarm]) => {
      const on = isOn(reading, bit);
      if (at ? on === isOn(good[at - 1], bit) : !on || next) return [];
      const text = on ? (at ? "alarm on" : "alarm already on") : "alarm off";
      return [{ time: reading.time, kind: on ? "alarm" : "", text: `${alarm}: ${text}` }];
    }),
  );
}

async function getEvents({ name, values }, points) {
  const own = get("api/history/events", { device: name, order: "newest", limit: EVENTS_SHOWN });
  const alarms = values
    .filter((value) => value.alarms)
    .map(({ point }) => getAlarmEvents(name, point, pointNamed(points, point)?.alarm_bits ?? {}));
  const all = await Promise.all([own.then(({ events }) => events), ...alarms]);
  return all.flat().sort((a, b) => b.time - a.time).slice(0, EVENTS_SHOWN);
}

// In the background, so that a slow record does not hold up the values.
async function loadDetails(view, device, now) {
  const keep = (key, promise) => promise.catch((error) => error).then((result) => (view[key] = result));
  const { point, span } = view;
  view.loading = true;
  if (!Array.isArray(view.points)) await keep("points", get(devicePath(device.name, "points")).then(({ points }) => points));
  const [trend] = await Promise.all([
    point && getTrend(device.name, point, span, now).catch((error) => error),
    keep("events", getEvents(device, Array.isArray(view.points) ? view.points : [])),
  ]);
  const stillWanted = point === view.point && span === view.span;
  Object.assign(view, { loading: false }, stillWanted && { trend, loadedAt: Date.now() });
  if (view === deviceView) redraw();
}

async function readPoint(point) {
  const view = deviceView;
  view.read[point] = await get(devicePath(view.name, `values/${encodeURIComponent(point)}`)).catch((error) => error);
  redraw();
}

// What stands in for something that has not come. A 404 only says that no record is kept.
function missing(result, what) {
  if (!result) return element("p", "note dim", "Loading");
  if (!(result instanceof Error)) return null;
  const text = result.status === 404 ? `No ${what}: ${result.message}.` : `The ${what} could not be loaded: ${result.message}.`;
  return element("p", result.status === 404 ? "note dim" : "note problem bad", text);
}

function panel(className, title, tools, ...body) {
  return element("section", `card ${className}`, element("div", "bar", element("h2", "", title), ...tools), ...body);
}

function trendPanel(device, numbers) {
  const { name, point, span, trend } = deviceView;
  const choices = (pairs) => element("span", "choices", ...pairs.map(([text, choice]) => {
    const chosen = Object.entries(choice).every(([key, value]) => deviceView[key] === value);
    return element("a", { class: chosen ? "chosen" : "", href: deviceLink(name, { point, span, ...choice }) }, text);
  }));
  if (!point) return panel("trend", "Trend", [], element("p", "note dim", "It polls no number to draw."));
  const tools = [numbers.map((each) => [each, { point: each }]), Object.entries(SPANS).map(([text, each]) => [text, { span: each }])];
  const unit = device.values.find((value) => value.point === point)?.unit ?? "";
  const body = missing(trend, "trend") ?? (trend.intervals.length
    ? chart(trend, unit, byId("components").clientWidth - 34)
    : element("p", "note dim", `The record has no good value of ${point} in this time.`));
  return panel("trend", "Trend", tools.map(choices), body);
}

function pointRow(name, point, ...cells) {
  return element("tr", "", element("td", "", element("b", "", name), element("small", "", point?.description)), ...cells);
}

function pointValue(value) {
  if (value instanceof Error) return element("td", "value bad", element("b", "", value.message));
  const [tone, text] = value ? valueWords(value) : ["", ""];
  return element("td", `value ${tone}`, element("b", "", text));
}

function pointsPanel({ values }, units) {
  const { read, allPoints } = deviceView;
  const points = Array.isArray(deviceView.points) ? deviceView.points : [];
  const polled = values.map((value) => pointNamed(points, value.point));
  const rows = values.map((value, at) =>
    pointRow(value.point, polled[at], pointValue(value), element("td", "number dim", `${duration(value.age)} ago`)));
  // Looking at a point that clears when it is read would change it.
  const others = points.filter((point) => point.readable && !point.clears_on_read && !polled.includes(point));
  for (const point of allPoints ? others : []) {
    const value = read[point.name]?.quality ? { ...read[point.name], unit: units[point.name] } : read[point.name];
    const button = element("button", { "data-read": point.name }, "Read");
    rows.push(pointRow(point.name, point, pointValue(value), element("td", "number", button)));
  }
  const toggle = allPoints ? "Show only the polled points" : `Show its ${counted(others.length, "other point")}`;
  return panel(
    "points", "Points", [],
    element("table", "", element("tbody", "", ...rows)),
    missing(deviceView.points, "list of points"),
    others.length && element("p", "foot", element("button", { "data-all-points": 1 }, toggle)),
  );
}

function eventsPanel() {
  const { events } = deviceView;
  const form = { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
  const row = ({ time, kind, text }) => element(
    "tr",
    ["alarm", "offline", "crash", "lost"].includes(kind) ? "bad" : "",
    element("td", "when dim", new Date(1000 * time).toLocaleString([], form)),
    element("td", "", text),
  );
  const body = missing(events, "events") ?? (events.length
    ? element("table", "", element("tbody", "", ...events.map(row)))
    : element("p", "note dim", "None are recorded."));
  return panel("events", "Recent events", [], body);
}

function showDevice({ devices: [device], time, units }, wanted) {
  const isMeasure = ({ value, quality, alarms }) => !alarms && (quality !== "good" || typeof value === "number");
  const numbers = device.values.filter(isMeasure).map(({ point }) => point);
  const point = wanted.get("point") ?? numbers[0];
  const span = Object.values(SPANS).find((each) => each === Number(wanted.get("span"))) ?? SPANS["8 h"];
  if (deviceView.name !== device.name) deviceView = { name: device.name, read: {} };
  const view = deviceView;
  if (view.point !== point || view.span !== span) Object.assign(view, { point, span, trend: null, loadedAt: 0 });
  if (!view.loading && Date.now() - view.loadedAt > RECORD_REFRESH) loadDetails(view, device, time);
  const state = ({ title, detail }) => element("p", "state", element("b", "", title), " ", detail);
  update(byId("device"), [
    element(
      "section",
      `card heading ${device.tone}`,
      element("a", { href: "#" }, "‹ All devices"),
      element("h2", "", device.name, element("span", "dim", whereabouts(device))),
      ...states(device).map(state),
      device.latency?.p50 && element("p", "dim", latencyText(device.latency)),
    ),
    trendPanel(device, numbers),
    element("div", "pair", pointsPanel(device, units), eventsPanel()),
  ]);
}
