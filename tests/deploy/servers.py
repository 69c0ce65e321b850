"""Servers that stand around the balancer, and ways to talk to them."""

import json
import re
import socket
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPSConnection
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from uuid import uuid4

PATIENCE = 60


def wait_for(condition, equals=None, patience=PATIENCE, pause=0.05):
    """Returns the first true result, or the first that `equals` a value. A connection error counts as neither."""
    deadline = time.monotonic() + patience
    while True:
        try:
            result = condition()
            if result if equals is None else result == equals:
                return result
        except ConnectionError as error:
            result = error
        assert time.monotonic() < deadline, f"the last result was {result!r}, not {equals or 'true'}"
        time.sleep(pause)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def fetch(port, path="/", headers=None, method="GET", body=None, trust=None, host="127.0.0.1"):
    """Returns the status and the text. `trust` is a certificate, and turns TLS on."""
    if trust:
        context = ssl.create_default_context(cadata=trust)
        connection = HTTPSConnection(host, port, timeout=PATIENCE, context=context)
    else:
        connection = HTTPConnection(host, port, timeout=PATIENCE)
    try:
        connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def members(port, host):
    """Each member's name, followed by ` down` or ` draining` unless it is simply up."""
    metrics = fetch(port, "/metrics", host=host)[1]

    def flags(name):
        return dict(re.findall(rf'^ringbolt_backend_{name}{{.*backend="(.*?)".*}} (\d)$', metrics, re.MULTILINE))

    draining = {name: " draining" for name, flag in flags("draining").items() if flag == "1"}
    return {name + (draining.get(name, "") if up == "1" else " down") for name, up in flags("up").items()}


def tls_secret(days=90, address="127.0.0.1"):
    """The keys of a TLS Secret, with a new self-signed certificate."""
    command = (
        f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -days {days}"
        f" -subj /CN=test -addext subjectAltName=IP:{address} -addext basicConstraints=critical,CA:FALSE"
    )
    pem = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
    start = pem.index("-----BEGIN CERTIFICATE")
    return {"tls.key": pem[:start], "tls.crt": pem[start:]}


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Backend(ThreadingTCPServer):
    """Answers with its name, from a thread, for the length of a `with` block."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, name, host="127.0.0.1", port=0):
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), Handler)
        self.name, self.host, self.port = name, host, self.server_address[1]
        self.holding, self.released = threading.Event(), threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        self.released.set()
        self.shutdown()
        self.server_close()

    @property
    def entry(self):
        return {"name": self.name, "address": f"{self.host}:{self.port}"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        text = self.server.name
        match self.path.rsplit("/", 1)[1]:
            case "cut":
                return
            case "hold":
                self.server.holding.set()
                self.server.released.wait(PATIENCE)
            case "handshake":
                text = json.dumps({"sid": f"{text}.{uuid4().hex}"})
            case "replicas":
                text = self.headers["Ringbolt-Replicas"]
        self.send_response(200)
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass
