// Two balancers behind one edge, and what operators do to them.

import { execFileSync } from "node:child_process";
import { EventEmitter, once } from "node:events";

import { startBalancer } from "./balancer.js";
import { startEdge } from "./edge.js";
import { listening } from "./programs.js";

/** Starts with `members` of `servers` in the pool. With `store`, the balancers share a new Redis. */
export async function startFleet(test, servers, members, settings, store) {
  const pool = { ...settings, expose_backend: true };
  const redis = store && (await listening(test, (port) => [["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]]));
  if (redis) pool.affinity = { store: { url: `redis://127.0.0.1:${redis}`, timeout: "30s" } };
  const states = new Map(members.map((name) => [name, "active"]));
  const backends = () =>
    servers.filter(({ name }) => states.has(name)).map(({ name, address }) => ({ name, address, state: states.get(name) }));
  const startOne = () => startBalancer(test, { ...pool, backends: backends() });
  const balancers = await Promise.all([startOne(), startOne()]);

  const events = new EventEmitter();

  return {
    events,
    url: await startEdge(test, balancers, (target) => events.emit("not found", target)),

    /** Adds a backend, or changes its state. */
    async set(name, state) {
      states.set(name, state);
      await Promise.all(balancers.map((balancer) => balancer.setBackends(backends())));
    },

    /** Replaces a balancer. After SIGTERM the old process serves its open streams; SIGKILL cuts them. */
    async restart(index, signal) {
      const old = balancers[index].child;
      balancers[index] = await startOne();
      old.kill(signal);
      if (signal === "SIGKILL") await once(old, "exit");
    },

    storedPins() {
      const names = execFileSync("redis-cli", ["-p", redis, "keys", "ringbolt:app:pin:*"], { encoding: "utf8" });
      return names.split("\n").filter(Boolean).length;
    },
  };
}
