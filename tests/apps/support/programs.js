// Starting outside programs, and waiting for things.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const PATIENCE_MS = 180_000;
export const here = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
export const PYTHON = here("../../target/tools/apps/bin/python");

const OFFLINE = { GRADIO_ANALYTICS_ENABLED: "False", HF_HUB_OFFLINE: "1", HF_HUB_DISABLE_TELEMETRY: "1", no_proxy: "*" };
const scratch = mkdtempSync(join(tmpdir(), "ringbolt-apps-"));
const running = new Set();
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
  rmSync(scratch, { recursive: true, maxRetries: 5 });
});

for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

export const newFolder = () => mkdtempSync(join(scratch, "f"));

/** Runs a program until `test` ends. What it writes to standard error gathers in `log`. */
export function start(test, [program, ...words], env = {}, stdio = ["ignore", "ignore", "pipe"]) {
  const child = spawn(program, words, { cwd: newFolder(), env: { ...process.env, ...OFFLINE, ...env }, stdio });
  child.log = "";
  child.stderr.on("data", (text) => (child.log += text));
  running.add(child);
  test.after(() => child.kill("SIGKILL"));
  return child;
}

/** Asks `probe` until it gives something, and returns that. */
export async function until(what, probe) {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await pause(20)) {
    const found = await probe();
    if (found) return found;
  }
  throw new Error(`waited in vain for ${what}`);
}

export function assertAlive(child) {
  if (child.exitCode !== null) throw new Error(`${child.spawnargs.join(" ")} has exited: ${child.log}`);
}

/** Starts a server, whose command and environment `describe` gives for a port, and waits until it listens. */
export async function listening(test, describe) {
  const port = await freePort();
  const child = start(test, ...describe(port));
  await until(`${child.spawnargs.join(" ")} to listen`, () => {
    assertAlive(child);
    return accepts(port);
  });
  return port;
}

/** Three copies of a server. Each finds its `NAME`, `PORT` and a `FOLDER` of its own in its environment. */
export function startServers(test, command, env = {}) {
  const startOne = async (name) => {
    const folder = newFolder();
    const port = await listening(test, (PORT) => [command, { NAME: name, HOST: "127.0.0.1", PORT, FOLDER: folder, ...env }]);
    return { name, folder, address: `127.0.0.1:${port}` };
  };
  return Promise.all(["a", "b", "c"].map(startOne));
}

/** A port below the range that the kernel hands out, so that no connection takes it while a server starts. */
async function freePort() {
  for (;;) {
    const port = 10_000 + Math.floor(Math.random() * 20_000);
    const server = createServer().listen(port, "127.0.0.1");
    if (await succeeds(once(server, "listening"))) {
      await once(server.close(), "close");
      return port;
    }
  }
}

async function accepts(port) {
  const socket = connect(port, "127.0.0.1");
  return succeeds(once(socket, "connect")).finally(() => socket.destroy());
}

const succeeds = (promise) => promise.then(() => true, () => false);
