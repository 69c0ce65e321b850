"""The Python SDK's client, with a session id and with none."""

from contextlib import suppress

from anyio.from_thread import start_blocking_portal
from driver import serve
from mcp import Client


def session(client, version):
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(client):
        assert client.protocol_version == version, client.protocol_version
        with suppress(GeneratorExit):
            while True:
                yield portal.call(client.call_tool, "name").content[0].text


serve(
    {
        "http": lambda url: session(Client(f"{url}/mcp", mode="legacy"), "2025-11-25"),
        "no id": lambda url: session(Client(f"{url}/mcp"), "2026-07-28"),
    }
)
