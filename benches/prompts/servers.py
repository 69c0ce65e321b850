"""Modelled servers, which speak real HTTP and answer when the replay's clock says so."""

import asyncio
import re
from collections import OrderedDict
from dataclasses import dataclass

from workloads import Block, Request

PREFILL_TOKENS_A_SECOND = 10_000
DECODE_SECONDS_A_TOKEN = 0.025
ANSWER = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n{}"


class Cache:
    """Drops the least recently used blocks, a prompt's last ones first."""

    def __init__(self, tokens: int) -> None:
        self.room = tokens
        self.blocks: OrderedDict[int, int] = OrderedDict()

    def use(self, blocks: list[Block]) -> int:
        """Returns how many tokens at the start of the prompt were there already."""
        cached = 0
        for name, tokens in blocks:
            if name not in self.blocks:
                break
            cached += tokens
        for name, tokens in reversed(blocks):
            self.room += self.blocks.pop(name, 0) - tokens
            self.blocks[name] = tokens
        while self.room < 0:
            self.room += self.blocks.popitem(last=False)[1]
        return cached


@dataclass
class Outcome:
    cached_tokens: int
    computed_tokens: int
    first_token_at: float
    ends_at: float


class Model:
    """Prefills one prompt at a time, and decodes any number at once."""

    def __init__(self, cache_tokens: int) -> None:
        self.cache = Cache(cache_tokens)
        self.free_at = 0.0

    def serve(self, request: Request) -> Outcome:
        blocks = request.blocks
        cached = self.cache.use(blocks)
        missed = sum(tokens for _, tokens in blocks) - cached
        self.free_at = max(self.free_at, request.seconds) + missed / PREFILL_TOKENS_A_SECOND
        ends_at = self.free_at + request.output_tokens * DECODE_SECONDS_A_TOKEN
        return Outcome(cached, missed + request.output_tokens, self.free_at + DECODE_SECONDS_A_TOKEN, ends_at)


# A server's number, and the connection on which it owes an answer.
Arrival = tuple[int, asyncio.StreamWriter]


async def listen(number: int, port: int, arrivals: asyncio.Queue[Arrival]) -> asyncio.Server:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while True:
                if (await read_message(reader)).startswith(b"POST /v1/"):
                    arrivals.put_nowait((number, writer))
                else:
                    writer.write(ANSWER)
        except (asyncio.IncompleteReadError, asyncio.CancelledError, ConnectionError):
            writer.close()

    return await asyncio.start_server(serve, "127.0.0.1", port)


async def read_message(reader: asyncio.StreamReader) -> bytes:
    """Reads a request or a response of known length, and returns its head."""
    head = await reader.readuntil(b"\r\n\r\n")
    if length := re.search(rb"(?i)\ncontent-length: *(\d+)", head):
        await reader.readexactly(int(length[1]))
    return head


def post(body: bytes, header: str = "Accept: */*") -> bytes:
    head = f"POST /v1/chat/completions HTTP/1.1\r\nHost: bench\r\nContent-Type: application/json\r\n{header}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body
