"""Runs a rendered pod's command as a local process, with its volumes as folders and its ports on loopback."""

import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from chart import ROOT
from servers import fetch, free_port, running, wait_for

BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/ringbolt"
TLS = {"cert": "/etc/ringbolt/secrets/site-tls/tls.crt", "key": "/etc/ringbolt/secrets/site-tls/tls.key"}
TLS_LISTENER = {"address": "0.0.0.0:8443", "tls": {"certificates": [TLS]}}


class LocalPod:
    def __init__(self, folder, release, secrets=None, template=None):
        """`secrets` maps each existing Secret's name to its keys. The pod is the Deployment's by default."""
        self.root = Path(tempfile.mkdtemp(dir=folder))
        self.template = template or release.pod
        (self.container,) = self.template["spec"]["containers"]
        self.ports = {port["name"]: free_port() for port in release.container["ports"]}
        self.port_names = {port["containerPort"]: port["name"] for port in release.container["ports"]}
        self.env = {}
        for variable in self.container.get("env", []):
            source = variable.get("valueFrom", {}).get("secretKeyRef")
            self.env[variable["name"]] = secrets[source["name"]][source["key"]] if source else variable["value"]
        self.update(release, secrets)

    def update(self, release, secrets=None):
        """Refreshes every volume."""
        volumes = {volume["name"]: volume for volume in self.template["spec"]["volumes"]}
        for mount in self.container["volumeMounts"]:
            assert "subPath" not in mount, "the kubelet never refreshes these"
            match volumes[mount["name"]]:
                case {"configMap": {"name": name}}:
                    files = release.one("ConfigMap", name)["data"]
                case {"secret": {"secretName": name}}:
                    files = secrets[name]
                case {"downwardAPI": {"items": [item]}}:
                    files = {item["path"]: downward(self.template, item)}
            swap_in(Path(self.localise(mount["mountPath"])), {name: self.localise(files[name]) for name in files})

    def localise(self, text):
        text = text.replace("/etc/ringbolt", f"{self.root}/etc/ringbolt")
        return re.sub(r"0\.0\.0\.0:(\d+)", lambda at: f"127.0.0.1:{self.ports[self.port_names[int(at[1])]]}", text)

    @property
    def command(self):
        return [BINARY, *map(self.localise, self.container["args"])]

    def run_to_end(self):
        return subprocess.run(self.command, env=self.env, capture_output=True, text=True, check=False)

    @contextmanager
    def ready(self):
        with running(self.command, env={"HOME": str(self.root), **self.env}) as process:
            wait_for(lambda: process.poll() is not None or self.passes("readinessProbe"))
            assert process.poll() is None
            yield process

    def passes(self, probe):
        target = self.container[probe]["httpGet"]
        return fetch(self.ports[target["port"]], target["path"])[0] == 200

    def metrics(self):
        return fetch(self.ports["admin"], "/metrics")[1]


def downward(pod, item):
    """The text of one file of a downwardAPI volume."""
    field = item["fieldRef"]["fieldPath"]
    if field == "metadata.name":
        return pod["metadata"].get("name", "generated")
    return pod["metadata"]["annotations"][re.fullmatch(r"metadata\.annotations\['(.*)'\]", field)[1]]


def swap_in(folder, files):
    """Replaces a volume's files at once, as the kubelet does: by moving the link `..data`."""
    folder.mkdir(parents=True, exist_ok=True)
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    for name, text in files.items():
        (version / name).write_text(text)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..data_tmp").symlink_to(version.name)
    (folder / "..data_tmp").rename(folder / "..data")
