// Ringbolt's cookies in a real browser, which holds them back from other sites' requests.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, before, test } from "node:test";

import { launchBrowser, openPage, startBackends, startRingbolt } from "./support.js";

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser.close());

const POOLS = {
  sticky_cookie: { key: [], sticky_cookie: true },
  issue_cookie: { key: [{ cookie: "ringbolt" }], on_missing_key: "issue_cookie" },
};

// Chromium sends Sec-Fetch-Site to the first host, and not to the second.
for (const host of ["127.0.0.1", "admin.test"]) {
  for (const [name, settings] of Object.entries(POOLS)) {
    test(`${name} on ${host} holds through visits, and through another site's form`, async (t) => {
      const backends = (await startBackends(t, ["a", "b", "c", "d"])).map(({ entry }) => entry);
      const ringbolt = await startRingbolt(t, { app: { backends, ...settings } });
      const url = `http://${ringbolt.address.replace("127.0.0.1", host)}/0`;
      const other = createServer((_, response) => {
        response.setHeader("content-type", "text/html");
        response.end(`<form method="post" action="${url}"><button>Pay</button></form>`);
      }).listen(0, "127.0.0.1");
      await once(other, "listening");
      t.after(() => other.close().closeAllConnections());

      const page = await openPage(browser, url);
      t.after(() => page.close());
      const [home, cookies] = [await page.innerText("body"), await page.context().cookies()];
      assert.deepEqual(cookies.map(({ name, httpOnly, sameSite }) => [name, httpOnly, sameSite]), [["ringbolt", true, "Lax"]]);

      for (let round = 0; round < 3; round++) {
        await page.goto(`http://localhost:${other.address().port}/`);
        const [posted] = await Promise.all([page.waitForResponse(url), page.click("button")]);
        await page.waitForURL(url);
        assert.equal(await posted.request().headerValue("cookie"), null);
        assert.equal(await posted.headerValue("set-cookie"), null);
        assert.equal(await (await page.goto(url)).text(), home);
      }
      assert.deepEqual(await page.context().cookies(), cookies);
    });
  }
}
