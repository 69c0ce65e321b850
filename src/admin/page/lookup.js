// Where a key goes and why: a verdict, a close-up of the ring, and the walk down its list.

/** @import { Lookup, Picture, Pool } from "./types.d.ts" */
import { condition } from "./backends.js";
import { chip, tint } from "./colors.js";
import { byId, html, render, svg } from "./dom.js";
import { capitalize, plural, whole } from "./format.js";

/** @type {Record<string, string>} */
const OBSTACLES = {
  down: "is down",
  disabled: "is disabled",
  probing: "is being probed",
  draining: "is draining",
  terminating: "is stopping",
  warming: "is warming up",
  full: "is at its cap",
};

/** @type {Record<string, string>} */
const REFUSALS = {
  all_down: "no backend can take it",
  owner_down: "its owner is down, and this pool does not fail over",
  owner_unreachable: "this balancer cannot reach its owner, and others can",
  undecided: "a first probe or look-up is still under way",
  store_away: "the store of pins is away",
};

const FEWEST_STEPS = 4;
const MOST_STEPS = 12;
const STEP_WIDTH = 140;

/** The stretch of the ring to show around a key, in turns. @param {Lookup} lookup @param {Pool} pool */
export function surroundings({ fraction }, { points, backends }) {
  const width = Math.min((backends.length > 6 ? 9 : 14) / Math.max(points, 1), 0.999);
  return { from: fraction - width * 0.2, to: fraction + width * 0.8 };
}

/** @param {Pool} pool @param {Lookup | null} lookup @param {Picture | null} closeUp @param {string} refusal */
export function showLookup(pool, lookup, closeUp, refusal) {
  const [verdict, details] = [byId("verdict", HTMLElement), byId("lookup", HTMLElement)];
  if (!lookup) {
    const hint = refusal ? `${capitalize(refusal)}.` : "Type a key to see where it goes, and why.";
    render(verdict, html("span", { class: refusal ? "error" : "note" }, hint));
    render(details);
    return;
  }
  const split = lookup.split_pool !== null && html("span", {}, " The split gives it to pool ", html("bdi", {}, lookup.split_pool), ".");
  render(verdict, html("bdi", { class: "key" }, lookup.key), ...explain(lookup, pool), split);
  const fitting = Math.floor(details.clientWidth / STEP_WIDTH);
  const columns = Math.max(1, Math.min(lookup.preference.length, FEWEST_STEPS, fitting));
  const hasRing = closeUp !== null && closeUp.arcs.length > 0;
  render(details, hasRing && strip(lookup, pool, closeUp, columns), walk(lookup, pool, columns));
}

/** @param {Lookup} lookup @param {Pool} pool */
function explain({ backend, reason, home, pin, passed_over }, pool) {
  if (backend === null) {
    const waits = reason === "undecided" || (pool.on_failure === "wait" && reason !== "store_away");
    return [` ${waits ? "has to wait" : "gets a 503"}: ${REFUSALS[reason]}.`];
  }
  const goes = [" goes to ", chip(backend)];
  if (reason === "pinned") return [...goes, ", where it is pinned."];
  if (pin !== null) return [...goes, ", since its pin is to ", chip(pin), ", which is down."];
  if (reason === "home" || home === null) return [...goes, ", its home."];
  const obstacle = OBSTACLES[passed_over.find((it) => it.backend === home)?.reason ?? ""];
  return [...goes, ", since its home ", chip(home), ` ${obstacle ?? "is out of the ring"}.`];
}

/** @param {Lookup} lookup @param {Pool} pool @param {Picture} closeUp @param {number} columns */
function strip(lookup, pool, closeUp, columns) {
  const { from, to } = surroundings(lookup, pool);
  /** @param {number} turn */
  const along = (turn) => ((turn - from) / (to - from)) * 100;
  const out = new Set(pool.backends.filter((it) => !it.takes_new_keys).map((it) => it.name));
  const inView = closeUp.arcs.filter((arc) => arc.to > from && arc.from < to);
  const arcs = inView.map((arc) => {
    const style = `${tint(arc.backend)} left: ${along(arc.from)}%; right: ${100 - along(arc.to)}%;`;
    return html("div", { class: out.has(arc.backend) ? "out" : null, style, title: arc.backend }, html("bdi", {}, arc.backend));
  });
  const threads = walked(lookup, inView).slice(0, columns).map((arc, step) => {
    const [top, bottom] = [along((arc.from + arc.to) / 2), ((step + 0.5) / columns) * 100];
    return svg("path", { d: `M${top} 0C${top} 6 ${bottom} 4 ${bottom} 10`, style: tint(arc.backend) });
  });
  const facts = [
    lookup.hashed !== lookup.key && `tag ${lookup.hashed}`,
    lookup.partition !== null && `partition ${lookup.partition}`,
    to - from < 0.5 && `magnified ${whole(1 / (to - from))}×`,
  ];
  const position = html("code", {}, lookup.position);
  const marker = html("i", { style: `left: ${along(lookup.fraction)}%;` });
  return html(
    "figure",
    {},
    html("figcaption", { class: "note" }, "Position ", position, ...facts.map((fact) => fact && ` · ${fact}`)),
    html("div", { class: "strip", "aria-hidden": "true" }, ...arcs, marker),
    svg("svg", { class: "threads", viewBox: "0 0 100 10", preserveAspectRatio: "none", "aria-hidden": "true" }, ...threads),
  );
}

/**
 * The arc at which each step of the list is met. Not every layout walks clockwise, so it may end early.
 * @param {Lookup} lookup @param {Picture["arcs"]} arcs
 */
function walked({ fraction, preference }, arcs) {
  const ahead = arcs.filter((arc) => arc.to > fraction);
  const firsts = ahead.filter((arc) => ahead.find((other) => other.backend === arc.backend) === arc);
  const parting = firsts.findIndex((arc, step) => arc.backend !== preference[step]);
  return parting === -1 ? firsts : firsts.slice(0, parting);
}

/** @param {Lookup} lookup @param {Pool} pool @param {number} columns */
function walk({ preference, passed_over, backend, home, pin }, pool, columns) {
  const obstacles = new Map(passed_over.map((it) => [it.backend, OBSTACLES[it.reason]]));
  const chosen = backend === null ? -1 : preference.indexOf(backend);
  const count = Math.max(FEWEST_STEPS, Math.min(passed_over.length + 1, MOST_STEPS));
  const steps = preference.slice(0, count).map((name, index) => {
    const out = pool.backends.find((it) => it.name === name && !it.takes_new_keys);
    const unreached = out ? `is ${condition(out).word.toLowerCase()}` : "stands by";
    const outcome = name === backend ? "takes it" : (obstacles.get(name) ?? unreached);
    const roles = [name === home && "home", name === pin && "pinned", outcome];
    return html(
      "li",
      { class: name === backend ? "chosen" : obstacles.has(name) ? "passed" : null, "data-backend": name },
      html("b", { class: "step" }, String(index + 1)),
      chip(name),
      html("span", { class: "note" }, roles.filter(Boolean).join(" · ")),
    );
  });
  const rest = chosen >= count && html("li", { class: "note" }, `${plural(chosen - count + 1, "step")} more`);
  return html("ol", { class: "walk", style: `--columns: ${columns};`, "aria-label": "Preference list" }, ...steps, rest);
}
