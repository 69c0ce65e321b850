import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { after, before, test } from "node:test";

import axe from "axe-core";

import { TOKEN, launchBrowser, openPage, shows, startBackends, startRingbolt, unprobed } from "./support.js";

const NAMES = ["app-0", "app-1", "app-2"];
/** It prefers app-0, then app-2, then app-1. */
const KEY = "user-42";

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser.close());

async function open(t, url, options) {
  const page = await openPage(browser, url, options);
  t.after(() => page.close());
  return page;
}

async function livePool(t, names, settings = {}) {
  const backends = await startBackends(t, names);
  const health_check = { interval: "100ms", timeout: "30s", fall: 1, rise: 1 };
  return [backends, { backends: backends.map(({ entry }) => entry), health_check, ...settings }];
}

const row = (name) => `#backends tr[data-backend="${name}"]`;
const preview = (page) => page.getByRole("button", { name: "Preview" }).click();

test("an operator follows a key, sees its backend die and previews a new one", async (t) => {
  const [backends, app] = await livePool(t, NAMES);
  const ringbolt = await startRingbolt(t, { app });
  const page = await open(t, ringbolt.page);
  const hosts = new Set();
  page.on("request", (request) => hosts.add(new URL(request.url()).host));
  await page.reload();

  await page.getByLabel("Key", { exact: true }).fill(KEY);
  await shows(page, "#verdict", `${KEY} goes to ${await ringbolt.send(KEY)}, its home.`);
  assert.deepEqual(await page.locator(".walk .chip").allTextContents(), ["app-0", "app-2", "app-1"]);
  const { fraction } = await (await fetch(`${ringbolt.page}api/v1/pools/app/lookup?key=${KEY}`)).json();
  assert.equal(await page.locator(".needle").getAttribute("transform"), `rotate(${(fraction * 360).toFixed(2)})`);
  assert.equal(await page.locator(".threads path").count(), 3);

  backends[0].kill();
  await shows(page, row("app-0"), /Down.*probe failed/);
  await shows(page, "#events", /Backend down\s*app-0/);
  await shows(page, "#verdict", "goes to app-2, since its home app-0 is down.");
  assert.equal(await page.locator('#ring .serving[data-backend="app-0"]').count(), 0);
  assert.ok((await page.locator('#ring .out[data-backend="app-0"]').count()) > 30);

  const fingerprint = await page.locator("#summary code").textContent();
  await preview(page);
  await shows(page, "#what-if", /Keys that move2[45]\.\d%.*With hash mod N75\.0%.*app-0→app-3/);
  const owners = await page.locator("#ring .moving").evaluateAll((arcs) => arcs.map((arc) => arc.dataset.backend));
  assert.deepEqual([...new Set(owners)], ["app-3"]);
  assert.ok(ringbolt.command("status").includes(fingerprint));

  await page.getByRole("button", { name: "Clear" }).click();
  await page.locator("#ring .moving").first().waitFor({ state: "detached" });
  assert.deepEqual(page.errors, []);
  assert.deepEqual([...hosts], [new URL(ringbolt.page).host]);
});

test("in a pinned pool the what-if tells live keys from new ones", async (t) => {
  const [, app] = await livePool(t, NAMES, { affinity: true });
  const ringbolt = await startRingbolt(t, { app });
  for (let number = 0; number < 12; number++) await ringbolt.send(`room-${number}`);
  const page = await open(t, ringbolt.page);
  await shows(page, "#sticking", "Yes");
  await shows(page, row("app-0"), "2xx");
  await preview(page);
  await shows(page, "#live-keys", "12 of 12 live keys stay where they are pinned.");
  assert.deepEqual(page.errors, []);
});

test("markup in keys and names stays text", async (t) => {
  const [key, name, pool] = ['<img src=x onerror="alert(1)">', "</text><marquee>x</marquee>", "<hr>/#?"];
  const [, settings] = await livePool(t, [name]);
  const ringbolt = await startRingbolt(t, { [pool]: settings });
  await ringbolt.send(key);
  ringbolt.command("drain", name);
  ringbolt.command("resume", name);
  const page = await open(t, `${ringbolt.page}#token=${encodeURIComponent(TOKEN)}`);

  await page.locator("#hot-keys").getByRole("button", { name: key }).click();
  await shows(page, "#verdict", `${key} goes to ${name}`);
  for (const part of ["#backends", "#hot-keys", "#events", "#ring", ".walk"]) await shows(page, part, name);
  await shows(page, "#pool-picker", pool);
  await page.locator("#subject").fill(key);
  await preview(page);
  await shows(page, "#what-if", key);
  assert.equal(await page.locator("main img, marquee, hr").count(), 0);
  assert.equal(page.url(), ringbolt.page);
  assert.deepEqual(page.errors, []);
});

test("a remote reader sees nothing without the token", async (t) => {
  const ringbolt = await startRingbolt(t, { app: unprobed(NAMES) });
  const page = await open(t, ringbolt.page.replace("127.0.0.1", "admin.test"));
  const enter = async (token) => {
    await page.locator("#token").fill(token);
    await page.keyboard.press("Enter");
  };
  await shows(page, "#unlock", "needs the bearer token");
  await enter("guess");
  await shows(page, "#unlock", "token is wrong");
  assert.ok(!(await page.content()).includes("app-0"));
  await enter(TOKEN);
  await shows(page, "#backends", "app-0");
  await page.reload();
  await shows(page, "#backends", "app-0");
});

