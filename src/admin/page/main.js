// Asks the balancer once a second, and again whenever the reader asks something.

/** @import { HotKey, Lookup, Overview, Picture, PoolEvent, WhatIf } from "./types.d.ts" */
import * as api from "./api.js";
import { showBackends, showInsight } from "./backends.js";
import { assignColors } from "./colors.js";
import { byId, dataAt, html, render } from "./dom.js";
import { showEvents } from "./events.js";
import { capitalize } from "./format.js";
import { showHotKeys } from "./hot-keys.js";
import { showLookup, surroundings } from "./lookup.js";
import { detail, showRing } from "./ring.js";
import { showSticking } from "./sticking.js";
import { showProcess, showSummary, showWarnings } from "./summary.js";
import { described, showWhatIf, suggest } from "./what-if.js";

const POLL_MS = 1000;
const TYPING_MS = 120;
const HOT_KEYS = 8;

const panels = byId("panels", HTMLElement);
const unlock = byId("unlock", HTMLElement);
const picker = byId("pool", HTMLSelectElement);
const key = byId("key", HTMLInputElement);

/** What the reader has chosen. */
const chosen = {
  pool: "",
  change: /** @type {api.Query | null} */ (null),
  column: /** @type {string | null} */ (null),
  pressed: /** @type {string | null} */ (null),
  hovered: /** @type {string | null} */ (null),
};

/** What the balancer has said. */
const known = {
  process: /** @type {api.Latest<[Overview, { events: PoolEvent[] }]>} */ (new api.Latest()),
  picture: /** @type {api.Latest<Picture>} */ (new api.Latest()),
  hotKeys: /** @type {api.Latest<{ keys: HotKey[] }>} */ (new api.Latest()),
  lookup: /** @type {api.Latest<Lookup>} */ (new api.Latest()),
  closeUp: /** @type {api.Latest<Picture>} */ (new api.Latest()),
  whatIf: /** @type {api.Latest<WhatIf>} */ (new api.Latest()),
};

/** Counts polls, so that what is live is asked again in each. */
let beat = 0;
let isLocked = false;

const pools = () => new Map(Object.entries(known.process.value?.[0].pools ?? {}));

async function refresh() {
  try {
    await known.process.update([beat], () => Promise.all([api.overview(), api.events()]));
    if (!pools().has(chosen.pool)) choosePool([...pools().keys()].at(0) ?? "");
    await askAboutPool();
    show();
  } catch (error) {
    fail(error);
  }
}

async function askAboutPool() {
  const [{ pool: name, change }, pool] = [chosen, pools().get(chosen.pool)];
  if (!pool) return;
  const [ring, arcs] = [[name, pool.fingerprint], detail(pool)];
  const follow = async () => {
    await known.lookup.update([name, key.value, beat], () => (key.value ? api.lookup(name, key.value) : null));
    const frame = known.lookup.value && surroundings(known.lookup.value, pool);
    await known.closeUp.update([ring, frame], () => frame && api.picture(name, frame));
  };
  await Promise.all([
    follow(),
    known.picture.update([ring], () => api.picture(name, { arcs })),
    known.hotKeys.update([name, beat], () => api.hotKeys(name, HOT_KEYS)),
    known.whatIf.update([ring, change], () => change && api.whatIf(name, { ...change, arcs })),
  ]);
}

function show() {
  const pool = pools().get(chosen.pool);
  if (!known.process.value || !pool) return;
  const [[overview, { events }], whatIf] = [known.process.value, known.whatIf.value];
  const hotKeys = known.hotKeys.value?.keys ?? [];
  assignColors([...pool.backends.map((it) => it.name), ...(whatIf?.shares.map((it) => it.backend) ?? [])]);

  document.title = `${chosen.pool} · Ringbolt`;
  render(picker, ...[...pools().keys()].map((name) => html("option", { value: name }, name)));
  if (picker.value !== chosen.pool) picker.value = chosen.pool;
  byId("pool-picker", HTMLElement).hidden = panels.hidden = false;
  panels.classList.remove("stale");

  showProcess(overview);
  showWarnings([...overview.warnings, ...pool.warnings]);
  showSticking(pool.sticking);
  showSummary(pool);
  drawRing();
  showLookup(pool, known.lookup.value, known.closeUp.value, known.lookup.refusal);
  showWhatIf(pool, known.whatIf);
  showBackends(pool, chosen.column, chosen.pressed);
  showInsight(pool, hotKeys);
  showHotKeys(hotKeys);
  showEvents(events, chosen.pool);
}

