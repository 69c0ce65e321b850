// The real client, through two balancers, to stand-ins for model servers.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { startFleet } from "./support/fleet.js";
import { assertAlive, here, PYTHON, start, until } from "./support/programs.js";

/** It gives its name as the `model`, and knows only its own responses. A stream sends one event, and never ends. */
async function startModel(test, name, streams) {
  const stored = new Set();
  const server = createServer(async (request, response) => {
    const asked = JSON.parse((await text(request)) || "{}");
    const earlier = asked.previous_response_id ?? request.url.match(/resp_[^/]+/)?.[0];
    if (earlier && !stored.has(earlier)) return response.writeHead(404).end();
    const answer = { id: `${request.url.includes("responses") ? "resp_" : "cmpl-"}${randomUUID()}`, model: name, data: [{ embedding: [0] }] };
    stored.add(answer.id);
    if (!asked.stream) return response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(answer));
    const event = asked.messages ? answer : { type: "response.created", response: { ...answer, output: [] } };
    response.writeHead(200, { "content-type": "text/event-stream" }).write(`data: ${JSON.stringify(event)}\n\n`);
    streams.push(response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  return { name, address: `127.0.0.1:${server.address().port}` };
}

test("the openai client", async (test) => {
  const [names, streams] = [["a", "b", "c"], []];
  const servers = await Promise.all(names.map((name) => startModel(test, name, streams)));
  const fleet = await startFleet(test, servers, names, { preset: "openai" }, true);
  const client = start(test, [PYTHON, here("clients/openai_sessions.py"), fleet.url], {}, "pipe");
  let output = "";
  client.stdout.on("data", (piece) => (output += piece));
  await until("the client", () => output.endsWith("\n") || assertAlive(client));
  const { unprompted, ...apis } = JSON.parse(output);

  assert.deepEqual(Object.keys(apis), ["chat", "tools", "completions", "responses", "stored", "streams"]);
  for (const [api, conversations] of Object.entries(apis)) {
    for (const turns of conversations) assert.equal(new Set(turns).size, 1, `${api} moved: ${turns}`);
    assert.ok(new Set(conversations.flat()).size > 1, `${api} did not spread`);
  }
  assert.ok(new Set(unprompted).size > 1, "the same embedding always went to one server");
  assert.equal(streams.length, 2 * apis.streams.length);
  await until("the streams that the client has left to end", () => streams.every((stream) => stream.closed));
});
