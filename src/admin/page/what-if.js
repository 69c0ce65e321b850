// The form that describes a change of members, and what that change would move.

/** @import { Latest, Query } from "./api.js" */
/** @import { Pool, WhatIf } from "./types.d.ts" */
import { bar, chip } from "./colors.js";
import { byId, html, render } from "./dom.js";
import { capitalize, percent, plural, whole } from "./format.js";

const change = byId("change", HTMLSelectElement);
const subject = byId("subject", HTMLInputElement);
const weight = byId("weight", HTMLInputElement);
const tokens = byId("tokens", HTMLInputElement);

/** Fills the form with a likely change of the chosen kind. @param {Pool} pool */
export function suggest({ backends, ring }) {
  const [isAdding, last] = [change.value === "add", backends.at(-1)];
  const names = new Set(backends.map((backend) => backend.name));
  if (isAdding) subject.value = nextName(last?.name ?? "backend", names);
  else if (!names.has(subject.value)) subject.value = last?.name ?? "";
  const now = (backends.find((backend) => backend.name === subject.value) ?? last)?.weight ?? 1;
  weight.value = String(isAdding ? now : now * 2);

  const needsTokens = isAdding && ring.layout === "tokens";
  byId("tokens-field", HTMLElement).hidden = !needsTokens;
  byId("weight-field", HTMLElement).hidden = needsTokens || change.value === "remove";
}

/** @returns {Query} the change that the form describes */
export function described() {
  const details = [weight, tokens].filter((input) => !input.closest("[hidden]") && input.value);
  const pairs = details.map((input) => [input.id, input.value]);
  return { [change.value]: subject.value.trim(), ...Object.fromEntries(pairs) };
}

/** @param {Pool} pool @param {Latest<WhatIf>} answer */
export function showWhatIf(pool, { value: whatIf, refusal, isPending }) {
  const known = change.value === "add" ? [] : pool.backends;
  render(byId("subjects", HTMLElement), ...known.map(({ name }) => html("option", { value: name })));
  byId("clear", HTMLElement).hidden = !whatIf && !refusal;
  const result = byId("what-if", HTMLElement);
  if (isPending) {
    render(result, comparison(null, pool), html("p", { class: "transfers note" }, "Working it out…"));
  } else if (whatIf) {
    render(result, comparison(whatIf, pool), transfers(whatIf), pool.affinity && liveKeys(whatIf, pool));
  } else {
    const hint = "Preview a change to see which keys would move, and from whom to whom.";
    const text = html("p", { class: `transfers ${refusal ? "error" : "note"}` }, refusal ? `${capitalize(refusal)}.` : hint);
    render(result, comparison(null, pool), text);
  }
}

/** A pin outlasts every change but the removal of its backend. @param {WhatIf} whatIf @param {Pool} pool */
function liveKeys({ shares }, { backends }) {
  const removed = new Set(shares.filter(({ before, after }) => before > 0 && after === 0).map((it) => it.backend));
  const pins = (/** @type {typeof backends} */ some) => some.reduce((sum, it) => sum + it.pins, 0);
  const [all, moving] = [pins(backends), pins(backends.filter((it) => removed.has(it.name)))];
  const rest = moving > 0 ? `; the ${whole(moving)} on the removed backend move` : "";
  return html("p", { id: "live-keys" }, html("b", {}, `${whole(all - moving)} of ${plural(all, "live key")} stay`), ` where they are pinned${rest}.`);
}

/** @param {WhatIf | null} whatIf @param {Pool} pool */
function comparison(whatIf, { affinity }) {
  /** @param {string} label @param {"moved" | "minimum" | "modulo"} field @param {string} kind */
  const row = (label, field, kind) => {
    const figure = html("dd", {}, whatIf ? percent(whatIf[field]) : "–", bar(whatIf?.[field] ?? 0, null, kind));
    return html("div", { class: kind }, html("dt", {}, label), figure);
  };
  return html(
    "dl",
    { class: "comparison" },
    row(affinity ? "New keys affected" : "Keys that move", "moved", "strong"),
    row("Least possible", "minimum", ""),
    row("With hash mod N", "modulo", ""),
  );
}

/** @param {WhatIf} whatIf */
function transfers({ transfers: all, moved }) {
  const shown = all.slice(0, all.length > 3 ? 2 : 3);
  const rest = shown.reduce((left, { share }) => left - share, moved);
  /** @param {string | null} name */
  const party = (name) => (name === null ? "nobody" : chip(name));
  const rows = shown.map(({ from, to, share }) =>
    html("li", {}, party(from), "→", party(to), html("span", {}, percent(share))),
  );
  const others = all.length > shown.length && html("li", { class: "note" }, "Others", html("span", {}, percent(rest)));
  return html("ul", { class: "transfers", "aria-label": "Who gives keys to whom" }, ...rows, others);
}

/** `app-3` after `app-2`. @param {string} last @param {Set<string>} taken */
function nextName(last, taken) {
  const [, stem, digits] = /^(.*?)(\d{1,9})$/.exec(last) ?? ["", `${last}-`, "0"];
  let number = Number(digits);
  while (taken.has(stem + number)) number += 1;
  return stem + number;
}
