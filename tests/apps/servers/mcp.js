// The TypeScript SDK's server: Streamable HTTP at /mcp, the same with no id at /stateless, and the older transport at /sse.

import { randomUUID } from "node:crypto";
import { createServer } from "node:http";

import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

const { NAME, HOST, PORT } = process.env;
const sessions = new Map();

async function connected(transport) {
  const server = new McpServer({ name: "test", version: "1" });
  server.registerTool("name", {}, () => ({ content: [{ type: "text", text: NAME }] }));
  await server.connect(transport);
  return transport;
}

createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://localhost");
  const id = request.headers["mcp-session-id"] ?? searchParams.get("sessionId");
  if (id && !sessions.has(id)) return response.writeHead(404).end("no such session");
  if (pathname === "/messages") return sessions.get(id).handlePostMessage(request, response);
  if (id) return sessions.get(id).handleRequest(request, response);
  if (pathname === "/sse") {
    const transport = new SSEServerTransport("/messages", response);
    sessions.set(transport.sessionId, transport);
    return connected(transport);
  }
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: pathname === "/mcp" ? randomUUID : undefined,
    onsessioninitialized: (id) => sessions.set(id, transport),
  });
  await (await connected(transport)).handleRequest(request, response);
}).listen(PORT, HOST);
