"""Replays prompts as HTTP requests, through real routers, onto modelled servers.

The clock is simulated. A request is sent once every answer that is due before it has come back, so routers see the loads
that they would in real time, however slow this machine is. Times leave out the routers' own delay.
"""

import argparse
import asyncio
import heapq
import json
import random
import statistics
from contextlib import ExitStack
from pathlib import Path

import routers
from processes import free_ports
from servers import ANSWER, Arrival, Cache, Model, Outcome, listen, post, read_message
from workloads import BLOCK_TOKENS, GENERATED, Chats, Request, Workload, trace

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def replay(
    requests: list[Request], ports: list[int], arrivals: asyncio.Queue[Arrival], options: argparse.Namespace
) -> list[tuple[int, Outcome]]:
    """Sends each request to a random router. Returns the server that each reached, and how it fared."""
    models = [Model(options.cache * BLOCK_TOKENS) for _ in range(options.servers)]
    choose = random.Random(options.seed).choice
    idle: dict[int, list[Connection]] = {port: [] for port in ports}
    due: list[tuple[float, int, asyncio.StreamWriter, int, Connection]] = []
    served = []

    async def answer_until(now: float) -> None:
        while due and due[0][0] <= now:
            _, _, server, port, client = heapq.heappop(due)
            server.write(ANSWER)
            if not (head := await read_message(client[0])).startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"a request failed: {head!r}")
            idle[port].append(client)

    for index, request in enumerate(requests):
        async with asyncio.timeout(60):
            await answer_until(request.seconds)
            port = choose(ports)
            while idle[port] and idle[port][-1][0].at_eof():
                idle[port].pop()[1].close()
            client = idle[port].pop() if idle[port] else await asyncio.open_connection("127.0.0.1", port)
            prefix = f"X-Prefix: {options.seed} {request.blocks[:2][-1][0]}"
            client[1].write(post(request.body(options.block_bytes, options.seed), prefix))
            number, server = await arrivals.get()
        outcome = models[number].serve(request)
        served.append((number, outcome))
        heapq.heappush(due, (outcome.ends_at, index, server, port, client))
    await answer_until(float("inf"))
    for connections in idle.values():
        for _, writer in connections:
            writer.close()
    return served


async def compare(workload: Workload, options: argparse.Namespace) -> None:
    requests = sorted(workload.requests, key=lambda request: request.seconds)
    counted = [index for index, it in enumerate(requests) if workload.window[0] <= it.seconds < workload.window[1]]
    pooled_cache = Cache(options.servers * options.cache * BLOCK_TOKENS)
    pooled_hits = [pooled_cache.use(request.blocks) for request in requests]
    pooled = sum(pooled_hits[index] for index in counted)
    tokens = sum(tokens for index in counted for _, tokens in requests[index].blocks)
    print(
        f"| {workload.name}, {len(counted):,} requests | one pooled cache | | {pooled / tokens:.1%} | | | | |",
        flush=True,
    )

    arrivals: asyncio.Queue[Arrival] = asyncio.Queue()
    backends = free_ports(options.servers)
    listeners = [await listen(number, port, arrivals) for number, port in enumerate(backends)]
    for name in options.routers:
        for copies in options.copies:
            stack, ports = ExitStack(), []
            try:
                for _ in range(copies):
                    router = (
                        routers.peer(backends)
                        if name == routers.PEER
                        else routers.ringbolt(options.binary, routers.POOLS[name] | options.pool, backends)
                    )
                    ports.append((await asyncio.to_thread(stack.enter_context, router))[0])
                served = await replay(requests, ports, arrivals, options)
            finally:
                await asyncio.to_thread(stack.close)
            hits = sum(served[index][1].cached_tokens for index in counted)
            work = [0] * options.servers
            for number, outcome in (served[index] for index in counted):
                work[number] += outcome.computed_tokens
            waits = [served[index][1].first_token_at - requests[index].seconds for index in counted]
            print(
                f"| | {name} | {copies} | {hits / tokens:.1%} | {hits / max(pooled, 1):.1%} | {max(work) / statistics.mean(work):.2f} "
                f"| {statistics.mean(waits):.2f} | {statistics.quantiles(waits, n=100)[-1]:.2f} |",
                flush=True,
            )
    for listener in listeners:
        listener.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add, names = parser.add_argument, [*routers.POOLS, routers.PEER]
    add(
        "workloads",
        nargs="*",
        default=list(GENERATED),
        help="paths of Mooncake traces, or names of generated workloads",
    )
    add("--binary", type=Path, default="target/release/ringbolt", help="the build of Ringbolt")
    add("--routers", nargs="+", choices=names, default=names, help="what to compare")
    add("--copies", nargs="+", type=int, default=[1, 8], help="how many of each router share the requests")
    add("--pool", type=json.loads, default={}, help="more settings for Ringbolt's pool, in JSON")
    add("--servers", type=int, default=8, help="how many servers are modelled")
    add("--cache", type=int, default=2000, help="each server's cache, in blocks of 512 tokens")
    add("--block-bytes", type=int, default=400, help="the text that stands for a block; real text is about 2000")
    add("--passes", type=int, default=1, help="how often a trace is replayed, with fresh text")
    add("--rate", type=float, default=2, help="how many generated conversations begin each second")
    add("--seed", type=int, default=1, help="decides the text, the chats and each request's router")
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in GENERATED and not Path(name).is_file()]:
        parser.error(f"{unknown[0]} is neither a file nor one of {', '.join(GENERATED)}")
    print("| Workload | Router | Copies | Hit rate | Of pooled | Busiest / mean | First token, s | Its p99 |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in options.workloads:
        workload = (
            GENERATED[name](Chats(options.seed, options.rate))
            if name in GENERATED
            else trace(Path(name), options.passes)
        )
        asyncio.run(compare(workload, options))


if __name__ == "__main__":
    main()