function drawRing() {
  const [pool, picture] = [pools().get(chosen.pool), known.picture.value];
  if (!pool || !picture) return;
  const singledOut = pool.backends.find(({ name }) => name === (chosen.hovered ?? chosen.pressed));
  showRing({ pool, picture, singledOut, lookup: known.lookup.value, whatIf: known.whatIf.value });
}

/** @param {unknown} error */
function fail(error) {
  // The balancer is only busy, and the next poll asks again.
  if (error instanceof api.Refusal && error.status === 429) return;
  if (error instanceof api.Refusal && error.status === 401) {
    // With a wrong token dropped, a local reader may still be let in.
    isLocked = !api.hasToken();
    if (unlock.hidden || !isLocked) askForToken(`${capitalize(error.message)}.`);
    api.useToken(null);
    panels.hidden ||= isLocked;
    return;
  }
  panels.classList.add("stale");
  render(byId("process", HTMLElement), html("span", { class: "badge bad" }, "Not connected"));
  showWarnings([error instanceof api.Refusal ? error.message : "the balancer does not answer; trying again"]);
}

/** @param {string} reason */
function askForToken(reason) {
  render(byId("unlock-reason", HTMLElement), reason);
  unlock.hidden = false;
  byId("token", HTMLElement).focus();
}

/** @param {string} name */
function choosePool(name) {
  Object.assign(chosen, { pool: name, change: null, pressed: null });
  resetWhatIf();
}

function resetWhatIf() {
  const pool = pools().get(chosen.pool);
  if (pool) suggest(pool);
}

/** A token in the fragment never goes to a server, and is taken out of the address at once. */
function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname);
  acceptToken(token);
}

/** @param {string} token */
function acceptToken(token) {
  api.useToken(token);
  [isLocked, unlock.hidden] = [false, true];
  beat += 1;
}

/** Runs `action`, then brings the page up to date. @param {string} id @param {string} type @param {(event: Event) => void} action */
function on(id, type, action) {
  byId(id, Element).addEventListener(type, (event) => {
    if (type === "submit") event.preventDefault();
    action(event);
    void refresh();
  });
}

on("pool", "change", () => choosePool(picker.value));
on("change", "change", resetWhatIf);
on("what-if-form", "submit", () => (chosen.change = described()));
on("clear", "click", () => {
  chosen.change = null;
  byId("change", HTMLElement).focus();
});
on("reveal", "click", () => askForToken("Keys can be secrets, so seeing them needs the token."));
on("unlock", "submit", () => {
  const field = byId("token", HTMLInputElement);
  acceptToken(field.value);
  field.value = "";
});
on("filter", "input", show);
on("backends", "click", (event) => {
  const pressed = dataAt(event, "single-out");
  if (pressed !== null) chosen.pressed = pressed === chosen.pressed ? null : pressed;
  chosen.column = dataAt(event, "column") ?? chosen.column;
});
on("hot-keys", "click", (event) => {
  const hot = dataAt(event, "key");
  if (hot === null) return;
  key.value = hot;
  key.focus();
});

let typing = 0;
key.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(refresh, TYPING_MS);
});
document.addEventListener("pointerover", (event) => {
  const hovered = event.pointerType === "touch" ? null : dataAt(event, "backend");
  if (hovered === chosen.hovered) return;
  chosen.hovered = hovered;
  drawRing();
});
addEventListener("hashchange", takeTokenFromAddress);

takeTokenFromAddress();
for (;;) {
  beat += 1;
  if (!document.hidden && !isLocked) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
