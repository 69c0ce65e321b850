import { test } from "node:test";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

import { here, PYTHON, startServers } from "./support/programs.js";
import { startPythonClient } from "./support/python.js";
import { testSessions } from "./support/scenario.js";

const opener = (Transport, path) => async (url) => {
  const client = new Client({ name: "test", version: "1" });
  const transport = new Transport(new URL(path, url));
  await client.connect(transport);
  return {
    use: async () => (await client.callTool({ name: "name" })).content[0].text,
    finish: () => transport.terminateSession?.(),
    close: () => client.close(),
  };
};

test("MCP's TypeScript SDK", async (test) => {
  const servers = await startServers(test, ["node", here("servers/mcp.js")]);
  for (const kind of [
    { name: "Streamable HTTP", id: "server", signal: "SIGKILL", released: true, open: opener(StreamableHTTPClientTransport, "/mcp") },
    { name: "SSE", id: "server", open: opener(SSEClientTransport, "/sse") },
    { name: "no id", id: "none", roams: true, signal: "SIGKILL", open: opener(StreamableHTTPClientTransport, "/stateless") },
  ]) {
    await testSessions(test, "mcp", servers, kind);
  }
});

test("MCP's Python SDK", async (test) => {
  const python = startPythonClient(test, "mcp_sessions.py");
  const servers = await startServers(test, [PYTHON, here("servers/mcp_server.py")]);
  for (const kind of [
    { name: "Streamable HTTP", id: "server", released: true, open: python("http") },
    // Python's client would wait for ever in the controls: it only logs a refused message.
    { name: "SSE", id: "server", open: opener(SSEClientTransport, "/old/sse") },
    { name: "no id", id: "none", roams: true, open: python("no id") },
  ]) {
    await testSessions(test, "mcp", servers, kind);
  }
});
