import assert from "node:assert/strict";
import { test } from "node:test";

import { Fetch, io, NodeWebSocket } from "socket.io-client";

import { here, PATIENCE_MS, startServers } from "./support/programs.js";
import { testSessions } from "./support/scenario.js";

/** With no reconnection, which would hide a lost session. `transport` is the one that it must end up on. */
const opener = (transport, options) => async (url) => {
  const socket = io(url, { forceNew: true, reconnection: false, timeout: PATIENCE_MS, ...options });
  await new Promise((resolve, reject) => {
    const settle = () => socket.connected && socket.io.engine.transport.name === transport && resolve();
    socket.on("connect", settle).on("connect_error", reject).on("disconnect", reject);
    socket.io.engine.on("upgrade", settle).on("upgradeError", reject);
  }).catch((error) => {
    socket.close();
    throw error;
  });
  let expected = 0;
  return {
    async use() {
      assert.ok(socket.connected);
      const { server, uses } = await socket.emitWithAck("count");
      assert.equal(uses, ++expected);
      return server;
    },
    close: () => socket.close(),
  };
};

test("socket.io", async (test) => {
  const servers = await startServers(test, ["node", here("servers/socket.io.js")]);
  const handshake = await fetch(`http://${servers[0].address}/small/io/?EIO=4&transport=polling`);
  assert.equal(handshake.headers.get("content-encoding"), "gzip");

  for (const kind of [
    { name: "polling", id: "server", open: opener("polling", { transports: ["polling"] }) },
    { name: "polling, then an upgrade", id: "server", open: opener("websocket", {}) },
    // Like a browser, and unlike the default for Node.js, `Fetch` asks for compression.
    { name: "compressed", id: "server", open: opener("websocket", { path: "/small/io", transports: [Fetch, NodeWebSocket] }) },
    { name: "WebSocket alone", id: "none", open: opener("websocket", { transports: ["websocket"] }) },
  ]) {
    await testSessions(test, "socket.io", servers, kind);
  }
});
