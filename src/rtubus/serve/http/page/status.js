"use strict";
// Asks the service again and again, gives the verdict, and shows the view that the address names.

const LARGE_PLANT = 1000;

let latest = null;
let asked = 0;
let timer;

function showVerdict(tone, text) {
  byId("verdict").className = `pill ${tone}`;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
  document.title = `${text} · rtubus`;
}

function showSummary({ time, total, faults, warnings, unheard, unwatched, lines, components }) {
  const down = lines.filter((line) => !line.connected).length;
  const full = lines.filter((line) => line.connected && line.overloaded).length;
  const failing = components.filter(({ problem }) => problem !== null);
  const bad = [
    down && `${counted(down, "line")} down`,
    faults && counted(faults, "fault"),
    ...failing.map(({ name }) => `${(COMPONENTS[name] ?? name).toLowerCase()} failing`),
  ].filter(Boolean);
  const worrying = [full && `${counted(full, "line")} overloaded`, warnings && counted(warnings, "warning")].filter(Boolean);
  const text = [...bad, ...worrying].join(", ") || (unheard ? `Waiting for ${counted(unheard, "device")}` : "All well");
  showVerdict(bad.length ? "bad" : worrying.length ? "warn" : unheard ? "unknown" : "ok", text);
  byId("totals").textContent = [
    `${counted(total, "device")} on ${counted(lines.length, "line")}`,
    unwatched && `${counted(unwatched, "device")} with alarms that are not polled`,
    new Date(1000 * time).toLocaleTimeString([], { hourCycle: "h23" }),
  ].filter(Boolean).join(" · ");
  update(byId("components"), components.map(componentCard));
}

// What was last heard must not pass for live.
function showFailure(verdict, text) {
  document.body.classList.add("lost");
  showVerdict("bad", verdict);
  const since = latest ? ` What you see is from ${new Date(1000 * latest.overview.time).toLocaleString([], { hourCycle: "h23" })}.` : "";
  Object.assign(byId("failure"), { hidden: false, textContent: text + since });
}

function redraw() {
  const { overview, wanted } = latest;
  const ofDevice = wanted.has("device") && overview.devices.length > 0;
  byId("plant").hidden = ofDevice;
  byId("device").hidden = !ofDevice;
  if (ofDevice) showDevice(overview, wanted);
  else showPlant(overview);
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++asked;
  const wanted = new URLSearchParams(location.hash.slice(1));
  const device = wanted.get("device");
  let overview, failure, notice;
  try {
    if (device !== null) {
      overview = await get("api/overview", { device }).catch((error) => {
        if (error.status !== 404) throw error;
        wanted.delete("device");
        notice = error.message;
      });
    }
    overview ??= await get("api/overview", { filter: byId("filter").value, limit: plantView.rows });
  } catch (error) {
    failure = error;
  }
  if (turn !== asked) return; // something newer was asked meanwhile
  // A hidden tab still shows the verdict in its title.
  timer = setTimeout(refresh, document.hidden ? 10_000 : overview?.total > LARGE_PLANT ? 3000 : 1000);
  if (failure) return showFailure("The service does not answer", `Asking the service failed: ${failure.message}.`);
  const moved = latest?.wanted.get("device") !== wanted.get("device");
  latest = { overview, wanted };
  document.body.classList.remove("lost");
  Object.assign(byId("failure"), { hidden: !notice, textContent: notice ?? "" });
  showSummary(overview);
  redraw();
  if (moved) scrollTo(0, 0);
}

function onClick({ target }) {
  if (target.dataset.read) readPoint(target.dataset.read);
  else if (target.dataset.allPoints) deviceView.allPoints = !deviceView.allPoints;
  else if (target.id === "more-lines") plantView.allLines = !plantView.allLines;
  else if (target.id === "more-devices") plantView.rows = Math.min(4 * plantView.rows, MOST_ROWS);
  else return;
  refresh();
}

for (const kind of ["error", "unhandledrejection"]) {
  addEventListener(kind, (event) => showFailure("The page failed", `The page failed: ${event.reason ?? event.message}.`));
}
byId("failure").hidden = true;
byId("failure").classList.remove("late");
addEventListener("click", onClick);
addEventListener("hashchange", refresh);
addEventListener("visibilitychange", refresh);
byId("filter").addEventListener("input", refresh);
refresh();
