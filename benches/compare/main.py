"""Measures Ringbolt beside HAProxy, nginx and Envoy, on loopback. It needs two idle cores."""

import argparse
import os
import resource
import shutil
import sys
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import backends
import clients
import proxies
import report
from processes import LOAD_CORE, Address
from works import CPU, RATE, WORKS, Reading, Saturating, Trial, Work

PEERS: dict[str, proxies.Proxy] = {
    "HAProxy": proxies.haproxy,
    "nginx": proxies.nginx,
    "nginx 1.31": partial(proxies.nginx, program="nginx-1.31"),
    "Envoy": proxies.envoy,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/compare/run", description=__doc__)
    parser.add_argument("--works", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--seconds", type=int, default=1, help="of each proxy's measurement in a round")
    parser.add_argument("--binary", type=Path, default=Path("target/release/ringbolt"))
    parser.add_argument("--profiled", type=Path, help="what benches/profiled/build made")
    parser.add_argument("--baseline", type=Path, help="another build of Ringbolt, to measure a change")
    parser.add_argument("--out", type=Path, default=Path("target/compare"), help="where the tables and chart go")
    options = parser.parse_args()

    os.sched_setaffinity(0, {LOAD_CORE})
    _, descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))
    with TemporaryDirectory() as name:
        folder = Path(name, "setup")
        folder.mkdir()
        proxies.make_certificate(folder)
        clients.prepare(folder)
        with backends.nginx(Path(name), 1000) as many, backends.slow(Path(name)) as slow:
            results = measure(options, folder, {"few": many[:10], "many": many, "slow": slow})

    options.out.mkdir(parents=True, exist_ok=True)
    tables = report.tables(results, higher_is_better=RATE)
    (options.out / "tables.md").write_text(tables)
    if CPU in results:
        (options.out / "performance.svg").write_text(report.chart(CPU, results[CPU]))
    print(tables)


def measure(options: argparse.Namespace, folder: Path, pools: dict[str, list[Address]]) -> report.Results:
    builds = {"Ringbolt": options.binary, "Profiled": options.profiled, "Baseline": options.baseline}
    ours = {name: proxies.ringbolt(binary) for name, binary in builds.items() if binary}
    everyone = ours | {peer: PEERS[peer] for peer in options.peers}
    results: report.Results = defaultdict(lambda: defaultdict(dict))
    paced = {WORKS[name].backends for name in options.works if name.startswith(("latency", "changing"))}
    half_loads = {pool: find_half_load(everyone, folder, pools[pool]) for pool in paced}
    for turn in range(options.rounds):
        for work in (WORKS[name] for name in options.works if turn < 2 or not WORKS[name].steady):
            half_load = half_loads.get(work.backends, 0)
            entrants = list((ours if work.ringbolt_only else everyone).items())
            # Each round starts with another proxy, so that a drifting machine favours none.
            entrants = [entrants[(turn + index) % len(entrants)] for index in range(len(entrants))]
            for group in [entrants] if isinstance(work.measure, Saturating) else [[entrant] for entrant in entrants]:
                readings = read(work, [proxy for _, proxy in group], folder, pools, options.seconds, half_load)
                for (name, _), reading in zip(group, readings, strict=True):
                    for measure, value in reading.items():
                        results[measure][work.title].setdefault(name, []).append(value)
                    shown = "; ".join(f"{measure}: {value:,.2f}" for measure, value in reading.items())
                    print(f"[{turn + 1}/{options.rounds}] {work.title}, {name}. {shown}", file=sys.stderr)
    return results


def read(
    work: Work, group: list[proxies.Proxy], folder: Path, pools: dict[str, list[Address]], seconds: int, half_load: float
) -> list[Reading]:
    """Starts each proxy afresh, and measures it."""
    with ExitStack() as stack:
        trials = []
        for proxy in group:
            own = shutil.copytree(folder, stack.enter_context(TemporaryDirectory()), dirs_exist_ok=True)
            command = work.wrap(proxy) if work.wrap else proxy
            running = proxies.started(command, Path(own), pools[work.backends], work.bulk, work.workers)
            trials.append(Trial(proxy, *stack.enter_context(running), seconds, half_load))
        if isinstance(work.measure, Saturating):
            return work.measure.read(trials)
        return [work.measure(trial) for trial in trials]


def find_half_load(everyone: dict[str, proxies.Proxy], folder: Path, pool: list[Address]) -> float:
    """Half of what the slower of HAProxy and nginx can serve. Every proxy is given this same rate."""
    rates = []
    for name in [rival for rival in report.RIVALS if rival in everyone] or ["Ringbolt"]:
        with proxies.started(everyone[name], folder, pool) as (_, setup):
            rates.append(median(clients.wrk(setup, 1) for _ in range(3)))
    print(f"half load with {len(pool):,} backends is {min(rates) / 2:,.0f} requests a second", file=sys.stderr)
    return min(rates) / 2


if __name__ == "__main__":
    main()
