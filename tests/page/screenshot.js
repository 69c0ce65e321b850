// Redraws docs/status-page.png from `ringbolt demo`.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { BINARY, launchBrowser, openPage, shows } from "./support.js";

const demo = spawn(BINARY, ["demo", "--port", "0", "--admin-port", "0", "--backends", "5"]);
const printed = String(await once(demo.stdout, "data"));
const browser = await launchBrowser();
try {
  const page = await openPage(browser, /http:\S+#token=\w+/.exec(printed)[0], { deviceScaleFactor: 1.5 });
  // Long enough for the shares of traffic to settle.
  await sleep(20_000);
  await fetch(/http:\S+\/fail/.exec(printed)[0], { method: "POST" });
  await shows(page, "#verdict", "is down");
  await sleep(20_000);
  const { y, height } = await page.locator("#ring-card").boundingBox();
  const path = fileURLToPath(new URL("../../docs/status-page.png", import.meta.url));
  await page.screenshot({ path, fullPage: true, clip: { x: 0, y: 0, width: 1280, height: y + height + 13 } });
} finally {
  await browser.close();
  demo.kill();
}
