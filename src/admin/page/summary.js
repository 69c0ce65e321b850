// The top of the page: the process, the pool in figures, and what is wrong.

/** @import { Overview, Pool } from "./types.d.ts" */
import { byId, html, render } from "./dom.js";
import { capitalize, duration, percent, plural, rate, whole } from "./format.js";

/** @param {Overview} overview */
export function showProcess({ ready, version, uptime_seconds }) {
  render(
    byId("process", HTMLElement),
    html("span", {}, `v${version} · up ${duration(uptime_seconds)}`),
    html("span", { class: `badge ${ready ? "good" : "bad"}` }, ready ? "Ready" : "Not ready"),
  );
}

/** @param {string[]} warnings */
export function showWarnings(warnings) {
  const lines = warnings.map((warning) => html("p", {}, `${capitalize(warning)}.`));
  render(byId("warnings", HTMLElement), ...lines);
}

/** @param {Pool} pool */
export function showSummary(pool) {
  const serving = pool.backends.filter((backend) => backend.takes_new_keys).length;
  const pins = pool.backends.reduce((sum, backend) => sum + backend.pins, 0);
  render(
    byId("summary", HTMLElement),
    figure("Backends serving", whole(serving), `of ${whole(pool.backends.length)}`),
    figure("Requests", rate(pool.requests_per_second), "a second"),
    figure("In flight", whole(pool.in_flight), pool.waiting ? `and ${whole(pool.waiting)} waiting` : ""),
    pool.affinity && figure("Pinned keys", whole(pins), ""),
    pool.split && figure("Split", pool.split.map(({ pool, share }) => `${pool} ${percent(share)}`).join(" · "), ""),
    figure("Layout", pool.ring.layout, plural(pool.points, "point")),
    figure("Fingerprint", html("code", {}, pool.fingerprint), ""),
  );
}

/** @param {string} label @param {Node | string} value @param {string} unit */
const figure = (label, value, unit) =>
  html("div", {}, html("dt", {}, label), html("dd", {}, value, " ", html("small", {}, unit)));
