import { createServer } from "node:http";

import { Server } from "socket.io";

const { NAME, HOST, PORT } = process.env;
const http = createServer().listen(PORT, HOST);
const patient = { pingTimeout: 120_000, upgradeTimeout: 120_000 };
const servers = [
  new Server(http, { ...patient, destroyUpgrade: false }),
  // By default a handshake is too short to be compressed.
  new Server(http, { ...patient, destroyUpgrade: false, path: "/small/io", httpCompression: { threshold: 0 }, perMessageDeflate: { threshold: 0 } }),
];
for (const server of servers) {
  server.on("connection", (socket) => {
    let uses = 0;
    socket.on("count", (reply) => reply({ server: NAME, uses: ++uses }));
  });
}
