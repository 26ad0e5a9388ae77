// Everything from the service reaches the page as text nodes, never as markup.

const USES = ["data", "framing", "latency", "silence", "timeouts", "idle"];
const FAULTS = ["underrange", "overrange", "overflow", "error"];
const REFERENCE_WINDOW = 0.02;
const NOTABLE_SHARE = 0.01;
const NOTABLE_COUNT = 3;
const SNAPSHOTS_KEPT = 10;

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
const ms = (seconds) => (seconds === null ? "–" : (1000 * seconds).toFixed(1));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const notable = (count, of, least = NOTABLE_COUNT) => count >= least && count > NOTABLE_SHARE * of;

let snapshots = [];
let shown = [];

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function styled(node, style) {
  Object.assign(node.style, style);
  return node;
}

async function get(path) {
  // Without the user name and password that the page's own address may hold.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

// A device's troubles as [rank, title, detail], the worst first. From 3 up they are faults.
function troubles(bus, unit, values) {
  if (!bus.connected) return [[4, "Offline", "its port is not open"]];
  if (unit.state === "offline") return [[5, "Offline", "does not answer"]];
  const found = [];
  for (const { point, quality } of values) {
    if (FAULTS.includes(quality)) found.push([3, "Bad value", `${point}: ${quality}`]);
  }
  const failed = sum(Object.values(unit.errors)) - (unit.errors.exception ?? 0);
  if (notable(failed, unit.requests)) {
    const share = failed / unit.requests;
    found.push([2 + share, "Errors", `${percent(share)} of tries fail`]);
  }
  const window = unit.window ?? REFERENCE_WINDOW;
  for (const [name, latency] of [["reads", unit.reads], ["writes", unit.writes]]) {
    if (notable(latency.late, latency.count, latency.late_is_breach ? 1 : NOTABLE_COUNT)) {
      const share = latency.late / latency.count;
      const title = latency.late_is_breach ? "Breaks its window" : "Slow";
      const rank = 1 + share * (1 - window / (window + latency.p50));
      found.push([rank, title, `${percent(share)} of ${name} over ${1000 * window} ms`]);
    }
  }
  if (unit.polls.some((poll) => poll.asked && poll.achieved > 1.2 * poll.asked)) {
    found.push([0.5, "Behind", "polls miss their periods"]);
  }
  return found.sort((a, b) => b[0] - a[0]);
}

function judge(bus, unit, profile, values) {
  const [worst] = troubles(bus, unit, values);
  const heard = unit.state === "online";
  const [rank, title, detail] = worst ?? [0, heard ? "Online" : "Not heard yet", ""];
  const tone = rank >= 3 ? "bad" : rank > 0 ? "warn" : heard ? "ok" : "unknown";
  return { bus, unit, profile, values, rank, title, detail, tone };
}

function latencyPlot(unit) {
  const window = unit.window ?? REFERENCE_WINDOW;
  const latency = unit.writes.p99 > unit.reads.p99 && unit.writes.late ? unit.writes : unit.reads;
  const plot = element("div", latency.p99 > window ? "plot late" : "plot", element("i", "limit"));
  if (latency.count) {
    // Linear up to the window, which is halfway; past it, each doubling takes a sixth.
    const place = (seconds) => {
      const ratio = seconds / window;
      return ratio <= 1 ? 50 * ratio : Math.min(50 + (50 / 3) * Math.log2(ratio), 100);
    };
    const [median, p99, slowest] = [latency.p50, latency.p99, latency.max].map(place);
    plot.append(
      styled(element("i", "spread"), { left: `${median}%`, width: `${p99 - median}%` }),
      styled(element("i", "slowest"), { left: `${slowest}%` }),
      styled(element("i", "median"), { left: `${median}%` }),
    );
    plot.title = `${latency === unit.reads ? "Reads" : "Writes"}: median ${ms(latency.p50)}, ` +
      `p99 ${ms(latency.p99)}, slowest ${ms(latency.max)}, window ${ms(window)} ms`;
  }
  return [element("td", "", plot), element("td", "number", ms(latency.p99))];
}

function valueCell({ point, value, quality, age, stale }) {
  const good = quality === "good";
  const tone = good ? (stale ? "stale" : "") : FAULTS.includes(quality) ? "bad" : "unknown";
  const text = good ? String(value) : quality === "offline" ? "–" : quality;
  const node = element("span", `value ${tone}`, element("small", "", point), element("b", "", text));
  node.title = `${quality}${stale ? ", stale" : ""}, ${age.toFixed(1)} s old`;
  return node;
}

function deviceRow({ bus, unit, profile, values, title, detail, tone }) {
  const where = [bus.name, `unit ${unit.unit}`, profile].filter(Boolean).join(" · ");
  const row = element(
    "tr",
    tone,
    element("td", "", element("b", "", unit.name), element("small", "", where)),
    element("td", "state", element("b", "", title), element("small", "", detail)),
    ...latencyPlot(unit),
    element("td", "values", element("div", "", ...values.map(valueCell))),
  );
  row.id = `${encodeURIComponent(bus.name)}-${unit.unit}`;
  return row;
}

function mapSquare({ bus, unit, title, tone }) {
  const square = element("a", tone);
  square.href = `#${encodeURIComponent(bus.name)}-${unit.unit}`;
  square.title = `${unit.name}: ${title}`;
  square.tabIndex = -1;
  square.addEventListener("click", () => {
    byId("filter").value = ""; // it may hide the row that the square leads to
    showDevices();
  });
  return square;
}

// `before` is the same line some seconds ago, if the page has seen that.
function lineCard(bus, before, devices) {
  const since = before && before.elapsed < bus.elapsed ? before : null;
  const spent = USES.map((use) => Math.max(bus.time[use] - (since?.time[use] ?? 0), 0));
  const shares = spent.map((seconds) => seconds / (sum(spent) || 1));
  const rate = (bus.transactions - (since?.transactions ?? 0)) / (bus.elapsed - (since?.elapsed ?? 0));
  const tone = !bus.connected ? "bad" : bus.overloaded ? "warn" : "";
  const problem = bus.port_error ?? (bus.overloaded ? "Overloaded: polls miss their periods" : "");
  const facts = `${bus.port} · ${bus.baud} baud`;
  const load = bus.connected ? `${percent(sum(shares.slice(0, -1)))} load` : "down";
  const parts = USES.map((use, at) => styled(element("i", use), { width: `${100 * shares[at]}%` }));
  const uses = USES.map((use, at) => element("span", "", element("i", use), `${use} ${percent(shares[at])}`));
  return element(
    "article",
    `card line ${tone}`,
    element(
      "div",
      "top",
      element("div", "", element("h2", "", bus.name), element("p", "dim", facts)),
      element("p", "load dim", element("b", "", load), `${Math.round(rate || 0)} frames/s`),
    ),
    element("div", "split", ...parts),
    element("div", "uses", ...uses),
    element("div", "map", ...devices.map(mapSquare)),
    problem && element("p", "problem", problem),
  );
}

function showVerdict(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  document.title = `${text} · rtubus`;
}

function showDevices() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const matches = ({ bus, unit, profile, title }) =>
    words.every((word) => `${unit.name} ${bus.name} ${profile} ${title}`.toLowerCase().includes(word));
  byId("devices").replaceChildren(...shown.filter(matches).map(deviceRow));
}

