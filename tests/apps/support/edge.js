// What stands in front of a fleet, at its least helpful: each request goes to the next balancer, and none is retried.

import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:net";
import { pipeline } from "node:stream";

/** Returns its URL. `balancers` may change while it runs. `onNotFound` hears of each target that gets 404. */
export async function startEdge(test, balancers, onNotFound) {
  let turn = 0;
  const next = () => {
    const [host, port] = balancers[turn++ % balancers.length].address.split(":");
    return { host, port };
  };
  const server = createServer({ keepAliveTimeout: 0 }, (incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const onward = request({ ...next(), method, path, headers: { ...headers, connection: "close" }, agent: false });
    onward.on("response", (response) => {
      if (response.statusCode === 404) onNotFound(path);
      delete response.headers.connection;
      outgoing.writeHead(response.statusCode, response.headers).flushHeaders();
      pipeline(response, outgoing, () => {});
    });
    onward.on("error", () => outgoing.destroy());
    outgoing.on("close", () => onward.destroy());
    incoming.pipe(onward);
  });
  server.on("upgrade", (incoming, client, early) => {
    const onward = connect({ ...next(), noDelay: true });
    const lines = Object.entries(incoming.headers).map(([name, value]) => `${name}: ${value}\r\n`);
    onward.write(`GET ${incoming.url} HTTP/1.1\r\n${lines.join("")}\r\n`);
    onward.write(early);
    pipeline(client, onward, client, () => {});
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
