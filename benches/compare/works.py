"""What is measured. Each function takes one reading from a proxy that has just started."""

import re
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from statistics import median
from typing import Literal

import clients
from processes import Process
from proxies import Proxy, Setup, under_callgrind, under_strace
from turns import Load, take_turns

CPU, RATE, MEMORY = "CPU per request, µs", "Requests a second", "Memory under load, MB"
P99, LONGEST, EACH = "p99 latency, ms", "Longest latency, ms", "Memory for each, KB"
INSTRUCTIONS, CALLS = "Instructions in user space, per request", "System calls per request"
SPILLED = "Requests away from home, %"
CHANGING_SECONDS = 4

Reading = dict[str, float]


@dataclass
class Trial:
    proxy: Proxy
    process: Process
    setup: Setup
    seconds: int
    half_load: float


@dataclass
class Saturating:
    """A load as heavy as a proxy can take, which all the proxies get in turns."""

    load: Load

    def read(self, trials: list[Trial]) -> list[Reading]:
        entrants = [(trial.process, trial.setup) for trial in trials]
        take_turns(self.load, entrants, ceil(len(trials) / 2))
        return [
            {
                CPU: share.cpu_seconds / share.requests.result() * 1e6,
                RATE: share.requests.result() / share.seconds,
                MEMORY: median(share.memory_bytes) / 1e6,
            }
            for share in take_turns(self.load, entrants, sum(trial.seconds for trial in trials))
        ]


@dataclass
class Work:
    title: str
    measure: Callable[[Trial], Reading] | Saturating
    backends: Literal["few", "many", "slow"] = "few"
    ringbolt_only: bool = False
    bulk: bool = False
    workers: int = 1
    wrap: Callable[[Proxy], Proxy] | None = None
    # Memory, spills and counts hardly vary, so two rounds are enough for them.
    steady: bool = False


def count_instructions(load: Load, trial: Trial) -> Reading:
    def control(*words: str) -> None:
        subprocess.run(["callgrind_control", *words, str(trial.process.pid)], check=True, capture_output=True)

    control("--instr=on")
    load(trial.setup, 2)
    control("--zero")
    requests = load(trial.setup, 3)
    control("--dump")
    [total] = re.findall(r"^totals: (\d+)", (trial.setup.folder / "callgrind.1").read_text(), re.MULTILINE)
    return {INSTRUCTIONS: int(total) / requests}


def count_calls(load: Load, trial: Trial) -> Reading:
    def calls() -> int:
        return len(re.findall(rb"^\d+ +\w+\(", (trial.setup.folder / "calls").read_bytes(), re.MULTILINE))

    load(trial.setup, 1)
    before = calls()
    requests = load(trial.setup, 3)
    return {CALLS: (calls() - before) / requests}


def latency(trial: Trial) -> Reading:
    clients.wrk(trial.setup, 1)
    p99, longest = clients.paced(trial.setup, trial.seconds, trial.half_load)
    return {P99: p99, LONGEST: longest}


def latency_unchanged(trial: Trial) -> Reading:
    return latency(replace(trial, seconds=CHANGING_SECONDS))


def latency_while_changing(trial: Trial) -> Reading:
    """A backend leaves and, two seconds later, joins. The metrics are scraped after each change."""
    clients.wrk(trial.setup, 1)
    fingerprints = set()
    with ThreadPoolExecutor() as threads:
        load = threads.submit(clients.paced, trial.setup, CHANGING_SECONDS, trial.half_load)
        for first in [1, 0]:
            trial.proxy(replace(trial.setup, backends=trial.setup.backends[first:]))
            time.sleep(1.9)
            fingerprints.update(re.findall(r'fingerprint="(\w+)"', metrics(trial.setup)))
        p99, longest = load.result()
    if len(fingerprints) < 2:
        raise SystemExit("error: the ring did not change in time; is the machine idle?")
    return {P99: p99, LONGEST: longest}


def idle(connect: Callable[[Setup, int], socket.socket], number: int, trial: Trial) -> Reading:
    for key in range(200):
        connect(trial.setup, key).close()
    before = trial.process.memory_bytes()
    connections = [connect(trial.setup, key) for key in range(number)]
    time.sleep(2)
    added = trial.process.memory_bytes() - before
    for connection in connections:
        connection.setblocking(False)
        try:
            connection.recv(1)
            raise SystemExit("error: the proxy closed an idle connection")
        except BlockingIOError:
            connection.close()
    return {EACH: added / number / 1000}


def spill(connections: int, trial: Trial) -> Reading:
    clients.wrk(trial.setup, trial.seconds, connections=connections)
    decisions = dict(re.findall(r'routing_decisions_total\S*reason="(\w+)"} (\d+)', metrics(trial.setup)))
    return {SPILLED: 100 * (1 - int(decisions["home"]) / sum(map(int, decisions.values())))}


def metrics(setup: Setup) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{setup.admin}/metrics") as response:
        return str(response.read(), "utf-8")


DOWNLOAD = Saturating(partial(clients.wrk, path="/large/", connections=16))
COUNTED: dict[str, Load] = {
    "small": clients.wrk,
    "h2": clients.h2load,
    "connect": partial(clients.wrk, close=True),
}
WORKS = {
    "small": Work("Small requests", Saturating(clients.wrk)),
    "tls": Work("Small requests, TLS", Saturating(partial(clients.wrk, tls=True))),
    "h2": Work("Small requests, HTTP/2 over TLS", Saturating(clients.h2load)),
    "connect": Work("A connection for each request", Saturating(partial(clients.wrk, close=True))),
    "connect-tls": Work("A TLS connection for each request", Saturating(partial(clients.wrk, close=True, tls=True))),
    "large": Work("1 MiB responses", DOWNLOAD),
    "bulk": Work("1 MiB responses, peers tuned for them", DOWNLOAD, bulk=True),
    "many": Work("Small requests, 1,000 backends", Saturating(clients.wrk), "many"),
    "two": Work("Small requests, two workers", Saturating(clients.wrk), workers=2),
    "latency": Work("Half load", latency),
    "latency-many": Work("Half load, 1,000 backends", latency_unchanged, "many", ringbolt_only=True),
    "changing": Work("The same, with changes and scrapes", latency_while_changing, "many", ringbolt_only=True),
    "idle": Work("10,000 idle connections", partial(idle, clients.keep_alive, 10_000), steady=True),
    "websockets": Work("5,000 idle WebSockets", partial(idle, clients.websocket, 5_000), "slow", steady=True),
    **{
        f"spill-{number}": Work(
            f"{number} clients, 20 ms answers", partial(spill, number), "slow", ringbolt_only=True, steady=True
        )
        for number in [4, 20, 100]
    },
}
for name, load in COUNTED.items():
    title = WORKS[name].title
    WORKS[f"instructions-{name}"] = Work(title, partial(count_instructions, load), wrap=under_callgrind, steady=True)
    WORKS[f"calls-{name}"] = Work(title, partial(count_calls, load), wrap=under_strace, steady=True)
