"""The Python SDK's server: Streamable HTTP at /mcp, and the older transport under /old."""

import os

import uvicorn
from mcp.server import MCPServer

server = MCPServer("test")


@server.tool()
def name() -> str:
    return os.environ["NAME"]


app = server.streamable_http_app()
app.mount("/old", server.sse_app())
uvicorn.run(app, port=int(os.environ["PORT"]), log_level="warning")
