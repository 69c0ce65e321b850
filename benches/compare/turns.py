"""Loads several proxies in short turns, so that a machine whose speed drifts treats them alike.

Each has a client of its own, and all clients but one are stopped. Loading the proxies at once would
be as fair, but they would empty each other's caches, which doubles what a request costs.
"""

import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from subprocess import Popen

from processes import Process
from proxies import Setup

TURN_SECONDS = 0.1
# For the requests that are under way when their client stops.
SETTLE_SECONDS = 0.01

# Runs a client for some seconds, and returns its number of requests.
Load = Callable[[Setup, int], int]


@dataclass
class Share:
    """What a proxy did in its turns. Between them it may probe backends, which is not counted."""

    requests: Future[int]
    seconds: float = 0
    cpu_seconds: float = 0
    memory_bytes: list[int] = field(default_factory=list)

    def take_turn(self, process: Process, client: Popen[str]) -> None:
        before, began = process.cpu_seconds(), time.monotonic()
        client.send_signal(signal.SIGCONT)
        wait([self.requests], TURN_SECONDS)
        client.send_signal(signal.SIGSTOP)
        self.seconds += time.monotonic() - began
        time.sleep(SETTLE_SECONDS)
        self.cpu_seconds += process.cpu_seconds() - before
        self.memory_bytes.append(process.memory_bytes())


def take_turns(load: Load, entrants: Sequence[tuple[Process, Setup]], seconds: int) -> list[Share]:
    """The entrants share the seconds among them."""
    clients: list[Popen[str]] = []
    with ThreadPoolExecutor(len(entrants)) as threads:
        try:
            shares = []
            for process, setup in entrants:
                shares.append(Share(threads.submit(load, setup, seconds)))
                clients.append(setup.started_clients.get(timeout=60))
                shares[-1].take_turn(process, clients[-1])
            while not all(share.requests.done() for share in shares):
                for (process, _), share, client in zip(entrants, shares, clients, strict=True):
                    if not share.requests.done():
                        share.take_turn(process, client)
            return shares
        finally:
            for client in clients:
                client.send_signal(signal.SIGCONT)
