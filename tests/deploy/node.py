"""Plays the scheduler, the kubelet and cluster DNS for one node, since no image can be pulled.

The chart's pods are processes, each with its own network, /etc and /run. Pods of the image `backend` are threads.
"""

import base64
import itertools
import os
import re
import shutil
import subprocess
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from socket import create_connection

from control_plane import HOST, PORT, Api, ApiError
from kubelet import BINARY, downward, swap_in
from servers import Backend

NAME = "node"
BACKEND_PORT = 8000
ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
SANDBOX = f"""
number=$1 address=$2 root=$3 && shift 3
ip link add eth0 type veth peer name pod$number netns $PPID
nsenter --target $PPID --net sh -ec "ip link set pod$number up; ip route add $address dev pod$number src {HOST}"
ip link set lo up && ip link set eth0 up && ip address add $address/32 dev eth0
ip route add default via {HOST} dev eth0 onlink
mount --bind "$root/run" /run && mount --bind "$root/etc" /etc
PATH=$root/bin exec "$@"
"""


class Node:
    def __init__(self, plane, folder):
        self.plane, self.folder = plane, folder
        self.numbers = itertools.count(1)
        self.pods, self.slices = {}, {}
        # Pods, as (namespace, name), that are given no address yet, and that fail their readiness probe.
        self.pending, self.unready = set(), set()
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        Api(plane).create("nodes", {"metadata": {"name": NAME}})
        plane.watch("pods", self.pod_changed)
        plane.watch("endpointslices", self.slice_changed)
        for resource in ["configmaps", "secrets"]:
            plane.watch(resource, self.source_changed)

    def pod_changed(self, _, manifest):
        uid = manifest["metadata"]["uid"]
        if uid not in self.pods:
            kind = BackendPod if manifest["spec"]["containers"][0]["image"] == "backend" else ProcessPod
            self.pods[uid] = kind(self, manifest)
            threading.Thread(target=self.pods[uid].live, daemon=True).start()
        if "deletionTimestamp" in manifest["metadata"]:
            self.pods[uid].deleted.set()

    def slice_changed(self, event, manifest):
        self.slices[manifest["metadata"]["uid"]] = manifest | ({"endpoints": []} if event == "DELETED" else {})
        for pod in self.processes(manifest["metadata"]["namespace"]):
            pod.write_hosts()

    def source_changed(self, _, manifest):
        for pod in self.processes(manifest["metadata"]["namespace"]):
            with suppress(ApiError):
                pod.write_volumes()

    def pods_in(self, namespace):
        return [pod for pod in list(self.pods.values()) if pod.api.namespace == namespace]

    def processes(self, namespace):
        return [pod for pod in self.pods_in(namespace) if isinstance(pod, ProcessPod) and pod.is_running()]

    def endpoints(self, namespace):
        """Each Service's ready addresses, by the names of their pods."""
        services = {}
        for each in list(self.slices.values()):
            if each["metadata"]["namespace"] == namespace:
                ready = [it for it in each["endpoints"] or [] if it["conditions"].get("ready")]
                service = services.setdefault(each["metadata"]["labels"]["kubernetes.io/service-name"], {})
                service |= {it["targetRef"]["name"]: it["addresses"][0] for it in ready}
        return services


class Pod:
    def __init__(self, node, manifest):
        self.node, self.manifest = node, manifest
        self.name, self.api = manifest["metadata"]["name"], Api(node.plane, manifest["metadata"]["namespace"])
        (self.container,) = manifest["spec"]["containers"]
        self.number = next(node.numbers)
        self.address = f"{self.NETWORK}.{self.number // 250}.{self.number % 250 + 1}"
        self.deleted = threading.Event()
        self.reported = None

    def live(self):
        where = (self.api.namespace, self.name)
        while where in self.node.pending:
            if self.deleted.wait(0.05):
                return
        binding = {"metadata": {"name": self.name}, "target": {"name": NAME}}
        self.insist(lambda: self.api.create(f"pods/{self.name}/binding", binding))
        self.insist(self.start)
        is_ready = is_stopping = False
        while self.is_running():
            if self.deleted.is_set() and not is_stopping:
                is_stopping = True
                self.terminate()
            is_ready = is_ready or self.passes_probe()
            self.report("Running", is_ready and where not in self.node.unready)
            time.sleep(0.1)
        self.report("Succeeded" if self.has_succeeded() else "Failed", False)
        self.deleted.wait()
        uid = {"uid": self.manifest["metadata"]["uid"]}
        self.insist(lambda: self.api.delete(f"pods/{self.name}", gracePeriodSeconds=0, preconditions=uid))

    def report(self, phase, is_ready):
        if self.reported != (phase, is_ready):
            self.reported = (phase, is_ready)
            status = {"phase": phase, "podIP": self.address, "podIPs": [{"ip": self.address}]}
            status["conditions"] = [{"type": "Ready", "status": str(is_ready)}]
            change = {"metadata": {"uid": self.manifest["metadata"]["uid"]}, "status": status}
            self.insist(lambda: self.api.patch(f"pods/{self.name}/status", change))

    def insist(self, call):
        """Outlasts an outage, and a volume that is not there yet."""
        while self.node.plane.is_running:
            try:
                return call()
            except ApiError as error:
                if error.status in (409, 422) or (error.status == 404 and self.deleted.is_set()):
                    return None
            except ConnectionError:
                pass
            time.sleep(0.1)
        return None


