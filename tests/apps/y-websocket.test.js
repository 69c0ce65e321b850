import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";

import WebSocket from "ws";
import { WebsocketProvider } from "y-websocket";
import { Doc } from "yjs";

import { here, startServers, until } from "./support/programs.js";
import { testSessions } from "./support/scenario.js";

// Each provider listens for the process's exit.
process.setMaxListeners(0);

function join(url, room) {
  const member = { doc: new Doc() };
  class Observed extends WebSocket {
    constructor(...words) {
      super(...words);
      this.on("upgrade", ({ headers }) => (member.server = headers["ringbolt-backend"]));
    }
  }
  // Without `disableBc`, members in one process would reach each other with no server.
  const options = { WebSocketPolyfill: Observed, disableBc: true, params: { user: randomUUID() } };
  const provider = new WebsocketProvider(url.replace("http", "ws"), room, member.doc, options);
  member.text = member.doc.getText();
  member.synced = () => until("a member to sync", () => provider.synced);
  member.leave = () => {
    provider.destroy();
    member.doc.destroy();
  };
  return member;
}

/** A room with one member who stays. At each use a visitor joins, and each must see what the other writes. */
async function open(url) {
  const room = `team/notes ${randomUUID()}`;
  const host = join(url, room);
  return {
    async use() {
      const visitor = join(url, room);
      try {
        await Promise.all([host.synced(), visitor.synced()]);
        assert.equal(visitor.server, host.server, "the room is split");
        const length = host.text.length + 2;
        host.text.insert(0, "h");
        visitor.text.insert(0, "v");
        await until("the edits to meet", () => host.text.length === length && `${visitor.text}` === `${host.text}`);
        return visitor.server;
      } finally {
        visitor.leave();
      }
    },
    close: host.leave,
  };
}

test("y-websocket", async (test) => {
  const servers = await startServers(test, ["node", here("node_modules/y-websocket/bin/server.cjs")]);
  await testSessions(test, "y-websocket", servers, { name: "rooms", id: "client", signal: "SIGKILL", open });
});
