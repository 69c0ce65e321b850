import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { test } from "node:test";

import { Upload } from "tus-js-client";

import { here, PYTHON, startServers } from "./support/programs.js";
import { testSessions } from "./support/scenario.js";

const CHUNK = 4096;

/** The server whose disk has this upload, and the file there. */
function find(servers, url) {
  return servers.map(({ name, folder }) => ({ name, file: join(folder, basename(url)) })).find(({ file }) => existsSync(file));
}

/** Uploads with no retries, to the end or for one `chunkSize`. Returns the upload's URL. */
function send(data, options) {
  return new Promise((resolve, reject) => {
    const upload = new Upload(data, {
      retryDelays: null,
      onError: reject,
      onSuccess: () => resolve(upload.url),
      onChunkComplete: () => options.chunkSize && upload.abort().then(() => resolve(upload.url)),
      ...options,
    });
    upload.start();
  });
}

/** Each use resumes with a new client, which knows only the URL. */
const resumed = (servers) => async (url) => {
  const data = randomBytes(16 * CHUNK);
  const uploadUrl = await send(data, { endpoint: `${url}/api/uploads`, chunkSize: CHUNK });
  return {
    async use() {
      await send(data, { uploadUrl, chunkSize: CHUNK });
      return find(servers, uploadUrl).name;
    },
    async finish() {
      await send(data, { uploadUrl });
      assert.deepEqual(readFileSync(find(servers, uploadUrl).file), data);
      await Upload.terminate(uploadUrl, { retryDelays: null });
      assert.equal(find(servers, uploadUrl), undefined);
    },
  };
};

/** Three parts are sent at once, from an address of their own. The request that joins them is held until the end. */
const parallel = (servers) => async (url) => {
  const data = randomBytes(3 * CHUNK);
  let sent, allowJoin;
  const partsSent = new Promise((resolve) => (sent = resolve));
  const joined = send(data, {
    endpoint: `${url}/files/`,
    parallelUploads: 3,
    headers: { "X-Forwarded-For": `10.${randomBytes(3).join(".")}` },
    metadata: { filename: "data", filetype: "text/plain" },
    metadataForPartialUploads: { filename: "part", filetype: "text/plain" },
    async onBeforeRequest(request) {
      const [, parts] = request.getHeader("Upload-Concat")?.split("final;") ?? [];
      if (!parts) return;
      sent(parts.split(" "));
      await new Promise((resolve) => (allowJoin = resolve));
    },
  });
  const parts = await Promise.race([partsSent, joined]);
  return {
    async use() {
      for (const part of parts) {
        const { headers } = await fetch(part, { method: "HEAD", headers: { "Tus-Resumable": "1.0.0" } });
        assert.equal(headers.get("upload-offset"), `${CHUNK}`);
      }
      return find(servers, parts[0]).name;
    },
    async finish() {
      allowJoin();
      const whole = await joined;
      assert.deepEqual(readFileSync(find(servers, whole).file), data);
      await Upload.terminate(whole, { retryDelays: null });
    },
  };
};

test("@tus/server", async (test) => {
  const servers = await startServers(test, ["node", here("servers/tus.js")]);
  await testSessions(test, "tus", servers, { name: "resumed, then deleted", id: "server", signal: "SIGKILL", released: true, open: resumed(servers) });
});

test("tuspyserver", async (test) => {
  const servers = await startServers(test, [PYTHON, here("servers/tus_server.py")]);
  await testSessions(test, "tus", servers, { name: "in parallel", id: "server", signal: "SIGKILL", open: parallel(servers) });
});
