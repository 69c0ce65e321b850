"""Starting the routers that are compared."""

import json
import sys
import tempfile
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from processes import PROXY_CORE, Process, free_ports, running

POOLS: dict[str, dict[str, object]] = {
    "ringbolt": {"preset": "openai"},
    "least-loaded": {},
    # The replay's client names the first 1,024 tokens in this header.
    "fixed-prefix": {"key": [{"header": "X-Prefix"}]},
}
PEER = "sglang-router"


@contextmanager
def ringbolt(binary: Path, pool: Mapping[str, object], backends: list[int]) -> Iterator[tuple[int, Process]]:
    port, admin = free_ports(2)
    members = [{"name": f"model-{index}", "address": f"127.0.0.1:{it}"} for index, it in enumerate(backends)]
    config = {
        "workers": 1,
        "listeners": [f"127.0.0.1:{port}"],
        "admin": {"address": f"127.0.0.1:{admin}"},
        "shutdown": {"delay": "0s"},
        "pools": {"app": {"backends": members, "health_check": False, "timeouts": {"connect": "1m"}, **pool}},
    }
    with tempfile.TemporaryDirectory() as folder:
        file, log = Path(folder, "ringbolt.yaml"), Path(folder, "log")
        file.write_text(json.dumps(config))
        with running(PROXY_CORE, [binary, "run", "-c", file], log, lambda: " ready" in log.read_text()) as process:
            yield port, process


@contextmanager
def peer(backends: list[int]) -> Iterator[tuple[int, Process]]:
    """SGLang's router with its defaults, among them the cache-aware policy."""
    port, metrics = free_ports(2)
    command = [sys.executable, "-m", "sglang_router.launch_router", "--policy", "cache_aware", "--log-level", "warn"]
    command += [
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--prometheus-host",
        "127.0.0.1",
        "--prometheus-port",
        str(metrics),
    ]
    command += ["--worker-urls", *(f"http://127.0.0.1:{it}" for it in backends)]

    def has_all_workers() -> bool:
        workers = (get_json(port, "/workers") or {}).get("workers", [])
        return sum(worker["is_healthy"] for worker in workers) == len(backends)

    with (
        tempfile.TemporaryDirectory() as folder,
        running(PROXY_CORE, command, Path(folder, "log"), has_all_workers) as process,
    ):
        yield port, process


def get_json(port: int, path: str) -> Any:
    """None unless it is there."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}", timeout=5
        ) as reply:
            return json.load(reply)
    except OSError:
        return None
