"""Measures the memory that stalled transfers hold, beside HAProxy and nginx, on loopback."""

import argparse
import asyncio
import itertools
import resource
import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import proxies
import stalling
from processes import LOAD_CORE, Address, Process, free_ports, running
from proxies import Setup

PEERS = {"HAProxy": proxies.haproxy, "nginx": proxies.nginx}
TRUST = {"ca": "tls.crt", "server_name": "bench"}
REQUESTS = {
    "download": b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n",
    "upload": b"POST / HTTP/1.1\r\nHost: bench\r\n" + stalling.LENGTH,
    "tunnel": b"GET / HTTP/1.1\r\nHost: bench\r\n" + stalling.UPGRADE,
}


@dataclass
class Case:
    kind: str
    connections: int
    streams: int = 1
    client: str = "http1"
    backend: str = "http1"
    client_tls: bool = False
    backend_tls: bool = False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["peers", "pairs"], default=["peers", "pairs"])
    parser.add_argument("--counts", nargs="+", type=int, default=[1000, 10_000], help="the first serves for pairs too")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--binary", type=Path, default=Path("target/release/ringbolt"))
    options = parser.parse_args()
    _, descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))
    # A proxy needs two descriptors for each transfer.
    counts = [min(count, descriptors // 2 - 100) for count in options.counts]
    with TemporaryDirectory() as name:
        folder = Path(name)
        proxies.make_certificate(folder)
        if "peers" in options.tables:
            everyone = {"Ringbolt": proxies.ringbolt(options.binary)} | {peer: PEERS[peer] for peer in options.peers}
            beside_peers(everyone, folder, counts)
        if "pairs" in options.tables:
            each_pair(options.binary, folder, counts[0])


def beside_peers(everyone: dict[str, proxies.Proxy], folder: Path, counts: list[int]) -> None:
    cases = {f"{count:,} {kind}s": Case(kind, count) for kind in REQUESTS for count in counts}
    cases["256 downloads on one HTTP/2 connection"] = Case("download", 1, 256, "http2", client_tls=True)
    print(f"| KiB for each stalled transfer (in the kernel) | {' | '.join(everyone)} |\n|---|{'---:|' * len(everyone)}")
    for title, case in cases.items():
        print(f"| {title} | {' | '.join(measure(proxy, folder, case) for proxy in everyone.values())} |", flush=True)
    print()


def each_pair(binary: Path, folder: Path, count: int) -> None:
    print("| Client | Backend | Transfer | Plain | TLS on both sides | 256 on one connection |\n|---|---|---|---:|---:|---:|")
    for client, backend, kind in itertools.product(["http1", "http2"], ["http1", "http2"], REQUESTS):
        if kind == "tunnel" and "http2" in (client, backend):
            continue
        cases = [Case(kind, count, 1, client, backend, tls, tls) for tls in [False, True]]
        cases += [Case(kind, 1, 256, client, backend)] * (client == "http2")
        cells = []
        for case in cases:
            pool = {"protocol": backend, "timeouts": {"connect": "30s"}, **({"tls": TRUST} if case.backend_tls else {})}
            cells.append(measure(proxies.ringbolt(binary, pool), folder, case))
        print(f"| {client} | {backend} | {kind} | {' | '.join(cells)} |", flush=True)


@contextmanager
def stalling_backend(folder: Path, tls: bool) -> Iterator[Address]:
    [port] = free_ports(1)
    identity = [f"{folder}/tls.crt", f"{folder}/tls.crt.key"] * tls
    command = [sys.executable, stalling.__file__, str(port), *identity]
    with running(LOAD_CORE, command, folder / "stalling.log", lambda: any(row[0] == port for row in sockets())):
        yield "127.0.0.1", port


def sockets() -> Iterator[tuple[int, int, int]]:
    """Each open or listening TCP socket: its port, its peer's, and the bytes in its two queues."""
    for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
        _, near, far, state, queues = line.split()[:5]
        if state in ("01", "0A"):
            yield int(near[-4:], 16), int(far[-4:], 16), sum(int(queue, 16) for queue in queues.split(":"))


def measure(proxy: proxies.Proxy, folder: Path, case: Case) -> str:
    with (
        stalling_backend(folder, case.backend_tls) as backend,
        proxies.started(proxy, folder, [backend]) as (process, setup),
    ):
        resident, queued = asyncio.run(stall(case, process, setup))
    each = case.connections * case.streams * 1024
    return f"{resident / each:,.0f} ({queued / each:,.0f})"


async def stall(case: Case, process: Process, setup: Setup) -> tuple[int, int]:
    """The resident memory that the transfers add once nothing moves, and the bytes in the proxy's sockets."""
    port, backend_port = setup.tls if case.client_tls else setup.plain, setup.backends[0][1]
    before, transfers = process.memory_bytes(), []
    for _ in range(case.connections):
        transfers.append(await begin(case, port))
    readings = [(0, 0)]
    while len(readings) < 4 or abs(readings[-1][1] - readings[-3][1]) > readings[-1][1] / 100:
        if len(readings) > 240:
            raise SystemExit(f"error: bytes still move in {case}")
        await asyncio.sleep(0.5)
        queued = sum(size for near, far, size in sockets() if near == port or far == backend_port)
        readings.append((process.memory_bytes() - before, queued))
    to_backend = sum(far == backend_port for _, far, _ in sockets())
    wanted = case.connections * case.streams // (256 if case.backend == "http2" else 1)
    ended = sum(task.done() for _, task in transfers)
    for writer, task in transfers:
        task.cancel()
        writer.transport.abort()
    await asyncio.gather(*(task for _, task in transfers), return_exceptions=True)
    if ended or to_backend < wanted:
        log = (setup.folder / "proxy.log").read_text()[-2000:]
        raise SystemExit(f"error: {ended} ended, and {to_backend} connections reach the backend, in {case}:\n{log}")
    return readings[-1]


async def begin(case: Case, port: int) -> tuple[asyncio.StreamWriter, asyncio.Task[None]]:
    tls = None
    if case.client_tls:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        tls.set_alpn_protocols(["h2" if case.client == "http2" else "http/1.1"])
    narrow = stalling.narrow_socket()
    await asyncio.get_running_loop().sock_connect(narrow, ("127.0.0.1", port))
    reader, writer = await asyncio.open_connection(sock=narrow, ssl=tls, server_hostname=tls and "bench", limit=4096)
    if case.client == "http2":
        writer.write(stalling.PREFACE)
        connection = stalling.Http2(reader, writer)
        connection.request(range(1, 2 * case.streams, 2), uploads=case.kind == "upload")
        return writer, asyncio.create_task(connection.run(answers=False))
    writer.write(REQUESTS[case.kind])
    if case.kind == "upload":
        return writer, asyncio.create_task(stalling.flood(writer))
    if (status := await reader.readexactly(12)) not in (b"HTTP/1.1 200", b"HTTP/1.1 101"):
        raise SystemExit(f"error: unexpected response: {status!r}")
    return writer, asyncio.create_task(writer.wait_closed())


if __name__ == "__main__":
    main()
