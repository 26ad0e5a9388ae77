"use strict";
// The view of the whole plant: its lines, and its devices with the worst first.

const USES = ["data", "framing", "latency", "silence", "timeouts", "idle"];
const TONES = { b: "bad", w: "warn", o: "ok", u: "unknown" };
const COMPONENTS = { mqtt: "Broker", record: "Record" };
const MOST_ROWS = 1000;

const plantView = { rows: 50, allLines: false };

function componentCard({ name, problem, summary }) {
  const title = element("b", "", COMPONENTS[name] ?? name);
  const text = problem === null ? element("span", "dim", summary) : element("span", "problem", problem);
  return element("p", `card component ${problem === null ? "ok" : "bad"}`, element("i", "dot"), title, text);
}

function lineCard(line) {
  const { seconds, steady, rate, shares } = line.load;
  const tone = !line.connected ? "bad" : line.overloaded ? "warn" : "";
  const problem = line.port_error ?? (line.overloaded ? "Overloaded: polls miss their periods" : "");
  const load = !line.connected ? "down" : steady ? `${percent(1 - shares.idle)} load` : "measuring";
  const frames = `${rate.toFixed(rate < 10 ? 1 : 0)} frames/s over ${duration(seconds)}`;
  const facts = `${line.port} · ${line.baud} baud`;
  const squares = line.devices.map((name, at) =>
    element("a", { class: TONES[line.tones[at]], href: deviceLink(name), title: name, tabindex: -1 }),
  );
  return element(
    "article",
    `card line ${tone}`,
    element("div", "top", element("h2", "", line.name), element("b", "load", load)),
    element("div", "top dim", element("span", "", facts), line.connected && element("span", "load", frames)),
    element("div", "split", ...USES.map((use) => element("i", { class: use, style: `width: ${100 * shares[use]}%` }))),
    element("div", "uses", ...USES.map((use) => element("span", "", element("i", use), `${use} ${percent(shares[use])}`))),
    element("div", "map", ...squares),
    problem && element("p", "problem", problem),
  );
}

// A large plant shows its worst lines, so that the devices stay in reach.
function showLines(lines) {
  const room = innerWidth < 700 ? 2 : 4;
  const weight = ({ connected, overloaded, tones }) =>
    8 * !connected + 4 * tones.includes("b") + 2 * overloaded + tones.includes("w");
  const many = lines.length > 2 * room;
  const some = many && !plantView.allLines;
  const shown = some ? [...lines].sort((a, b) => weight(b) - weight(a)).slice(0, room) : lines;
  update(byId("lines"), shown.map(lineCard));
  byId("more-lines").hidden = !many;
  byId("more-lines").textContent = some
    ? `These are the worst ${room} lines. Show all ${lines.length}`
    : "Show only the worst lines";
}

function latencyPlot(latency) {
  const { of, window, p50, p99, max } = latency ?? {};
  if (!p50) return element("div", "plot", element("i", "limit"));
  // Linear up to the window, which is halfway; past it, each doubling takes a sixth.
  const place = (seconds) => {
    const ratio = seconds / window;
    return ratio <= 1 ? 50 * ratio : Math.min(50 + (50 / 3) * Math.log2(ratio), 100);
  };
  const mark = (kind, seconds, more = "") => element("i", { class: kind, style: `left: ${place(seconds)}%;${more}` });
  return element(
    "div",
    { class: p99 > window ? "plot over" : "plot", title: latencyText({ of, window, p50, p99, max }) },
    element("i", "limit"),
    mark("spread", p50, `width: ${place(p99) - place(p50)}%`),
    mark("slowest", max),
    mark("median", p50),
  );
}

function latencyText({ of, window, p50, p99, max }) {
  return `Replies to ${of} start after ${ms(p50)} ms as a rule, 99% within ${ms(p99)} ms, and the ` +
    `slowest after ${ms(max)} ms. The reply window is ${ms(window)} ms.`;
}

// A value's class and its text.
function valueWords({ value, text = String(value), quality, stale, unit = "", meaning, alarms }) {
  if (quality === "offline") return ["unknown", "–"];
  if (quality !== "good") return [quality === "unavailable" ? "unknown" : "bad", quality];
  const tone = stale ? "stale" : alarms?.length ? "bad" : "";
  if (alarms) return [tone, alarms.join(", ") || meaning || "none"];
  const shown = typeof value === "number" ? withUnit(text, unit) : text;
  return [tone, meaning ? `${shown} (${meaning})` : shown];
}

function valueCell(value) {
  const [tone, text] = valueWords(value);
  const title = `${value.quality}${value.stale ? ", stale" : ""}, ${duration(value.age)} old`;
  return element("span", { class: `value ${tone}`, title }, element("small", "", value.point), element("b", "", text));
}

const whereabouts = ({ bus, unit, profile }) => [bus, `unit ${unit}`, profile].filter(Boolean).join(" · ");

// Its troubles, or else that it has none.
function states({ troubles, tone, unpolled_alarms: unpolled }) {
  const detail = unpolled.length ? `alarms not polled: ${unpolled.join(", ")}` : "";
  return troubles.length ? troubles : [{ title: tone === "ok" ? "Online" : "Not heard yet", detail }];
}

function deviceRow(device) {
  const [{ title, detail }] = states(device);
  // A unit that only gateway clients know has no profile, and no view of its own.
  const name = element(device.profile ? "a" : "span", { href: deviceLink(device.name) }, element("b", "", device.name));
  // Its state already says what its alarm words do.
  const values = device.values.filter(({ alarms, meaning }) => !alarms || (!alarms.length && meaning));
  return element(
    "tr",
    device.tone,
    element("td", "name", name, element("small", "", whereabouts(device))),
    element("td", "state", element("b", "", title), element("small", "", detail)),
    element("td", "latency-cell", latencyPlot(device.latency)),
    element("td", "latency-cell number", ms(device.latency?.p99 ?? null)),
    element("td", "values", element("div", "", ...values.map(valueCell))),
  );
}

function showPlant({ lines, devices, matching }) {
  showLines(lines);
  update(byId("devices"), devices.map(deviceRow));
  const all = devices.length === matching;
  byId("shown").textContent = !matching
    ? "No device matches."
    : all ? counted(matching, "device") : `The first ${devices.length} of ${counted(matching, "device")}.`;
  byId("more-devices").hidden = all || devices.length >= MOST_ROWS;
}
