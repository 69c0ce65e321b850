// Sessions of the Python clients, which `clients/driver.py` holds.

import { createInterface } from "node:readline";

import { here, PYTHON, start } from "./programs.js";

/** Runs a script of `clients/`. Returns a function that makes the `open` of one of its kinds. */
export function startPythonClient(test, script) {
  const child = start(test, [PYTHON, here(`clients/${script}`)], {}, "pipe");
  const waiting = new Map();
  let calls = 0;
  createInterface(child.stdout).on("line", (line) => {
    const { call, result, error } = JSON.parse(line);
    const { resolve, reject } = waiting.get(call);
    waiting.delete(call);
    if (error) reject(new Error(error));
    else resolve(result);
  });
  child.on("exit", () => waiting.forEach(({ reject }) => reject(new Error(`${script} has exited: ${child.log}`))));
  const ask = (question) =>
    new Promise((resolve, reject) => {
      waiting.set(++calls, { resolve, reject });
      child.stdin.write(`${JSON.stringify({ call: calls, ...question })}\n`);
    });

  return (kind) => async (url) => {
    const session = await ask({ kind, url });
    return { use: () => ask({ session }), finish: () => ask({ session, end: true }) };
  };
}
