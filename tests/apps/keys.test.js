// A released preset places keys the same for good: add samples here, and change none.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";

import { BINARY, startBalancer, writeConfig } from "./support/balancer.js";

const HEX = "0123456789abcdef0123456789abcdef";
const json = (body) => ({ method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) });
const concat = (value) => ({ method: "POST", headers: { "upload-concat": value } });
const location = (value) => ({ headers: { location: value } });
const events = (body) => ({ headers: { "content-type": "text/event-stream" }, body });

/** `[key, target, request]`, where null is no key. */
const KEYS = {
  "socket.io": [
    [null, "/socket.io/?EIO=4&transport=polling&t=x"],
    ["Ab-_1", "/socket.io/?EIO=4&transport=polling&sid=Ab-_1"],
    ["s2", "/any/mount/?sid=s2&EIO=3"],
  ],
  sockjs: [
    ...["xhr", "xhr_send", "xhr_streaming", "eventsource", "htmlfile", "jsonp", "jsonp_send"].map((way) => ["s1", `/chat/123/s1/${way}?t=1`]),
    ["s2", "/000/s2/xhr/"],
    ["s3", "/api/v1.2/xhr/chat/000/s3/xhr"],
    [null, "/api/v1/chat/info"],
    [null, "/api/v1/chat/websocket"],
    [null, "/chat/123/s4/websocket"],
  ],
  tus: [
    ...["/", "/files", "/files/", "/api/v1/resumable-uploads"].map((endpoint) => [null, endpoint, { method: "POST" }]),
    [HEX, `/files/${HEX}`],
    [HEX, `/a/b/${HEX}/?token=1`],
    ["42", "/uploads/42"],
    [`${HEX}+S3.part_id`, `/files/${HEX}+S3.part_id`],
    ["V1StGXR8_Z5jdHi6B-myT", "/V1StGXR8_Z5jdHi6B-myT"],
    ["7:partial9:127.0.0.1", "/files/", concat("partial")],
    ["a1", "/files/", concat("final;/files/a1 /files/b2")],
    [HEX, "/files", concat(`final;https://uploads.in.example.com/files/${HEX} https://uploads.in.example.com/files/b2`)],
  ],
  mcp: [
    [null, "/mcp", json({ method: "initialize" })],
    ["m1", "/mcp?sessionId=other", { headers: { "mcp-session-id": "m1" } }],
    ["m2", "/messages?sessionId=m2"],
    ["m3", "/old/messages/?session_id=m3"],
    ["m4", "/sse?sessionid=m4"],
  ],
  "y-websocket": [
    ["notes", "/notes?user=1"],
    ["team/my notes", "/team/my%20notes"],
    ["Notes", "/Notes"],
    ["/", "/"],
  ],
  gradio: [
    [null, "/gradio_api/call/v2/predict", json({ text: "hello" })],
    ["g1", "/gradio_api/queue/data?session_hash=g1"],
    ["g2", "/gradio_api/queue/join", json({ data: [{ session_hash: "other" }], fn_index: 0, session_hash: "g2" })],
    ["g3", "/demo/gradio_api/heartbeat/g3"],
    ["g4", "/gradio_api/stream/g4/1234/5/playlist.m3u8"],
    ["g5", `/gradio_api/stream/${HEX}`, json({ data: [], session_hash: "g5" })],
    ["u1", "/gradio_api/upload?upload_id=u1", { method: "POST" }],
    ["u1", "/gradio_api/upload_progress?upload_id=u1"],
    [HEX, `/gradio_api/call/predict/${HEX}`],
    [HEX, `/gradio_api/call/v2/predict/${HEX}`],
  ],
  // A prompt's key is never shown. Its vectors are in src/key/body.
  openai: [
    [null, "/v1/models"],
    [null, "/v1/responses/compact", json({ input: "hello" })],
    ["resp_1", "/v1/responses/resp_1/input_items"],
    ["resp_2", "/v1/responses", json({ prompt_cache_key: "other", input: "hello", previous_response_id: "resp_2" })],
    ["c1", "/v1/responses", json({ previous_response_id: null, input: "hello", prompt_cache_key: "c1" })],
  ],
};