class BackendPod(Pod):
    NETWORK = "10.1"
    server = None

    def start(self):
        self.server = Backend(self.name, self.address, BACKEND_PORT).__enter__()

    def is_running(self):
        return self.server and not self.server.released.is_set()

    def passes_probe(self):
        return True

    def terminate(self):
        """At once, so the pod usually dies before the balancers hear that it is terminating."""
        self.server.stop()

    def has_succeeded(self):
        return True


class ProcessPod(Pod):
    NETWORK = "10.2"
    process = None

    def __init__(self, node, manifest):
        super().__init__(node, manifest)
        self.root = node.folder / f"{self.name}.{self.number}"
        self.writing = threading.Lock()
        self.mounted = {}

    def start(self):
        for folder in ["bin", "etc", "run"]:
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        env = {"KUBERNETES_SERVICE_HOST": HOST, "KUBERNETES_SERVICE_PORT": str(PORT)}
        for variable in self.container.get("env", []):
            source = variable.get("valueFrom", {}).get("secretKeyRef")
            env[variable["name"]] = self.secret(source["name"])[source["key"]] if source else variable.get("value", "")
        self.write_volumes()
        self.write_hosts()
        image = self.container["image"]
        if "busybox" in image:
            subprocess.run(["busybox", "--install", "-s", self.root / "bin"], check=True)
        elif "valkey" in image:
            (self.root / "bin/valkey-server").symlink_to(shutil.which("valkey-server"))
        words = self.container.get("command", [str(BINARY.resolve())]) + self.container.get("args", [])
        words = [re.sub(r"\$\((\w+)\)", lambda name: env.get(name[1], name[0]), word) for word in words]
        sandbox = ["unshare", "--net", "--mount", "sh", "-ec", SANDBOX, "sh", str(self.number), self.address, self.root]
        with (self.root / "log").open("w") as log:
            env["PATH"] = os.environ["PATH"]
            self.process = subprocess.Popen(sandbox + words, env=env, stdout=log, stderr=log)
        self.write_hosts()

    def secret(self, name):
        return {key: base64.b64decode(text).decode() for key, text in self.api.get(f"secrets/{name}")["data"].items()}

    def write_volumes(self):
        volumes = {volume["name"]: volume for volume in self.manifest["spec"].get("volumes", [])}
        with self.writing:
            for mount in self.container.get("volumeMounts", []):
                path = mount["mountPath"]
                if path == ACCOUNT and path in self.mounted:
                    continue
                if (files := self.files(volumes[mount["name"]])) != self.mounted.get(path):
                    swap_in(self.root / path.removeprefix("/var").lstrip("/"), files)
                    self.mounted[path] = files

    def files(self, volume):
        match volume:
            case {"configMap": {"name": name}}:
                return self.api.get(f"configmaps/{name}")["data"]
            case {"secret": {"secretName": name}}:
                return self.secret(name)
            case {"downwardAPI": {"items": [item]}}:
                return {item["path"]: downward(self.manifest, item)}
            case {"projected": _}:
                token = self.api.token(self.manifest["spec"]["serviceAccountName"])
                return {"token": token, "ca.crt": self.node.plane.certificate, "namespace": self.api.namespace}

    def write_hosts(self):
        """Every Service is as if headless, so its port must be that of its pods."""
        with self.writing:
            services = self.node.endpoints(self.api.namespace)
            lines = [f"{address} {name}\n" for name, pods in services.items() for address in pods.values()]
            (self.root / "etc/hosts.new").write_text("".join(lines))
            (self.root / "etc/hosts.new").rename(self.root / "etc/hosts")

    def is_running(self):
        return self.process and self.process.poll() is None

    def passes_probe(self):
        ports = {port["name"]: port["containerPort"] for port in self.container.get("ports", [])}
        with suppress(OSError, HTTPException):
            match self.container.get("readinessProbe"):
                case {"httpGet": {"path": path, "port": port}}:
                    connection = HTTPConnection(self.address, ports[port], timeout=2)
                    connection.request("GET", path, headers={"Connection": "close"})
                    with connection.getresponse() as response:
                        return response.status == 200
                case {"tcpSocket": {"port": port}}:
                    create_connection((self.address, ports[port]), timeout=2).close()
            return True
        return False

    def terminate(self):
        self.process.terminate()

    def has_succeeded(self):
        return self.process and self.process.returncode == 0

    def log(self):
        return (self.root / "log").read_text()
