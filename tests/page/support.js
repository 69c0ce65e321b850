// The real binary, backends for it, and the Chromium that is on the PATH.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

import { chromium } from "playwright-core";

export const BINARY = process.env.RINGBOLT ?? fileURLToPath(new URL("../../target/debug/ringbolt", import.meta.url));
export const TOKEN = "sésame+ouvre/toi=";
const PATIENCE_MS = 60_000;

export function launchBrowser() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  // To the balancer, a client that comes by this name is not a local one.
  return chromium.launch({ executablePath, args: ["--host-resolver-rules=MAP admin.test 127.0.0.1", "--no-proxy-server"] });
}

/** Opens `url`. Whatever the console complains of lands in `page.errors`. */
export async function openPage(browser, url, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
  page.setDefaultTimeout(PATIENCE_MS);
  page.errors = [];
  page.on("pageerror", (error) => page.errors.push(error.message));
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && page.errors.push(message.text()));
  await page.goto(url);
  return page;
}

/** Waits until the element that `selector` finds holds `text`. */
export async function shows(page, selector, text) {
  try {
    await page.locator(selector).filter({ hasText: text }).first().waitFor();
  } catch {
    const found = await page.locator(selector).allTextContents();
    assert.fail(`${selector} never showed ${text}, only ${JSON.stringify(found)}; errors: ${page.errors}`);
  }
}

/** Backends that answer with their names, and end with the test. */
export function startBackends(test, names) {
  const start = async (name) => {
    const server = createServer((_, response) => response.end(name)).listen(0, "127.0.0.1");
    await once(server, "listening");
    const kill = () => server.close().closeAllConnections();
    test.after(kill);
    return { entry: { name, address: `127.0.0.1:${server.address().port}` }, kill };
  };
  return Promise.all(names.map(start));
}

/** A pool whose backends are never contacted. Each is a name, or its fields. */
export function unprobed(backends, settings = {}) {
  const entry = (backend) => ({ address: "127.0.0.1:1", ...(backend.name ? backend : { name: backend }) });
  return { backends: backends.map(entry), health_check: false, ...settings };
}

/** Runs a balancer with these pools, keyed by `X-Key`, until the test ends. */
export async function startRingbolt(test, pools) {
  const folder = mkdtempSync(join(tmpdir(), "ringbolt-"));
  const file = join(folder, "ringbolt.yaml");
  const keyed = Object.entries(pools).map(([name, pool]) => [name, { key: [{ header: "X-Key" }], ...pool }]);
  const config = {
    workers: 1,
    listeners: [{ address: "127.0.0.1:0" }],
    admin: { address: "127.0.0.1:0", token_file: "token" },
    log: { format: "json" },
    routes: keyed.map(([pool], index) => ({ prefix: `/${index}`, pool })),
    pools: Object.fromEntries(keyed),
  };
  writeFileSync(join(folder, "token"), TOKEN);
  writeFileSync(file, JSON.stringify(config));
  const child = spawn(BINARY, ["run", "-c", file], { stdio: ["ignore", "ignore", "pipe"] });
  test.after(() => {
    child.kill("SIGKILL");
    rmSync(folder, { recursive: true });
  });

  const events = new Map();
  for await (const line of createInterface(child.stderr)) {
    assert.ok(line.startsWith("{"), line);
    const { message, address } = JSON.parse(line);
    events.set(message, address);
    if (message === "ready") break;
  }
  assert.ok(events.has("ready"), "ringbolt has exited");
  child.stderr.resume();
  const admin = events.get("admin listening");
  const env = { RINGBOLT_ADMIN: admin, RINGBOLT_TOKEN: TOKEN };
  return {
    child,
    file,
    address: events.get("listening"),
    page: `http://${admin}/`,
    command: (...words) => execFileSync(BINARY, words, { env, encoding: "utf8" }),
    /** The backend of the first pool that a request with this key reaches. */
    send: async (key) => (await fetch(`http://${events.get("listening")}/0`, { headers: { "x-key": key } })).text(),
  };
}
