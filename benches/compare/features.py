"""What a feature costs: CPU for each request with it, over that without, and the memory of pins.

The two balancers of a pair run at the same time on one core, so that the machine's noise reaches
both alike. Each round starts new processes, since one can be lucky in its memory's layout.
"""

import argparse
import hashlib
import re
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import backends
import clients
import proxies
import report
from processes import Address, Process
from works import metrics

GET = "GET /small/0 HTTP/1.1\r\nHost: bench\r\nX-Key: @\r\n\r\n"
BY_HEADER: Mapping[str, object] = {"key": [{"header": "X-Key"}]}
MILLION = 1_000_000


@dataclass
class Variant:
    binary: Path
    pool: Mapping[str, object]
    # Its @ stands for the key.
    request: str = GET
    keys: int = 10_000
    connections: int = 64
    names: list[str] = field(default_factory=list)


@dataclass
class Balancer:
    variant: Variant
    process: Process
    setup: proxies.Setup

    def load(self, seconds: int, first: int, keys: int, connections: int = 0) -> tuple[int, float]:
        """Returns the number of requests, and their p99 in milliseconds."""
        template = self.setup.folder / "request"
        template.write_bytes(self.variant.request.encode())
        options = ["-t1", f"-c{connections or self.variant.connections}", f"-d{seconds}", "--timeout=20"]
        options += ["-s", str(clients.HERE / "template.lua")]
        arguments = [str(template), str(first), str(keys), *self.variant.names]
        text = clients.output(self.setup, ["wrk", *options, f"http://127.0.0.1:{self.setup.plain}", "--", *arguments])
        requests, failures, p99 = map(int, text.splitlines()[-1].split())
        if failures or not requests:
            raise SystemExit(f"error: requests failed:\n{text}")
        return requests, p99 / 1000

    def cpu_per_request(self, seconds: int, first: int) -> float:
        before = self.process.cpu_seconds()
        requests, _ = self.load(seconds, first, self.variant.keys - first)
        return (self.process.cpu_seconds() - before) / requests

    def pins(self) -> int:
        return sum(map(int, re.findall(r"^ringbolt_backend_pins\S* (\d+)$", metrics(self.setup), re.MULTILINE)))

    def warm_up(self) -> None:
        """With `affinity`, this pins every key."""
        self.load(1, 0, self.variant.keys)
        # What was under way when wrk stopped is asked for again.
        while "affinity" in self.variant.pool and (done := self.pins()) < self.variant.keys:
            first = max(done - 256, 0)
            self.load(1, first, self.variant.keys - first)
            if self.pins() == done:
                return


@contextmanager
def started(variant: Variant, servers: list[Address]) -> Iterator[Balancer]:
    with TemporaryDirectory() as name:
        proxies.make_certificate(Path(name))
        with proxies.started(proxies.ringbolt(variant.binary, variant.pool), Path(name), servers) as (process, setup):
            balancer = Balancer(variant, process, setup)
            balancer.warm_up()
            yield balancer


def pairs(binary: Path, baseline: Path | None, servers: list[Address]) -> dict[str, tuple[str, Variant, Variant]]:
    plain = Variant(binary, BY_HEADER)
    large = replace(plain, request=GET.replace("small", "large"), connections=16)
    hashes = [hashlib.sha256(b"ringbolt-sticky-1" + bytes(8) + f"{host}:{port}".encode()) for host, port in servers]
    cookie = GET.replace("X-Key: ", "Cookie: ringbolt=")
    sticky = Variant(binary, {"key": [], "sticky_cookie": True}, cookie, names=[it.hexdigest()[:32] for it in hashes])
    pinned = {**BY_HEADER, "affinity": {"idle": "1h", "max_keys": 2 * MILLION}}

    def post(size: int) -> tuple[Variant, Variant]:
        body = '{"id":"@","text":"' + "x" * size + '"}'
        head = f"POST /small/0 HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(body) + 6}\r\nX-Key: "
        in_header = replace(plain, request=f"{head}@\r\n\r\n{body.replace('@', '0' * 7)}")
        return in_header, Variant(binary, {"key": [{"json": "/id"}]}, f"{head}0000000\r\n\r\n{body}")

    return {
        "same": ("Nothing, to show the noise", plain, plain),
        **({"baseline": ("This build, over the baseline", replace(plain, binary=baseline), plain)} if baseline else {}),
        **({"large": ("The same with 1 MiB responses", replace(large, binary=baseline), large)} if baseline else {}),
        "cookie": ("A sticky cookie, over a header key", plain, sticky),
        "json": ("A key that starts a small JSON body, over a header key", *post(200)),
        "json-large": ("The same with 256 KiB", *post(256 << 10)),
        "pins": ("A pin, with 10,000 keys in use", plain, Variant(binary, pinned)),
        "pins-million": ("A pin, with a million", replace(plain, keys=MILLION), Variant(binary, pinned, keys=MILLION)),
    }


def compare(without: Variant, having: Variant, servers: list[Address], rounds: int) -> str:
    """A million pins take a minute to make, so those rounds share their processes."""
    ratios: list[float] = []
    repeats = rounds if having.keys == MILLION else 1
    while len(ratios) < rounds:
        with started(without, servers) as one, started(having, servers) as other, ThreadPoolExecutor() as threads:
            for turn in range(repeats):
                # Each starts at other keys, so that no cache keeps a large table's pins warm.
                first = having.keys * turn // repeats // 2
                costs = [threads.submit(it.cpu_per_request, 1, first) for it in [one, other]]
                ratios.append(costs[1].result() / costs[0].result())
            pins, added = other.pins(), other.process.memory_bytes() - one.process.memory_bytes()
    low, high = report.interval(ratios)
    memory = f", and {added / pins:.0f} bytes for each" if pins >= MILLION / 2 else ""
    return f"{median(ratios) - 1:+.1%} ({low - 1:+.1%} to {high - 1:+.1%}){memory}"


def expiry(binary: Path, servers: list[Address]) -> str:
    """The p99 of a light load before 200,000 pins expire, and while they do."""
    variant, idle = Variant(binary, {**BY_HEADER, "affinity": {"idle": "30s"}}, keys=200_000), 30
    began = time.monotonic()
    with started(variant, servers) as balancer:
        filling = round(time.monotonic() - began)
        _, before = balancer.load(max(idle - filling - 2, 1), 0, 100, connections=8)
        held = balancer.pins()
        _, during = balancer.load(filling + 6, 0, 100, connections=8)
        if held < variant.keys * 0.9 or balancer.pins() > variant.keys * 0.1:
            raise SystemExit("error: the pins did not expire when expected; is the machine idle?")
    return f"p99 {before:.1f} ms before 200,000 pins expire, and {during:.1f} ms while they do"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/ringbolt"))
    parser.add_argument("--baseline", type=Path, help="another build of Ringbolt, to measure a change")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--only", nargs="+", choices=[*pairs(Path(), Path(), []), "expiry"])
    options = parser.parse_args()
    with TemporaryDirectory() as name, backends.nginx(Path(name), 10) as servers:
        for word, (title, without, having) in pairs(options.binary, options.baseline, servers).items():
            if word in (options.only or [word]):
                print(f"| {title} | {compare(without, having, servers, options.rounds)} |", flush=True)
        if "expiry" in (options.only or ["expiry"]):
            print(expiry(options.binary, servers))


if __name__ == "__main__":
    main()
