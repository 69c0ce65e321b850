"""Real clients through the real binary: `target/debug/ringbolt`, or the one that RINGBOLT names."""

import json
import os
import subprocess
import threading
from pathlib import Path

import pytest

BINARY = os.environ.get("RINGBOLT", Path(__file__).parents[2] / "target/debug/ringbolt")


class Ringbolt:
    """A balancer in front of one backend, with a plain port and a TLS port."""

    def __init__(self, folder, certificate, backend_port, settings):
        identity = {
            "cert": str(certificate),
            "key": str(certificate.with_suffix(".key")),
        }
        pool = {
            "key": [{"header": "X-Key"}],
            "backends": [f"127.0.0.1:{backend_port}"],
            "health_check": False,
            "timeouts": {"connect": "1m"},
        }
        config = {
            "listeners": [
                {"address": "127.0.0.1:0"},
                {"address": "127.0.0.1:0", "tls": {"certificates": [identity]}},
            ],
            "admin": {"address": "127.0.0.1:0"},
            "log": {"format": "json", "access": True},
            "pools": {"app": pool | settings},
        }
        file = folder / "ringbolt.yaml"
        file.write_text(json.dumps(config))
        self.process = subprocess.Popen(
            [BINARY, "run", "-c", file], stderr=subprocess.PIPE, text=True
        )
        self.port, self.tls_port = (
            int(self.logged("listening")["address"].split(":")[1]) for _ in range(2)
        )
        self.logged("ready")

    def logged(self, message):
        """Reads the log up to the next event with this message."""
        watchdog = threading.Timer(60, self.process.kill)
        watchdog.start()
        try:
            for line in self.process.stderr:
                assert line.startswith("{"), line
                if (event := json.loads(line))["message"] == message:
                    return event
            pytest.fail(f"never logged: {message}")
        finally:
            watchdog.cancel()


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """A self-signed RSA certificate for 127.0.0.1, with its key beside it."""
    path = tmp_path_factory.mktemp("tls") / "server.crt"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test"
    extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    files = ["-out", path, "-keyout", path.with_suffix(".key")]
    subprocess.run(
        [*request.split(), *extensions.split(), *files], check=True, capture_output=True
    )
    return path


@pytest.fixture
def balance(tmp_path, certificate):
    """Starts a balancer for a backend's port, with more settings for its pool."""
    started = []

    def start(backend_port, **settings):
        started.append(Ringbolt(tmp_path, certificate, backend_port, settings))
        return started[-1]

    yield start
    for ringbolt in started:
        ringbolt.process.kill()
        assert "panicked" not in ringbolt.process.communicate()[1]
