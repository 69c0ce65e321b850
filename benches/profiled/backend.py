"""`backend.py PORT...` answers by the last part of the path, and echoes on any WebSocket."""

import asyncio
import re
import sys
import uuid


def response(head: bytes) -> bytes:
    start = b"HTTP/1.1 200 OK\r\nServer: app\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Type: application/json\r\n"
    body = b'{"sid":"%s"}' % uuid.uuid4().hex.encode()
    if b"/stream " in head:
        return start + b"Transfer-Encoding: chunked\r\n\r\n" + b"%x\r\n%s\r\n" % (len(body), body) * 20 + b"0\r\n\r\n"
    if b"/large " in head:
        body = bytes(1 << 20)
    if b"mozilla" in head.lower():
        start += b"Cache-Control: no-store\r\nX-Request-Id: 1\r\nVary: Origin\r\nConnection: keep-alive\r\n"
    return start + b"Content-Length: %d\r\n\r\n" % len(body) + body


async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        while b"websocket" not in (head := await reader.readuntil(b"\r\n\r\n")):
            if length := re.search(rb"(?i)content-length: (\d+)", head):
                await reader.readexactly(int(length[1]))
            writer.write(response(head))
            await writer.drain()
        writer.write(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        while data := await reader.read(4096):
            writer.write(data)
    except (asyncio.IncompleteReadError, ConnectionError):
        pass
    finally:
        writer.close()


async def serve(ports: list[str]) -> None:
    servers = [await asyncio.start_server(answer, "127.0.0.1", int(port)) for port in ports]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1:]))