function show({ buses }, { devices }, { values }) {
  const known = new Map(devices.map(({ name, profile }) => [name, { profile, values: [] }]));
  for (const value of values) known.get(value.device)?.values.push(value);
  // A gateway client can ask for a unit that never existed.
  const exists = (unit) => known.has(unit.name) || unit.replies > 0;
  const lines = buses.map((bus) =>
    bus.units.filter(exists).map((unit) => {
      const device = known.get(unit.name);
      return judge(bus, unit, device?.profile ?? "", device?.values ?? []);
    }),
  );
  snapshots = [...snapshots, buses].slice(-SNAPSHOTS_KEPT);
  byId("lines").replaceChildren(...buses.map((bus, at) => lineCard(bus, snapshots[0][at], lines[at])));
  // Healthy devices tie, and so keep their places from one second to the next.
  shown = lines.flat().sort((a, b) => b.rank - a.rank);
  showDevices();

  const count = (tone) => shown.filter((device) => device.tone === tone).length;
  const down = buses.filter((bus) => !bus.connected).length;
  const news = [
    down && `${counted(down, "line")} down`,
    count("bad") && counted(count("bad"), "fault"),
    count("warn") && counted(count("warn"), "warning"),
  ].filter(Boolean);
  showVerdict(down || count("bad") ? "bad" : news.length ? "warn" : "ok", news.join(", ") || "All well");
  byId("totals").textContent =
    `${counted(shown.length, "device")} on ${counted(buses.length, "line")} · ` +
    new Date().toLocaleTimeString();
}

async function refresh() {
  if (!document.hidden) {
    try {
      show(...(await Promise.all(["api/statistics", "api/devices", "api/values"].map(get))));
      document.body.classList.remove("lost");
    } catch (error) {
      console.error(error);
      snapshots = [];
      document.body.classList.add("lost");
      showVerdict("bad", "The service does not answer");
    }
  }
  setTimeout(refresh, shown.length > 200 ? 2000 : 1000);
}

byId("filter").addEventListener("input", showDevices);
refresh();
