// What every application is put through.
//
// A kind of session is `{name, open}` and the options of `testSessions`. `open(url)` gives a session:
//   use()     does some work that needs the session's state, and returns the name of the server that did it
//   finish()  optional: ends the session as its protocol does, and checks the outcome
//   close()   optional: frees the client, whatever has happened

import assert from "node:assert/strict";
import { setTimeout as pause } from "node:timers/promises";

import { startFleet } from "./fleet.js";
import { PATIENCE_MS } from "./programs.js";

const BATCH = 4;
const MOST_BATCHES = 20;
/** Some clients wait for ever at a server that does not have their work. A control takes that for a loss. */
const CONTROL_PATIENCE_MS = 20_000;

/**
 * Runs one kind of session behind `preset`, and its controls. The kind's options are:
 *   id        who makes the id: "server", "client", "cookie" for the balancer's, or "none" if the session needs none
 *   signal    what ends a balancer; SIGKILL, for sessions that outlive their connections
 *   released  whether finishing a session ends its pin
 *   lostAt    a target whose 404 is a loss, for a client that may wait for ever after one
 *   roams     whether it has no state, so that any server may answer
 */
export async function testSessions(test, preset, servers, kind) {
  const pool = { preset };
  const run = (title, body) => test.test(`${kind.name}: ${title}`, { timeout: 2 * PATIENCE_MS }, body);
  const throughChanges = async (test, settings, store, patience) =>
    changes(test, await startFleet(test, servers, ["a", "b"], settings, store), { ...kind, patience });
  const loses = (test, settings, store) => assert.rejects(throughChanges(test, settings, store, CONTROL_PATIENCE_MS), Lost);

  await run("no session is lost in a scale-up, a drain and restarts", (test) =>
    throughChanges(test, pool, ["server", "client"].includes(kind.id)));
  if (kind.id === "none") return;

  await run("control: a pool that misses the key loses sessions", (test) => loses(test, { key: [{ header: "X-Absent" }] }, true));

  if (kind.id === "server") {
    await run("control: two balancers with no store lose sessions", (test) => loses(test, pool, false));
  } else if (kind.id === "client") {
    await run("no store is needed while the backends stay the same", async (test) => {
      const fleet = await startFleet(test, servers, ["a", "b", "c"], pool, false);
      const crowd = new Crowd(test, fleet, kind);
      await crowd.growOnto("a", "b", "c");
      await restarts(fleet, crowd, kind);
      await crowd.finish();
    });
  }
}

async function changes(test, fleet, kind) {
  const crowd = new Crowd(test, fleet, kind);
  await crowd.growOnto("a", "b");
  await crowd.use("before any change");

  await fleet.set("c", "active");
  await crowd.growOnto("c");
  await crowd.use("after a scale-up");

  await fleet.set("a", "drain");
  assert.ok(!(await crowd.growOnto("b", "c")).has("a"), "a draining server got a new session");
  await crowd.use("during a drain");

  await restarts(fleet, crowd, kind);
  assert.ok(!(await crowd.growOnto()).has("a"), "a draining server got a new session");
  if (kind.released) assert.equal(fleet.storedPins(), crowd.sessions.length);
  await crowd.finish();
  // Not none: a balancer that renews a pin just as the other ends it puts it back.
  if (kind.released) assert.ok(fleet.storedPins() < crowd.sessions.length, "no pin has ended");
}

/** After both, no balancer that takes requests has seen a session begin. */
async function restarts(fleet, crowd, kind) {
  for (const index of [0, 1]) {
    await fleet.restart(index, kind.signal ?? "SIGTERM");
    await crowd.use(`after balancer ${index} restarted`);
  }
}

/** The failure of a session, as opposed to one of the harness. */
class Lost extends Error {}

class Crowd {
  sessions = [];

  constructor(test, fleet, kind) {
    this.open = () => kind.open(fleet.url);
    this.roams = kind.roams;
    this.patience = kind.patience ?? PATIENCE_MS;
    const refused = new Promise((resolve) => fleet.events.on("not found", (target) => kind.lostAt?.test(target) && resolve(target)));
    this.ask = (session) => Promise.race([session.use(), refused.then((target) => assert.fail(`404 for ${target}`))]);
    test.after(() => Promise.allSettled(this.sessions.map((session) => session.close?.())));
  }

  /** Opens sessions until each of these servers has a new one. Returns the servers that got any. */
  async growOnto(...wanted) {
    const reached = new Set();
    for (let batch = 0; batch < MOST_BATCHES; batch++) {
      await this.each("at its start", Array.from({ length: BATCH }), async () => {
        const session = await this.open();
        this.sessions.push(session);
        session.server = await this.ask(session);
        reached.add(session.server);
      });
      if (wanted.every((name) => reached.has(name))) return reached;
    }
    assert.fail(`new sessions reached ${[...reached]}, and not all of ${wanted}`);
  }

  use(when) {
    return this.each(when, this.sessions, async (session) => {
      const server = await this.ask(session);
      if (!this.roams) assert.equal(server, session.server);
    });
  }

  finish() {
    return this.each("at its end", this.sessions, (session) => session.finish?.());
  }

  async each(when, sessions, work) {
    const late = pause(this.patience, undefined, { ref: false }).then(() => assert.fail("it got no answer"));
    const outcomes = await Promise.allSettled(sessions.map(async (session) => Promise.race([late, work(session)])));
    const failures = outcomes.filter(({ status }) => status === "rejected");
    if (failures.length) throw new Lost(`${failures.length} of ${sessions.length} lost ${when}: ${failures[0].reason?.stack ?? failures[0].reason}`);
  }
}
