// The real binary, with one pool.

import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { assertAlive, here, newFolder, start, until } from "./programs.js";

export const BINARY = process.env.RINGBOLT ?? here("../../target/debug/ringbolt");
const TOKEN = "a-token-for-these-tests";

/** Writes a file whose only pool is `pool` into `folder`, and returns its path. */
export function writeConfig(pool, folder = newFolder()) {
  const config = {
    workers: 1,
    listeners: [{ address: "127.0.0.1:0" }],
    trusted_proxies: ["127.0.0.1/32"],
    admin: { address: "127.0.0.1:0", token_file: "token" },
    log: { format: "json" },
    shutdown: { delay: "5s", grace: "10m" },
    // A busy machine must not look like a failed backend.
    pools: { app: { health_check: { timeout: "1m", interval: "1m" }, timeouts: { connect: "1m" }, ...pool } },
  };
  const file = join(folder, "ringbolt.yaml");
  writeFileSync(join(folder, "token"), TOKEN);
  writeFileSync(`${file}.new`, JSON.stringify(config));
  renameSync(`${file}.new`, file);
  return file;
}

export async function startBalancer(test, pool) {
  const folder = newFolder();
  const child = start(test, [BINARY, "run", "-c", writeConfig(pool, folder)]);
  const logged = (message) =>
    until(`a balancer to log ${message}`, () => {
      assertAlive(child);
      const line = child.log.split("\n").slice(0, -1).find((line) => line.includes(`"message":"${message}"`));
      return line && JSON.parse(line);
    });
  await logged("ready");
  const admin = (await logged("admin listening")).address;
  const get = (path) => fetch(`http://${admin}${path}`, { headers: { authorization: `Bearer ${TOKEN}`, connection: "close" } });
  const api = async (path) => (await get(`/api/v1/pools/app${path}`)).json();
  if (pool.affinity?.store) {
    await until("the store", async () => /^ringbolt_store_up\S* 1$/m.test(await (await get("/metrics")).text()));
  }

  /** Reloads with other backends, and waits until requests see them. */
  async function setBackends(backends) {
    writeConfig({ ...pool, backends }, folder);
    child.kill("SIGHUP");
    await until("a reload", async () => {
      const seen = (await api("")).backends;
      const isInForce = ({ name, state }) => seen.some((it) => it.name === name && it.state === state && it.health === "up");
      return backends.every(isInForce);
    });
  }

  return { child, admin, address: (await logged("listening")).address, api, setBackends };
}
