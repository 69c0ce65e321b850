"""Requests to replay: from a Mooncake trace, or generated from a seed."""

import gzip
import hashlib
import itertools
import json
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

BLOCK_TOKENS = 512

# An id, which stands for all of the prompt up to the block's end, and a number of tokens.
Block = tuple[int, int]


@dataclass
class Request:
    seconds: float
    messages: list[list[Block]]
    output_tokens: int

    @property
    def blocks(self) -> list[Block]:
        return [block for message in self.messages for block in message]

    def body(self, block_bytes: int, seed: int) -> bytes:
        roles = itertools.chain(["system"] if self.messages[1:] else [], itertools.cycle(["user", "assistant"]))
        messages = [
            {"role": role, "content": "".join(text(block, block_bytes, seed) for block in message)}
            for role, message in zip(roles, self.messages, strict=False)
        ]
        return json.dumps({"messages": messages, "model": "model"}).encode()


@dataclass
class Workload:
    name: str
    requests: list[Request]
    # The seconds between which requests count.
    window: tuple[float, float] = (0, math.inf)


@lru_cache(maxsize=1 << 16)
def text(block: Block, block_bytes: int, seed: int) -> str:
    name, tokens = block
    return hashlib.shake_128(b"%d %d" % (seed, name)).hexdigest(math.ceil(block_bytes * tokens / BLOCK_TOKENS / 2))


def trace(path: Path, passes: int) -> Workload:
    """Each pass has fresh text. A trace does not say where messages end, so a prompt is one message."""
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        lines = [json.loads(line) for line in file]
    length = lines[-1]["timestamp"] / 1000 + 1
    requests = []
    for number, line in itertools.product(range(passes), lines):
        blocks = [
            (name * passes + number, min(BLOCK_TOKENS, max(1, line["input_length"] - index * BLOCK_TOKENS)))
            for index, name in enumerate(line["hash_ids"])
        ]
        requests.append(Request(number * length + line["timestamp"] / 1000, [blocks], line["output_length"]))
    return Workload(path.name.split(".")[0], requests)


class Chats:
    """`rate` conversations begin each second. Each has 2 to 10 turns, about 25 seconds apart."""

    def __init__(self, seed: int, rate: float) -> None:
        self.rate = rate
        self.random = random.Random(seed)
        self.names = itertools.count()

    def message(self, tokens: int) -> list[Block]:
        return [(next(self.names), min(BLOCK_TOKENS, left)) for left in range(tokens, 0, -BLOCK_TOKENS)]

    def between(self, start: float, end: float, weights: list[float], system: int, turn: int) -> list[Request]:
        """Under new system prompts of `system` tokens, with turns of about `turn` tokens."""
        prompts = [self.message(system) for _ in weights]
        requests = []
        for now in self.arrivals(start, end, self.rate):
            messages = self.random.choices(prompts, weights)
            for _ in range(self.random.randint(2, 10)):
                asked, answered = (self.random.randint(turn // 4, turn * 3 // 4) for _ in range(2))
                messages = [*messages, self.message(asked)]
                requests.append(Request(now, messages, answered))
                messages = [*messages, self.message(answered)]
                now += 10 + self.random.expovariate(1 / 15)
        return [request for request in requests if request.seconds < end]

    def arrivals(self, now: float, end: float, rate: float) -> Iterator[float]:
        while (now := now + self.random.expovariate(rate)) < end:
            yield now


def chats(source: Chats) -> Workload:
    return Workload("chats", source.between(0, 900, [1 / rank for rank in range(1, 25)], 4000, 600))


def one_prompt(source: Chats) -> Workload:
    return Workload("one-prompt", source.between(0, 600, [18, 1, 1], 8000, 120))


def new_prompts(source: Chats) -> Workload:
    """Every system prompt changes at once. Only the two minutes that begin a minute later count."""
    before, after = (source.between(start, end, [4, 2, 1, 1], 4000, 600) for start, end in [(0, 420), (420, 600)])
    return Workload("new-prompts", before + after, (480, 600))


def hot_key(source: Chats) -> Workload:
    """One and the same request, with 24 open on average."""
    prompt = [source.message(4000), source.message(100)]
    return Workload("hot-key", [Request(now, prompt, 240) for now in source.arrivals(0, 300, 4)])


GENERATED: dict[str, Callable[[Chats], Workload]] = {
    "chats": chats,
    "one-prompt": one_prompt,
    "new-prompts": new_prompts,
    "hot-key": hot_key,
}