test("a local reader sees digests until the token is given, and learns why a backend is hot", async (t) => {
  const [, app] = await livePool(t, NAMES);
  const ringbolt = await startRingbolt(t, { app });
  for (let sent = 0; sent < 150; sent += 1) await ringbolt.send(KEY);
  const page = await open(t, ringbolt.page);
  await shows(page, "#hot-keys", /Digest of key.*[0-9a-f]{16}app-0100\.0%/);
  assert.ok(!(await page.content()).includes(KEY));

  await page.getByRole("button", { name: "Show the keys" }).click();
  await page.locator("#token").fill(TOKEN);
  await page.keyboard.press("Enter");
  await shows(page, "#hot-keys", KEY);
  for (let sent = 0; sent < 150; sent += 1) await ringbolt.send(KEY);
  await shows(page, "#insight", `app-0 has 33.1% of the ring but 100.0% of the traffic: the key ${KEY} alone`);
});

test("the keyboard alone reaches everything, and live updates leave the focus alone", async (t) => {
  const ringbolt = await startRingbolt(t, { app: unprobed(NAMES, { affinity: {} }) });
  const page = await open(t, ringbolt.page);
  await shows(page, "#backends", "Pins");
  const tabTo = async (selector) => {
    for (let presses = 0; !(await page.locator(`${selector}:focus`).count()); presses += 1) {
      assert.ok(presses < 30, `Tab never reached ${selector}`);
      await page.keyboard.press("Tab");
    }
  };
  await tabTo("#key");
  await page.keyboard.type(KEY);
  await shows(page, "#verdict", new RegExp(`^${KEY} goes to app-0`));
  await tabTo(`${row("app-1")} button`);
  await page.keyboard.press("Space");
  await shows(page, "#ring", "app-134.4% of the ring");
  ringbolt.command("drain", "app-1");
  await shows(page, row("app-1"), /Drained\s*override/);
  await shows(page, ".walk", "app-1is drained");
  await page.keyboard.press("Space");
  await shows(page, "#ring", `${KEY} goes to`);

  await tabTo("#change");
  await page.keyboard.press("ArrowDown");
  await tabTo("#subject");
  await page.keyboard.press("Enter");
  await shows(page, "#what-if", "New keys affected32.5%");
});

test("faults are explained in place", async (t) => {
  const ringbolt = await startRingbolt(t, { app: unprobed(NAMES) });
  const page = await open(t, ringbolt.page);
  await shows(page, "#backends", "app-0");
  await page.locator("#subject").fill("app-0");
  await preview(page);
  await shows(page, "#what-if", "has a backend called `app-0` already");
  writeFileSync(ringbolt.file, "pools: 7");
  await shows(page, "#warnings", "The last reload failed");
  ringbolt.child.kill("SIGKILL");
  await shows(page, "#warnings", "does not answer");
  await shows(page, "#process", "Not connected");
});

test("each pool has its own view, whatever its layout and size", async (t) => {
  const many = Array.from({ length: 200 }, (_, number) => ({ name: `cache-${number}`, state: number === 150 ? "down" : "active" }));
  const small = [{ name: "a", tokens: [1] }, { name: "b", tokens: [5] }];
  const ringbolt = await startRingbolt(t, {
    many: unprobed(many, { ring: { vnodes: 256 } }),
    none: { discovery: { dns: { name: "none.test", port: 1, nameservers: ["127.0.0.1:1"] } } },
    small: unprobed(small, { ring: { layout: "tokens", space: 8 } }),
  });
  const page = await open(t, ringbolt.page);
  await shows(page, "#summary", "199 of 200");
  await shows(page, "#backends tbody tr:first-child", "cache-150");
  await page.getByLabel("Filter backends").fill("cache-19");
  assert.equal(await page.locator("#backends tbody tr").count(), 11);

  await page.locator("#pool").selectOption("none");
  await shows(page, "#backends-note", "no backends yet");
  await shows(page, "#verdict", "no backend can take it");

  await page.locator("#pool").selectOption("small");
  await shows(page, "#ring-caption", "every arc");
  await page.locator("#tokens").fill("3");
  await preview(page);
  await shows(page, "#what-if", "Keys that move25.0%");
  assert.deepEqual(page.errors, []);
});

for (const [colorScheme, width] of [["light", 1280], ["dark", 1280], ["light", 340]]) {
  test(`it fits ${width} pixels and passes axe in the ${colorScheme} scheme`, async (t) => {
    const long = "a-backend-with-a-very-long-name".repeat(4);
    const backends = [long, { name: "b", state: "down" }, { name: "c", state: "drain" }];
    const ringbolt = await startRingbolt(t, { app: unprobed(backends) });
    await ringbolt.send("k".repeat(300));
    const url = `${ringbolt.page}#token=${encodeURIComponent(TOKEN)}`;
    const page = await open(t, url, { colorScheme, viewport: { width, height: 800 } });
    await page.locator("#hot-keys button").click();
    await preview(page);
    await shows(page, "#what-if", /Keys that move\d/);

    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
    await page.evaluate(axe.source);
    const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
    assert.deepEqual(violations.map(({ id, nodes }) => `${id}: ${nodes.map((node) => node.target)}`), []);
  });
}
