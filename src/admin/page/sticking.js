// The first question about a pool: is it sticking? If not, what would be the right key?

/** @import { Sticking } from "./types.d.ts" */
import { byId, html, render } from "./dom.js";
import { capitalize, percent, whole } from "./format.js";

/** @type {Record<Sticking["verdict"], [word: string, mood: string, otherwise: string]>} */
const VERDICTS = {
  yes: ["Yes", "good", "Requests reach their keys' backends."],
  doubtful: ["Perhaps not", "wary", ""],
  no: ["No", "bad", ""],
  unknown: ["Too early to say", "", "There have been too few requests lately."],
  by_load: ["Not meant to", "", "The pool has no key, so requests go by load."],
};

/** @param {Sticking} sticking */
export function showSticking(sticking) {
  const { verdict, grounds, preset, candidates } = sticking;
  const [word, mood, otherwise] = VERDICTS[verdict];
  render(
    byId("sticking", HTMLElement),
    html("span", { class: `badge ${mood}` }, word),
    " ",
    grounds.length > 0 ? `${capitalize(grounds.join(", and "))}.` : otherwise,
  );
  const code = (/** @type {string} */ text) => html("code", {}, text);
  const ids = candidates.flatMap((source, index) => [index > 0 && ", ", code(source)]);
  render(
    byId("hints", HTMLElement),
    ...(preset === null ? [] : [`This looks like ${preset}: try `, code(`preset: ${preset}`), ". "]),
    ...(ids.length === 0 ? [] : ["These look like ids: ", ...ids, "."]),
  );
  render(byId("signs", HTMLElement), ...signs(sticking).map(([label, value]) => html("div", {}, html("dt", {}, label), html("dd", {}, value))));
}

/** @param {Sticking} sticking @returns {string[][]} */
function signs({ keyless, away, failed, learned, unreturned, moves }) {
  const moved = Object.entries(moves).filter(([, count]) => count > 0);
  return [
    ["No key", percent(keyless)],
    ["Away from home", percent(away)],
    ["Failed", percent(failed)],
    ...(learned >= 0.5 ? [["Ids that never came back", percent(unreturned)]] : []),
    ...(moved.length > 0 ? [["Moves", moved.map(([reason, count]) => `${whole(count)} ${reason}`).join(" · ")]] : []),
  ];
}
