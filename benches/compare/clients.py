"""The load. Every client stops the run at a response that is not a success."""

import os
import re
import socket
import subprocess
from pathlib import Path
from subprocess import PIPE

from processes import LOAD_CORE, Command, on_core
from proxies import Setup

HERE = Path(__file__).parent
CIPHER, GROUP = "TLS_AES_128_GCM_SHA256", "X25519"


def prepare(folder: Path) -> None:
    # The clients offer one version, cipher and group, so every proxy uses the same.
    (folder / "openssl.cnf").write_text(
        "openssl_conf = top\n[top]\nssl_conf = ssl\n[ssl]\nsystem_default = tls\n"
        f"[tls]\nMinProtocol = TLSv1.3\nCiphersuites = {CIPHER}\nGroups = {GROUP}\n"
    )
    subprocess.run(["rustc", "--edition=2024", "-O", HERE / "paced.rs", "--out-dir", folder], check=True)


def output(setup: Setup, command: Command) -> str:
    environment = {**os.environ, "OPENSSL_CONF": str(setup.folder / "openssl.cnf")}
    with subprocess.Popen(on_core(LOAD_CORE, command), stdout=PIPE, stderr=PIPE, text=True, env=environment) as client:
        setup.started_clients.put(client)
        printed, errors = client.communicate()
    if client.returncode != 0:
        raise SystemExit(f"error: {command[0]} failed:\n{printed}{errors}")
    return printed


def wrk(
    setup: Setup, seconds: int, *, tls: bool = False, close: bool = False, path: str = "/small/", connections: int = 64
) -> int:
    """Returns the number of requests."""
    url = f"https://127.0.0.1:{setup.tls}" if tls else f"http://127.0.0.1:{setup.plain}"
    options = ["-t1", f"-c{connections}", f"-d{seconds}", "--timeout=20", *["-H", "Connection: close"] * close]
    text = output(setup, ["wrk", *options, "-s", HERE / "keys.lua", url, "--", path])
    requests, failures = map(int, text.splitlines()[-1].split())
    if failures or not requests:
        raise SystemExit(f"error: requests failed:\n{text}")
    return requests


def h2load(setup: Setup, seconds: int) -> int:
    """Returns the number of requests."""
    urls = setup.write("urls", "\n".join(f"https://127.0.0.1:{setup.tls}/small/{key}" for key in range(10000)))
    options = ["-c8", "-m8", f"-D{seconds}", f"--tls13-ciphers={CIPHER}", f"--groups={GROUP}"]
    text = output(setup, ["h2load", *options, "-i", urls])
    counts = re.search(r"(\d+) succeeded, 0 failed, 0 errored, 0 timeout\n.* 0 3xx, 0 4xx, 0 5xx", text)
    if not counts or "protocol: h2" not in text:
        raise SystemExit(f"error: requests failed:\n{text}")
    return int(counts[1])


def paced(setup: Setup, seconds: int, rate: float) -> tuple[float, float]:
    """Returns the 99th percentile and the maximum of the latencies, in milliseconds."""
    text = output(setup, [setup.folder / "paced", f"127.0.0.1:{setup.plain}", str(rate), str(seconds)])
    _, p99, longest = map(int, text.split())
    return p99 / 1000, longest / 1000


def keep_alive(setup: Setup, key: int) -> socket.socket:
    """A connection that has made one request."""
    connection = socket.create_connection(("127.0.0.1", setup.plain), timeout=10)
    exchange(connection, f"GET /small/{key} HTTP/1.1\r\nHost: bench\r\n\r\n".encode(), b"HTTP/1.1 200", b"x" * 64)
    return connection


def websocket(setup: Setup, key: int) -> socket.socket:
    """A tunnel that has carried one message each way."""
    connection = socket.create_connection(("127.0.0.1", setup.plain), timeout=10)
    head = (
        f"GET /small/{key} HTTP/1.1\r\nHost: bench\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
        "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
    )
    exchange(connection, head.encode(), b"HTTP/1.1 101", b"\r\n\r\n")
    exchange(connection, b"\x81\x85\0\0\0\0hello", b"\x81", b"hello")
    return connection


def exchange(connection: socket.socket, request: bytes, start: bytes, end: bytes) -> None:
    connection.sendall(request)
    response = b""
    while not response.endswith(end):
        more = connection.recv(4096)
        response += more
        if not more or not response.startswith(start):
            raise SystemExit(f"error: unexpected response: {response!r}")
