"""Starting programs on one core, and reading what they have used."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[-2:]

Command = Sequence[str | Path]
Address = tuple[str, int]


def on_core(core: int | str, command: Command) -> list[str]:
    return ["taskset", "--cpu-list", str(core), *map(str, command)]


def free_ports(count: int) -> list[int]:
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [server.getsockname()[1] for server in servers]
    for server in servers:
        server.close()
    return ports


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"error: gave up waiting until {what}")
        time.sleep(0.05)


@dataclass
class Process:
    """A program, together with the workers that it has forked."""

    pid: int

    def cpu_seconds(self) -> float:
        # The scheduler counts nanoseconds, where stat counts ticks.
        files = [file for folder in self._folders() for file in folder.glob("task/*/schedstat")]
        return sum(int(file.read_text().split()[0]) for file in files) / 1e9

    def memory_bytes(self) -> int:
        """Proportional set size, so that pages shared by forked workers count once."""
        texts = [(folder / "smaps_rollup").read_text() for folder in self._folders()]
        return sum(int(text.split("\nPss:")[1].split()[0]) for text in texts) * 1024

    def _folders(self) -> list[Path]:
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        return [Path("/proc", pid) for pid in [str(self.pid), *children]]


@contextmanager
def running(core: int | str, command: Command, log: Path, is_ready: Callable[[], bool]) -> Iterator[Process]:
    with log.open("w") as output:
        child = subprocess.Popen(on_core(core, command), stdout=output, stderr=output)

    def has_started() -> bool:
        if child.poll() is not None:
            raise SystemExit(f"error: {command[0]} has exited:\n{log.read_text()}")
        return is_ready()

    try:
        wait_until(f"{command[0]} serves", has_started)
        yield Process(child.pid)
    finally:
        child.terminate()
        try:
            child.wait(5)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def answers(address: Address) -> bool:
    try:
        with socket.create_connection(address, timeout=5) as connection:
            connection.sendall(b"GET /small/0 HTTP/1.1\r\nHost: bench\r\n\r\n")
            return connection.recv(4096).startswith(b"HTTP/1.1 200")
    except OSError:
        return False
