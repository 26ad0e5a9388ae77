"use strict";
// What every view uses. All that comes from the service reaches the page as text, never as markup.

const TIMEOUT_SECONDS = 15;

const byId = (id) => document.getElementById(id);
const percent = (share) => (share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
const ms = (seconds) => (seconds === null ? "–" : (1000 * seconds).toFixed(1));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const withUnit = (value, unit) => (["", "%", "°"].includes(unit) ? value + unit : `${value} ${unit}`);
const deviceLink = (device, more) => `#${new URLSearchParams({ device, ...more })}`;

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function setAttribute(node, name, value) {
  if (name === "style") node.style.cssText = value; // the security policy forbids the attribute
  else node.setAttribute(name, value);
}

// `attributes` is an object, or just the class. Children that are false or null are left out.
function filled(node, attributes, children) {
  const all = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(all)) if (value !== "") setAttribute(node, name, value);
  node.append(...children.filter(Boolean));
  return node;
}

const element = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that a refresh takes away no click, focus or selection.
function update(parent, nodes) {
  const old = [...parent.childNodes];
  nodes.forEach((node, at) => {
    const kept = old[at];
    if (!kept) parent.append(node);
    else if (kept.isEqualNode(node)) return;
    else if (kept.nodeName !== node.nodeName || !node.attributes) kept.replaceWith(node);
    else {
      for (const name of kept.getAttributeNames()) if (!node.hasAttribute(name)) kept.removeAttribute(name);
      for (const { name, value } of node.attributes) setAttribute(kept, name, value);
      update(kept, [...node.childNodes]);
    }
  });
  for (const extra of old.slice(nodes.length)) extra.remove();
}

// A failure's message is fit to be shown. It has a `status` if there was an answer.
async function get(path, parameters = {}) {
  // Without the user name and password that the page's own address may hold.
  const url = new URL(path, location.origin + location.pathname);
  url.search = new URLSearchParams(parameters);
  let response, text;
  try {
    response = await fetch(url, { signal: AbortSignal.timeout(1000 * TIMEOUT_SECONDS) });
    text = await response.text();
  } catch (error) {
    const slow = ["TimeoutError", "AbortError"].includes(error.name);
    throw new Error(slow ? `no answer came in ${TIMEOUT_SECONDS} s` : "the connection failed");
  }
  let data = null;
  try {
    data = JSON.parse(text);
  } catch {
    // a proxy's own page
  }
  if (response.ok && data) return data;
  const reason = data?.message ?? `the answer (${response.status} ${response.statusText}) is not the service's`;
  throw Object.assign(new Error(reason), { status: response.status });
}
