import assert from "node:assert/strict";
import { test } from "node:test";

import SockJS from "sockjs-client";

import { here, PATIENCE_MS, startServers } from "./support/programs.js";
import { testSessions } from "./support/scenario.js";

const opener = (transport) => async (url) => {
  const socket = new SockJS(`${url}/api/v1/chat`, null, { transports: [transport], timeout: PATIENCE_MS });
  const closed = new Promise((resolve) => (socket.onclose = resolve));
  const next = (handler) =>
    Promise.race([new Promise((resolve) => (socket[handler] = resolve)), closed.then(({ reason }) => assert.fail(reason))]);
  await next("onopen");
  let expected = 0;
  return {
    async use() {
      socket.send("count");
      const { server, uses } = JSON.parse((await next("onmessage")).data);
      assert.equal(uses, ++expected);
      return server;
    },
    close: () => socket.close(),
  };
};

test("sockjs", async (test) => {
  const servers = await startServers(test, ["node", here("servers/sockjs.js")]);
  for (const name of ["xhr-polling", "xhr-streaming", "eventsource", "websocket"]) {
    await testSessions(test, "sockjs", servers, { name, id: name === "websocket" ? "none" : "client", open: opener(name) });
  }
});
