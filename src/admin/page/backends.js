// The table of backends, and a line on why the busiest one is busy.

/** @import { Child } from "./dom.js" */
/** @import { Backend, HotKey, Pool } from "./types.d.ts" */
import { bar, chip } from "./colors.js";
import { byId, html, render } from "./dom.js";
import { percent, shorten, whole } from "./format.js";

const MOST_ROWS = 250;
/** With more backends than this, the table gets a filter and puts trouble first. */
const FEW = 8;

/** @param {Backend} backend @returns {{ word: string, mood: "good" | "wary" | "bad" }} */
export function condition({ state, health, drained, terminating, backup, takes_new_keys }) {
  if (state === "down") return { word: "Disabled", mood: "bad" };
  if (health === "down") return { word: "Down", mood: "bad" };
  if (drained) return { word: "Drained", mood: "wary" };
  if (state === "drain") return { word: "Draining", mood: "wary" };
  if (terminating) return { word: "Stopping", mood: "wary" };
  if (backup && health === "up" && !takes_new_keys) return { word: "Standby", mood: "good" };
  return health === "probing" ? { word: "Probing", mood: "wary" } : { word: "Up", mood: "good" };
}

/** The share that fills a bar. One very hot backend is cut off, or it would flatten all the others. @param {Backend[]} backends */
export function fullScale(backends) {
  const ring = backends.reduce((most, it) => Math.max(most, it.ring_share), 0);
  const traffic = backends.reduce((most, it) => Math.max(most, it.traffic_share), 0);
  return Math.max(ring, Math.min(traffic, ring * 6));
}

/**
 * @typedef {object} Column
 * @property {string} title
 * @property {(backend: Backend) => number} rank sorts the table, highest first
 * @property {(backend: Backend) => Child[]} cell
 * @property {string} kind its class
 */

/** @param {Pool} pool @param {string | null} pressed @returns {Column[]} */
function columnsOf({ backends, affinity }, pressed) {
  const longest = fullScale(backends);
  /** @type {(title: string, pick: (backend: Backend) => number) => Column} */
  const share = (title, pick) => ({
    title,
    kind: "meter",
    rank: pick,
    cell: (it) => [html("span", {}, percent(pick(it))), bar(pick(it) / longest, it.name)],
  });
  /** @type {(title: string, pick: (backend: Backend) => number) => Column} */
  const count = (title, pick) => ({ title, kind: "number", rank: pick, cell: (it) => [whole(pick(it))] });
  return [
    { title: "Backend", kind: "name", rank: () => 0, cell: (it) => identity(it, it.name === pressed) },
    { title: "Health", kind: "health", rank: (it) => ["good", "wary", "bad"].indexOf(condition(it).mood), cell: health },
    { title: "Weight", kind: "number", rank: (it) => it.weight, cell: (it) => [override(it, "weight"), String(it.weight)] },
    share("Ring share", (it) => it.ring_share),
    share("Traffic share", (it) => it.traffic_share),
    { title: "Statuses", kind: "statuses", rank: (it) => (it.statuses["4xx"] ?? 0) + (it.statuses["5xx"] ?? 0), cell: statuses },
    { title: "Load / cap", kind: "meter", rank: (it) => it.in_flight, cell: load },
    ...(backends.some((it) => it.tunnels) ? [count("Tunnels", (it) => it.tunnels)] : []),
    ...(affinity ? [count("Pins", (it) => it.pins)] : []),
    count("Spills", (it) => it.spills),
  ];
}