/** `[id, response, whether it is pinned]`, for the answer to a request with no key. */
const LEARNED = {
  "socket.io": [
    ["e4", { body: '0{"sid":"e4","upgrades":["websocket"]}' }],
    ["e3", { body: '96:0{"sid":"e3","upgrades":[]}2:40' }],
    ["jsonp", { body: String.raw`___eio[0]("0{\"sid\":\"jsonp\",\"upgrades\":[]}");` }],
    ["spaced", { body: '0{"upgrades": [], "sid": "spaced"}' }],
  ],
  tus: [
    [HEX, location(`https://uploads.in.example.com/files/${HEX}`)],
    ["42", location("/files/42/?token=a/b")],
    ["V1StGXR8_Z5jdHi6B-myT", location("V1StGXR8_Z5jdHi6B-myT")],
    ["files", location("/files/"), false],
  ],
  mcp: [
    ["m1", { headers: { "mcp-session-id": "m1" } }],
    ["m2", events("event: endpoint\ndata: /messages?sessionId=m2\n\n")],
    ["m3", events("event: endpoint\r\ndata: /old/messages/?session_id=m3\r\n\r\n")],
    ["m4", events(": hello\n\nevent:endpoint\ndata:https://example.com/sse?a=1&sessionid=m4&b=2\n\n")],
    ["m5", events('event: message\ndata: {"text":"/messages?sessionId=m5&b=2"}\n\n'), false],
  ],
  gradio: [[HEX, { headers: { "content-type": "application/json" }, body: `{"event_id":"${HEX}"}` }]],
  openai: [
    ["resp_1", { body: '{"previous_response_id": "resp_0", "id": "resp_1"}' }],
    ["resp_2", events('event: response.created\ndata: {"response":{"id":"resp_2"}}\n\n')],
    ["chatcmpl-3", { body: '{"id":"chatcmpl-3"}' }, false],
  ],
};

/** A balancer before a backend that gives whatever `reply` holds. */
async function balance(test, preset, reply = {}) {
  const server = createServer((_, response) => response.writeHead(200, reply.headers).end(reply.body));
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  const balancer = await startBalancer(test, { preset, backends: [`127.0.0.1:${server.address().port}`] });
  async function send(target, request) {
    const response = await fetch(`http://${balancer.address}${target}`, request);
    assert.equal(response.status, 200, await response.text());
    return response;
  }
  return { send, api: balancer.api };
}

for (const [preset, samples] of Object.entries(KEYS)) {
  test(`the keys of ${preset}`, async (test) => {
    for (const [key, target, request] of samples) {
      await test.test(target, async (test) => {
        const { send, api } = await balance(test, preset);
        await send(target, request);
        assert.deepEqual((await api("/hot-keys")).keys.map(({ key }) => key), key ? [key] : []);
      });
    }
  });
}

for (const [preset, samples] of Object.entries(LEARNED)) {
  test(`the ids that ${preset} learns`, async (test) => {
    const reply = {};
    const { send, api } = await balance(test, preset, reply);
    for (const [id, { headers, body }, isPinned = true] of samples) {
      Object.assign(reply, { headers, body });
      await send("/", { method: "POST" });
      assert.equal((await api(`/lookup?key=${id}`)).pin !== null, isPinned, id);
    }
  });
}

test("gradio's cookie keeps its name, and who has it takes no pins", async (test) => {
  const [[id, reply]] = LEARNED.gradio;
  const answer = {};
  const { send, api } = await balance(test, "gradio", answer);
  const [cookie] = (await send("/")).headers.get("set-cookie").split(";");
  assert.match(cookie, /^ringbolt-gradio=/);
  Object.assign(answer, reply);
  await send("/gradio_api/queue/join", { method: "POST", headers: { cookie } });
  assert.equal((await api(`/lookup?key=${id}`)).pin, null);
});

test("`check` says what each preset loses with no store", () => {
  const warning = (pool) => {
    const { status, stdout, stderr } = spawnSync(BINARY, ["check", "-c", writeConfig({ ...pool, backends: ["127.0.0.1:1"] })]);
    assert.equal(status, 0, `${stderr}`);
    return `${stdout}${stderr}`.match(/a second balancer loses (.*)/)?.[1];
  };
  const [learned, moved] = ["the sessions whose ids backends make", "the sessions that began before a change of backends"];
  for (const [preset, lost] of Object.entries({
    "socket.io": learned,
    tus: learned,
    mcp: learned,
    sockjs: moved,
    "y-websocket": moved,
    gradio: "some sessions of clients that keep no cookies",
  })) {
    assert.equal(warning({ preset }), lost, preset);
    assert.equal(warning({ preset, affinity: { store: "redis://127.0.0.1:1" } }), undefined, preset);
  }
  assert.equal(warning({ preset: "sockjs", bounded_load: true }), "the sessions that spilled, or began before a change of backends");
});
