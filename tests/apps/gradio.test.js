import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";

import { Client, handle_file } from "@gradio/client";

import { here, newFolder, PYTHON, startServers } from "./support/programs.js";
import { startPythonClient } from "./support/python.js";
import { testSessions } from "./support/scenario.js";

const SERVER = [PYTHON, here("servers/gradio_server.py")];
const QUEUE = /\/queue\/data/;

/** Under Node.js this client keeps no cookies. */
const javascript = (withFiles) => async (url) => {
  const client = await Client.connect(`${url}/demo/`);
  let expected = 0;
  return {
    async use() {
      const [server, uses] = (await client.predict("/count", [])).data[0].split(" ");
      assert.equal(Number(uses), ++expected);
      if (withFiles) {
        const text = randomUUID();
        const [loud] = (await client.predict("/shout", [handle_file(new File([text], `${text}.txt`))])).data;
        assert.equal(await (await fetch(loud.url)).text(), text.toUpperCase());
      }
      return server;
    },
    close: () => client.close(),
  };
};

/** The API that Gradio documents for curl. The result is fetched at the very end. */
async function call(url) {
  const endpoint = `${url}/demo/gradio_api/call/name`;
  const response = await fetch(endpoint, { method: "POST", headers: { "content-type": "application/json" }, body: '{"data":[]}' });
  const { event_id } = await response.json();
  const server = response.headers.get("ringbolt-backend");
  return {
    use: () => server,
    finish: async () => assert.ok((await (await fetch(`${endpoint}/${event_id}`)).text()).includes(`data: ["${server}"]`)),
  };
}

test("Gradio, with a disk for each server", async (test) => {
  const python = startPythonClient(test, "gradio_sessions.py");
  const servers = await startServers(test, SERVER);
  for (const kind of [
    { name: "the queue and files, with cookies", id: "cookie", lostAt: QUEUE, open: python("files") },
    { name: "the queue, with no cookies", id: "client", lostAt: QUEUE, open: javascript(false) },
    { name: "/call", id: "server", signal: "SIGKILL", open: call },
  ]) {
    await testSessions(test, "gradio", servers, kind);
  }
});

test("Gradio, with a shared GRADIO_TEMP_DIR", async (test) => {
  const servers = await startServers(test, SERVER, { GRADIO_TEMP_DIR: newFolder() });
  await testSessions(test, "gradio", servers, { name: "files, with no cookies", id: "client", lostAt: QUEUE, open: javascript(true) });
});
