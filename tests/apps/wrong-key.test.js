// Real applications behind a wrong key: the status page must say so, and name the preset.

import assert from "node:assert/strict";
import { test } from "node:test";

import { io } from "socket.io-client";
import { Upload } from "tus-js-client";

import { launchBrowser, openPage, shows } from "../page/support.js";
import { startBalancer } from "./support/balancer.js";
import { here, startServers } from "./support/programs.js";

/** Each runs one session to its end, good or bad. */
const SESSIONS = {
  "socket.io": (url) =>
    new Promise((resolve) => {
      const socket = io(url, { forceNew: true, reconnection: false, transports: ["polling"] });
      const end = () => resolve(socket.close());
      socket.on("connect", end).on("connect_error", end);
    }),
  tus: (url) =>
    new Promise((resolve) => {
      new Upload(Buffer.alloc(100), { endpoint: `${url}/api/uploads`, retryDelays: null, onError: resolve, onSuccess: resolve }).start();
    }),
};

// One key that no request has, and one that is in the right place, and is hashed though a backend made it.
const WRONG_KEYS = {
  "socket.io": [{ header: "X-User-Id" }, { query: "sid" }],
  tus: [{ header: "X-User-Id" }, { path: "/api/uploads/{id}" }],
};

test("the page names the preset", async (test) => {
  const browser = await launchBrowser();
  test.after(() => browser.close());
  for (const [preset, session] of Object.entries(SESSIONS)) {
    const servers = await startServers(test, ["node", here(`servers/${preset}.js`)]);
    const backends = servers.map(({ name, address }) => ({ name, address }));
    for (const key of WRONG_KEYS[preset]) {
      await test.test(`${preset} behind ${JSON.stringify(key)}`, async (test) => {
        const balancer = await startBalancer(test, { key, backends });
        const page = await openPage(browser, `http://${balancer.admin}/`, { viewport: { width: 1366, height: 768 } });
        const began = Date.now();
        for (let count = 0; count < 30; count++) await session(`http://${balancer.address}`);
        await shows(page, "#sticking .bad", "No");
        await shows(page, "#hints", `preset: ${preset}`);
        test.diagnostic(`named after ${Date.now() - began} ms`);
        await shows(page, "#backends .failing", "4xx");
        const { y, height } = await page.locator("#backends-card").boundingBox();
        assert.ok(y + height <= 768, "the backends show without scrolling");
        await page.close();
      });
    }
  }
});
