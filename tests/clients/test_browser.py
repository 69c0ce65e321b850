"""Chromium, which opens a WebSocket on a page's HTTP/2 connection if it may."""

import json
import os
import queue
import signal
import subprocess
import threading
import time

from websockets.sync.server import serve

PAGE = """<script>
const socket = new WebSocket(`wss://${location.host}/room`, "chat");
socket.onmessage = ({ data }) => socket.send(`${socket.protocol} ${data}`);
</script>"""


def page(socket, request):
    if request.path == "/room":
        return None
    response = socket.respond(200, PAGE)
    del response.headers["Content-Type"]
    response.headers["Content-Type"] = "text/html"
    return response


def test_a_websocket_over_http2(balance, tmp_path, capfd):
    message, replies = "héllo" * 100_000, queue.Queue()

    def greet(socket):
        socket.send(message)
        replies.put(socket.recv(60))

    with serve(
        greet, "127.0.0.1", 0, process_request=page, subprotocols=["chat"]
    ) as server:
        threading.Thread(target=server.serve_forever).start()
        ringbolt = balance(server.socket.getsockname()[1])
        browser = subprocess.Popen(
            [
                "chromium",
                "--headless",
                "--no-sandbox",
                "--no-proxy-server",
                "--ignore-certificate-errors",
                "--remote-debugging-port=0",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                f"--user-data-dir={tmp_path}/profile",
                f"https://127.0.0.1:{ringbolt.tls_port}/",
            ],
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            assert replies.get(timeout=60) == f"chat {message}"
            log, deadline = "", time.monotonic() + 60
            while '"/room"' not in log and time.monotonic() < deadline:
                time.sleep(0.05)
                log += capfd.readouterr().out
        finally:
            os.killpg(browser.pid, signal.SIGKILL)
            browser.wait()
    (entry,) = (json.loads(line) for line in log.splitlines() if '"/room"' in line)
    assert (entry["method"], entry["status"]) == ("CONNECT", 101)
    assert not entry.get("error")