/** @param {Pool} pool @param {string | null} sortedBy a column's title @param {string | null} pressed */
export function showBackends(pool, sortedBy, pressed) {
  const [filter, isLong] = [byId("filter", HTMLInputElement), pool.backends.length > FEW];
  filter.hidden = !isLong;
  const wanted = isLong ? filter.value.trim().toLowerCase() : "";
  const columns = columnsOf(pool, pressed);
  const order = columns.find(({ title }) => title === (sortedBy ?? (isLong ? "Health" : null)));
  const found = pool.backends
    .filter((it) => `${it.name} ${it.address} ${it.zone ?? ""} ${condition(it).word}`.toLowerCase().includes(wanted))
    .sort((a, b) => (order ? order.rank(b) - order.rank(a) : 0));

  const headings = columns.map((column) => {
    const sort = column === order && column.kind !== "name" ? "descending" : null;
    const button = html("button", { type: "button", "data-column": column.title }, column.title);
    return html("th", { scope: "col", class: column.kind, "aria-sort": sort }, button);
  });
  const rows = found.slice(0, MOST_ROWS).map((backend) => {
    const cells = columns.map(({ title, kind, cell }) =>
      html("td", { class: kind, "data-label": title }, html("div", {}, ...cell(backend))),
    );
    return html("tr", { "data-backend": backend.name }, ...cells);
  });
  render(byId("backends", HTMLElement), html("thead", {}, html("tr", {}, ...headings)), html("tbody", {}, ...rows));

  let note = "";
  if (found.length === 0) note = wanted ? "No backend matches." : "The pool has no backends yet.";
  if (found.length > MOST_ROWS) note = `The first ${MOST_ROWS} of ${whole(found.length)}. Sort or filter to see others.`;
  render(byId("backends-note", HTMLElement), note);
}

/** Names the backend that is furthest above its share, if chance cannot explain it. @param {Pool} pool @param {HotKey[]} hotKeys */
export function showInsight({ backends, requests_per_second }, hotKeys) {
  const serving = backends.filter((it) => it.takes_new_keys);
  const usable = serving.reduce((sum, it) => sum + it.ring_share, 0);
  /** @param {Backend} backend */
  const excess = (backend) => backend.traffic_share - backend.ring_share / usable;
  const busiest = serving.sort((a, b) => excess(b) - excess(a)).at(0);
  const [line, requests] = [byId("insight", HTMLElement), requests_per_second * 10];
  const noise = busiest ? 4 * Math.sqrt(busiest.traffic_share / requests) : 0;
  if (!busiest || !(excess(busiest) > Math.max(noise, busiest.traffic_share / 6))) return render(line);

  const key = hotKeys.find((it) => it.backend === busiest.name && it.share > excess(busiest) / 3);
  const name = key && html("bdi", { class: "key" }, shorten(key.key ?? key.digest, 24));
  const cause = key ? [": the key ", name, ` alone is ${percent(key.share)}.`] : ["."];
  const shares = ` has ${percent(busiest.ring_share)} of the ring but ${percent(busiest.traffic_share)} of the traffic`;
  render(line, chip(busiest.name), shares, ...cause);
}

/** @param {Backend} backend @param {boolean} isPressed */
function identity({ name, address, zone, backup }, isPressed) {
  const where = [address !== name && address, zone, backup && "backup"].filter(Boolean).join(" · ");
  return [
    html("button", { type: "button", "aria-pressed": String(isPressed), "data-single-out": name }, chip(name)),
    html("span", { class: "note" }, where),
  ];
}

/** @param {Backend} backend */
function health(backend) {
  const { word, mood } = condition(backend);
  return [
    html("span", { class: `badge ${mood}` }, word),
    override(backend, "state"),
    html("span", { class: "note" }, backend.cause),
  ];
}

/** @param {Backend} backend */
function statuses(backend) {
  return Object.entries(backend.statuses).map(([kind, share]) =>
    html("span", { class: kind >= "4xx" && share >= 0.1 ? "failing" : null }, html("small", {}, kind), " ", percent(share)),
  );
}

/** @param {Backend} backend */
function load({ in_flight, cap, name }) {
  const figures = html("span", {}, whole(in_flight), cap !== null && html("small", {}, ` / ${whole(cap)}`));
  return [figures, cap !== null && bar(in_flight / cap, name)];
}

/** @param {Backend} backend @param {string} field */
const override = ({ overridden }, field) =>
  overridden.includes(field) &&
  html("span", { class: "tag", title: "Set through the API" }, "override");
