import { createServer } from "node:http";

import sockjs from "sockjs";

const { NAME, HOST, PORT } = process.env;
// The low limit makes streaming transports reconnect every few messages.
const server = sockjs.createServer({ response_limit: 64, disconnect_delay: 120_000 });
server.on("connection", (connection) => {
  let uses = 0;
  connection.on("data", () => connection.write(JSON.stringify({ server: NAME, uses: ++uses })));
});
server.installHandlers(createServer().listen(PORT, HOST), { prefix: "/api/v1/chat" });
