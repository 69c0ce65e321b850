"""`train.py BINARY` sends every common kind of request through Ringbolt, on loopback.

The compiler takes what never runs here for rare, and makes it small. So a feature that requests
spend time in needs a line in `load`.
"""

import json
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

POOLS: dict[str, dict[str, object]] = {
    "path": {"key": [{"uri": "path"}]},
    "header": {"key": [{"header": "X-User"}, {"cookie": "user"}], "expose_backend": True},
    "room": {"key": [{"path": "/room/{room}"}], "affinity": True},
    "sticky": {"key": [], "sticky_cookie": True},
    "json": {"key": [{"json": "/id"}]},
    "learn": {"preset": "socket.io"},
    "model": {"preset": "openai"},
}
BARE = ["-H", "User-Agent:", "-H", "Accept:"]
BROWSER = [
    *["-A", "Mozilla/5.0 (X11; Linux x86_64) Chrome/150.0", "-b", "theme=dark; user=7", "-e", "https://example.com/"],
    *["-H", "Accept-Encoding: gzip, br", "-H", "Accept-Language: en", "-H", "Sec-Fetch-Mode: cors"],
]
CLOSE = ["-H", "Connection: close"]


def load(folder: Path, plain: int, secure: int, admin: int) -> None:
    http, https = f"http://127.0.0.1:{plain}", f"https://127.0.0.1:{secure}"
    for base, version in [(http, "--http1.1"), (https, "--http1.1"), (https, "--http2")]:
        curl(f"{base}/path/[1-20000]", version, *BARE)
        curl(f"{base}/header/[1-8000]", version, *BROWSER)
        curl(f"{base}/room/[1-500]/[1-8]", version, *BROWSER)
        curl(f"{base}/path/[1-1000]/stream", version)
        curl(f"{base}/path/[1-100]/large", version)
        curl(f"{base}/path/[1-100]", version, *post(folder, {"file": "x" * (1 << 19)}))
        curl(f"{base}/json/[1-2000]", version, *post(folder, {"text": "hello " * 40, "id": "user-7"}))
        curl(f"{base}/relay/[1-2000]", version, *BROWSER)
    curl(f"{http}/path/[1-8000]", *CLOSE)
    curl(f"{https}/path/[1-1000]", "--http1.1", *CLOSE)
    curl(f"{http}/sticky/[1-3000]", "--cookie", "")
    curl(f"{http}/learn/[1-2000]")
    curl(f"{http}/relay/[1-50]/large")
    curl(f"{http}/relay/[1-1000]", *post(folder, {"id": 7}))
    for text in ["Plain words of prose. ", 'Say "yes",\n', "été 你好 "]:
        turns = [{"role": role, "content": text * 1000} for role in ["system", "user", "assistant", "user"]]
        curl(f"{http}/model/[1-200]/chat/completions", *post(folder, {"model": "m", "messages": turns}))
    curl(f"{http}/model/[1-50]/completions", *post(folder, {"prompt": list(range(20_000))}))
    curl(f"http://127.0.0.1:{admin}/metrics?[1-20]")
    for room in range(50):
        chat(plain, room)


def curl(urls: str, *options: str) -> None:
    quiet = ["--no-progress-meter", "--output", "/dev/null", "--write-out", "%{http_code}\n"]
    command = ["curl", "--disable", "--noproxy", "*", "--insecure", "--parallel", "--max-time", "60", *quiet, *options, urls]
    statuses = set(subprocess.check_output(command, text=True).split())
    if statuses != {"200"}:
        raise SystemExit(f"error: {urls} answered {statuses}")


def post(folder: Path, body: object) -> list[str]:
    (folder / "body").write_text(json.dumps(body))
    return ["-H", "Content-Type: application/json", "-H", "Expect:", "--data-binary", f"@{folder}/body"]


def chat(port: int, room: int) -> None:
    head = f"GET /room/{room} HTTP/1.1\r\nHost: train\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n"
    with socket.create_connection(("127.0.0.1", port), timeout=60) as tunnel:
        for message in [head.encode(), *[b"\x81\x85\0\0\0\0hello"] * 200]:
            tunnel.sendall(message)
            if not tunnel.recv(4096):
                raise SystemExit("error: a WebSocket was closed")


def listed(ports: list[int]) -> list[str]:
    return [f"127.0.0.1:{port}" for port in ports]


def front(ports: list[int], backends: list[int], relay: int) -> object:
    plain, secure, admin = listed(ports)
    pools = {name: {**pool, "backends": listed(backends)} for name, pool in POOLS.items()}
    pools["relay"] = {**POOLS["path"], "protocol": "http2", "backends": listed([relay])}
    return {
        "listeners": [plain, {"address": secure, "tls": {"certificates": [{"cert": "tls.crt", "key": "tls.key"}]}}],
        "admin": {"address": admin},
        "routes": [{"prefix": f"/{name}", "pool": name} for name in pools],
        "pools": pools,
    }


def behind(port: int, backends: list[int]) -> object:
    """A second balancer is the first one's HTTP/2 backend."""
    pools = {"app": {**POOLS["path"], "backends": listed(backends)}}
    return {"listeners": listed([port]), "admin": {"address": "127.0.0.1:0"}, "log": {"access": True}, "pools": pools}


@contextmanager
def running(command: list[str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Ends the program in order, since its counts are written as it exits."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        try:
            deadline = time.monotonic() + 60
            while not is_listening(port):
                if child.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"error: {command[0]} did not start")
                time.sleep(0.05)
            yield child
        finally:
            child.terminate()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def main(binary: str, folder: Path) -> None:
    def run(name: str, config: object) -> list[str]:
        (folder / name).write_text(json.dumps(config))
        return [binary, "run", "-c", str(folder / name)]

    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=train -keyout tls.key -out tls.crt"
    subprocess.run([*request.split(), "-addext", "subjectAltName=DNS:train"], cwd=folder, check=True, capture_output=True)
    plain, secure, admin, relay, *backends = free_ports(12)
    ports = [plain, secure, admin]
    with (
        running([sys.executable, str(Path(__file__).with_name("backend.py")), *map(str, backends)], backends[-1]),
        running(run("behind.yaml", behind(relay, backends)), relay),
        running(run("front.yaml", front(ports, backends[1:], relay)), plain) as balancer,
    ):
        # A backend joins, so that changing a ring is counted too.
        run("front.yaml", front(ports, backends, relay))
        balancer.send_signal(signal.SIGHUP)
        load(folder, *ports)


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(sys.argv[1], Path(name))
