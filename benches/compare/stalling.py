"""Peers that send without end and read nothing. Run as a script, it is such a backend.

Usage: stalling.py PORT [CERTIFICATE KEY]
"""

import asyncio
import socket
import ssl
import sys
from asyncio import StreamReader, StreamWriter
from collections.abc import Iterable
from contextlib import suppress

PIECE = bytes(16384)
LENGTH = f"Content-Length: {1 << 40}\r\n\r\n".encode()
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
# For requests and responses alike. HAProxy refuses a handshake without its key.
UPGRADE = (
    b"Connection: upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Accept: ICX+Yqv66kxgM0FcWaLWlFLwTAI=\r\n\r\n"
)
DATA, HEADERS, RST_STREAM, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 3, 4, 6, 8
END_STREAM, ACK, END_HEADERS = 1, 1, 4
# asyncio would collect a connection that waits for nothing.
OPEN: set[StreamWriter] = set()


def narrow_socket() -> socket.socket:
    """With Ethernet's segments and small buffers, so that thousands fit in the kernel's memory for TCP."""
    narrow = socket.socket()
    narrow.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16384)
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
    narrow.setblocking(False)
    return narrow


async def flood(writer: StreamWriter) -> None:
    while True:
        writer.write(PIECE)
        await writer.drain()
        await asyncio.sleep(0)


class Http2:
    """Fills every window that it is given, and gives none back."""

    def __init__(self, reader: StreamReader, writer: StreamWriter) -> None:
        self.reader, self.writer = reader, writer
        self.shared = self.initial = 65535
        # For each stream that is sending: its updates, less its data.
        self.credit: dict[int, int] = {}
        self.write(SETTINGS, 0, 0, b"")
        self.write(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))

    def write(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        self.writer.write(len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload)

    def request(self, streams: Iterable[int], uploads: bool) -> None:
        for stream in streams:
            # From HPACK's static table: the method, http and /. Then the authority.
            block = (b"\x83" if uploads else b"\x82") + b"\x86\x84\x01\x05bench"
            self.write(HEADERS, END_HEADERS | END_STREAM * (not uploads), stream, block)
            if uploads:
                self.credit[stream] = 0

    async def run(self, answers: bool) -> None:
        while True:
            head = await self.reader.readexactly(9)
            kind, flags, stream = head[3], head[4], int.from_bytes(head[5:])
            payload = await self.reader.readexactly(int.from_bytes(head[:3]))
            if kind == SETTINGS and not flags & ACK:
                values = {payload[at + 1]: int.from_bytes(payload[at + 2 : at + 6]) for at in range(0, len(payload), 6)}
                self.initial = values.get(4, self.initial)
                self.write(SETTINGS, ACK, 0, b"")
            elif kind == PING and not flags & ACK:
                self.write(PING, ACK, 0, payload)
            elif kind == WINDOW_UPDATE and stream == 0:
                self.shared += int.from_bytes(payload)
            elif kind == WINDOW_UPDATE and stream in self.credit:
                self.credit[stream] += int.from_bytes(payload)
            elif kind == RST_STREAM:
                self.credit.pop(stream, None)
            elif kind == HEADERS and flags & END_STREAM and answers:
                self.write(HEADERS, END_HEADERS, stream, b"\x88")
                self.credit[stream] = 0
            for sending in self.credit.keys() & {stream} if stream else self.credit:
                while (room := min(self.shared, self.initial + self.credit[sending], len(PIECE))) > 0:
                    self.write(DATA, 0, sending, PIECE[:room])
                    self.shared -= room
                    self.credit[sending] -= room


async def serve(reader: StreamReader, writer: StreamWriter) -> None:
    OPEN.add(writer)
    with suppress(OSError, EOFError):
        head = await reader.readuntil(b"\r\n\r\n")
        if PREFACE.startswith(head):
            await reader.readexactly(len(PREFACE) - len(head))
            connection = Http2(reader, writer)
            connection.write(SETTINGS, 0, 0, b"\0\x03" + (256).to_bytes(4))
            await connection.run(answers=True)
        elif head.startswith(b"GET"):
            is_tunnel = b"websocket" in head
            writer.write(b"HTTP/1.1 101 Switching\r\n" + UPGRADE if is_tunnel else b"HTTP/1.1 200 OK\r\n" + LENGTH)
            await flood(writer)
        elif head.startswith(b"POST"):
            await writer.wait_closed()
        else:
            # A probe, without whose answer the backend would count as frozen.
            writer.write(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
    OPEN.remove(writer)
    writer.close()


async def main(port: str, *identity: str) -> None:
    tls = None
    if identity:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(identity[0], identity[1])
        tls.set_alpn_protocols(["h2", "http/1.1"])
    listener = narrow_socket()
    listener.bind(("127.0.0.1", int(port)))
    server = await asyncio.start_server(serve, sock=listener, ssl=tls, backlog=4096, limit=4096)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
