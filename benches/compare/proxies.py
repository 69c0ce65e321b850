"""Each proxy's configuration: a consistent hash of the path, and kept-alive backends."""

import json
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from queue import SimpleQueue

from backends import NGINX_TEMP_PATHS
from processes import (
    LOAD_CORE,
    PROXY_CORE,
    Address,
    Command,
    Process,
    answers,
    free_ports,
    running,
)


@dataclass
class Setup:
    folder: Path
    backends: list[Address]
    plain: int
    tls: int
    admin: int
    # Gives HAProxy and nginx the settings that their manuals offer for large bodies.
    bulk: bool
    workers: int
    started_clients: SimpleQueue[subprocess.Popen[str]] = field(default_factory=SimpleQueue)

    def write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text + "\n")
        return self.folder / name


Proxy = Callable[[Setup], Command]


@contextmanager
def started(
    proxy: Proxy, folder: Path, backends: list[Address], bulk: bool = False, workers: int = 1
) -> Iterator[tuple[Process, Setup]]:
    plain, tls, admin = free_ports(3)
    setup = Setup(folder, backends, plain, tls, admin, bulk, workers)
    address, cores = ("127.0.0.1", setup.plain), PROXY_CORE if workers == 1 else f"{PROXY_CORE},{LOAD_CORE}"
    with running(cores, proxy(setup), folder / "proxy.log", lambda: answers(address)) as process:
        yield process, setup


def under_callgrind(proxy: Proxy) -> Proxy:
    options = ["--tool=callgrind", "--instr-atstart=no"]
    return lambda setup: ["valgrind", *options, f"--callgrind-out-file={setup.folder}/callgrind", *proxy(setup)]


def under_strace(proxy: Proxy) -> Proxy:
    """callgrind can count system calls too, but it makes one of each look at the clock."""
    return lambda setup: ["strace", "--daemonize", "--follow-forks", "--output", setup.folder / "calls", *proxy(setup)]


def make_certificate(folder: Path) -> None:
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench"
    files = "-addext subjectAltName=DNS:bench -addext basicConstraints=CA:FALSE -keyout tls.crt.key -out tls.crt"
    subprocess.run(f"{request} {files}".split(), cwd=folder, check=True, capture_output=True)


def ringbolt(binary: Path, pool: Mapping[str, object] | None = None) -> Proxy:
    def command(setup: Setup) -> Command:
        tls = {"certificates": [{"cert": "tls.crt", "key": "tls.crt.key"}]}
        backends = [f"{host}:{port}" for host, port in setup.backends]
        config = {
            "workers": setup.workers,
            "listeners": [{"address": f"127.0.0.1:{setup.plain}"}, {"address": f"127.0.0.1:{setup.tls}", "tls": tls}],
            "admin": {"address": f"127.0.0.1:{setup.admin}"},
            "pools": {"app": {"key": [{"uri": "path"}], "backends": backends, **(pool or {})}},
        }
        return [binary, "run", "-c", setup.write("ringbolt.yaml", json.dumps(config))]

    return command


def haproxy(setup: Setup) -> Command:
    servers = "\n".join(f"server s{index} {host}:{port} check" for index, (host, port) in enumerate(setup.backends))
    config = f"""
        global
            nbthread {setup.workers}
            maxconn 12000
            no strict-limits
            tune.h2.max-concurrent-streams 256
        defaults
            mode http
            timeout connect 2s
            timeout client 10m
            timeout server 10m
            option forwardfor
            {"option splice-response" * setup.bulk}
        listen app
            bind 127.0.0.1:{setup.plain}
            bind 127.0.0.1:{setup.tls} ssl crt {setup.folder}/tls.crt alpn h2,http/1.1
            balance uri path-only
            hash-type consistent
            http-reuse always
            {servers}"""
    return ["haproxy", "-db", "-f", setup.write("haproxy.cfg", config)]


def nginx(setup: Setup, program: str = "nginx") -> Command:
    is_alone = setup.workers == 1
    listening = "backlog=4096" if is_alone else "backlog=4096 reuseport"
    config = f"""
        daemon off; master_process {"off" if is_alone else "on"}; worker_processes {setup.workers};
        user nobody nogroup; pid proxy.pid; error_log stderr;
        events {{ worker_connections 24000; }}
        http {{
            access_log off; keepalive_requests 1000000000; {NGINX_TEMP_PATHS}
            map $http_upgrade $upgrading {{ default upgrade; "" ""; }}
            upstream app {{
                hash $uri consistent;
                {" ".join(f"server {host}:{port};" for host, port in setup.backends)}
                keepalive {max(256, 4 * len(setup.backends))}; keepalive_requests 1000000000;
            }}
            server {{
                listen 127.0.0.1:{setup.plain} {listening};
                listen 127.0.0.1:{setup.tls} {listening} ssl http2;
                ssl_protocols TLSv1.3; ssl_certificate tls.crt; ssl_certificate_key tls.crt.key;
                proxy_http_version 1.1;
                proxy_set_header Host $host;
                proxy_set_header Upgrade $http_upgrade;
                proxy_set_header Connection $upgrading;
                proxy_set_header X-Forwarded-For $remote_addr;
                send_timeout 10m; client_body_timeout 10m; proxy_send_timeout 10m; proxy_read_timeout 10m;
                proxy_max_temp_file_size 0;
                proxy_request_buffering off; client_max_body_size 0; http2_max_concurrent_streams 256;
                {"proxy_buffers 8 64k;" * setup.bulk}
                location / {{ proxy_pass http://app; }}
            }}
        }}"""
    return [program, "-e", "stderr", "-p", setup.folder, "-c", setup.write("nginx.conf", config)]


def envoy(setup: Setup) -> Command:
    def typed(name: str, kind: str, **fields: object) -> object:
        return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **fields}}

    def at(host: str, port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": host, "port_value": port}}}

    route = {"match": {"prefix": "/"}, "route": {"cluster": "app", "hash_policy": [{"header": {"header_name": ":path"}}]}}
    http = typed(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="app",
        generate_request_id=False,
        use_remote_address=True,
        upgrade_configs=[{"upgrade_type": "websocket"}],
        route_config={"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": [route]}]},
        http_filters=[typed("router", "filters.http.router.v3.Router", dynamic_stats=False)],
    )
    certificate = {
        "certificate_chain": {"filename": f"{setup.folder}/tls.crt"},
        "private_key": {"filename": f"{setup.folder}/tls.crt.key"},
    }
    tls = typed(
        "tls",
        "transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context={"alpn_protocols": ["h2", "http/1.1"], "tls_certificates": [certificate]},
    )
    listeners = [
        {**at("127.0.0.1", setup.plain), "filter_chains": [{"filters": [http]}]},
        {**at("127.0.0.1", setup.tls), "filter_chains": [{"filters": [http], "transport_socket": tls}]},
    ]
    endpoints = [{"endpoint": at(*address)} for address in setup.backends]
    cluster = {
        "name": "app",
        "lb_policy": "RING_HASH",
        "ring_hash_lb_config": {"minimum_ring_size": 100 * len(endpoints)},
        "circuit_breakers": {"thresholds": [{"max_connections": 100000, "max_requests": 100000}]},
        "load_assignment": {"cluster_name": "app", "endpoints": [{"lb_endpoints": endpoints}]},
    }
    config = json.dumps({"static_resources": {"listeners": listeners, "clusters": [cluster]}})
    file = setup.write("envoy.json", config)
    return ["envoy", "-c", file, "--concurrency", str(setup.workers), "--disable-hot-restart"]
