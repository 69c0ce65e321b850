"""Two balancers on the chart's config, with all that they need and a Prometheus that scrapes them."""

import json
import socket
from contextlib import ExitStack
from urllib.parse import urlencode

import yaml
from chart import pool, render
from kubelet import TLS_LISTENER, LocalPod
from servers import Backend, fetch, free_port, running, tls_secret, wait_for


class Fleet:
    """Runs for the length of a `with` block, which starts once Prometheus has seen traffic."""

    def __init__(self, folder):
        self.folder = folder
        self.store_port, self.prometheus_port = free_port(), free_port()

    def __enter__(self):
        with ExitStack() as stack:
            redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.store_port), "--save", ""]
            self.store = stack.enter_context(running(redis, cwd=self.folder))
            self.backends = [stack.enter_context(Backend(f"app-{index}")) for index in range(3)]
            release = self.release()
            self.pods = []
            for _ in range(2):
                pod = LocalPod(self.folder, release, {"site-tls": tls_secret()})
                stack.enter_context(pod.ready())
                self.pods.append(pod)
            stack.enter_context(self.prometheus(release))
            wait_for(lambda: fetch(self.prometheus_port, "/-/ready")[0] == 200)
            wait_for(self.has_seen_traffic)
            self.started = stack.pop_all()
        return self

    def __exit__(self, *_):
        self.started.close()

    def release(self, vnodes=128, **settings):
        ring, store = {"vnodes": vnodes}, f"redis://127.0.0.1:{self.store_port}"
        # A host name has to be resolved, which gives the metrics of discovery.
        backends = [{"name": each.name, "address": f"localhost:{each.port}"} for each in self.backends]
        app = pool(backends=backends, ring=ring)
        config = {
            "workers": 1,
            "listeners": [{"address": "0.0.0.0:8080"}, TLS_LISTENER],
            "routes": [{"prefix": "/rooms", "pool": "rooms"}, {"prefix": "/app", "pool": "app"}],
            "pools": {"app": app, "rooms": app | {"affinity": {"store": store}}},
        }
        return render({"config": config | settings, "secrets": ["site-tls"], "prometheusRule": {"enabled": True}})

    def prometheus(self, release):
        """Labels the series as the operator would for the chart's ServiceMonitor."""
        admins = [f"127.0.0.1:{pod.ports['admin']}" for pod in self.pods]
        targets = {"targets": admins, "labels": {"namespace": "shop"}}
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [{"job_name": "ringbolt-admin", "static_configs": [targets]}],
        }
        (self.folder / "rules.yaml").write_text(yaml.safe_dump(release.one("PrometheusRule")["spec"]))
        (self.folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
        return running(
            ["prometheus", *flags, f"--web.listen-address=127.0.0.1:{self.prometheus_port}"], cwd=self.folder
        )

    def has_seen_traffic(self):
        self.send_traffic()
        return len(self.query("count by (instance) (rate(ringbolt_requests_total[5m]) > 0)")) == len(self.pods)

    def send_traffic(self):
        for pod in self.pods:
            for key in range(15):
                for path in ["/app", "/rooms"]:
                    fetch(pod.ports["http"], path, {"X-User-Id": str(key)})

    def send_faulty_traffic(self):
        """A request that its backends drop, some with no key, and plain text on the TLS port."""
        for pod in self.pods:
            fetch(pod.ports["http"], "/app/cut", {"X-User-Id": "1"})
            for _ in range(20):
                fetch(pod.ports["http"], "/app")
            with socket.create_connection(("127.0.0.1", pod.ports["https"])) as connection:
                connection.sendall(b"GET / HTTP/1.1\r\n\r\n")

    def ask(self, path, **parameters):
        status, text = fetch(self.prometheus_port, f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def query(self, expression):
        return self.ask("query", query=expression)["result"]

    def rules(self):
        return self.ask("rules")["groups"][0]["rules"]
