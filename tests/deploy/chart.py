"""Renders the chart and reads the result."""

import re
import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm"
HELMS = ["helm3", "helm4"]
PRESETS = {file.stem: yaml.safe_load(file.read_text()) for file in (ROOT / "src/config/presets").glob("*.yaml")}
MATRIX = sorted((Path(__file__).parent / "values").glob("*.yaml"))


class Refused(Exception):
    """Helm did not render. The text is its message."""


class StrictLoader(yaml.SafeLoader):
    """Refuses a repeated key, as the API server does."""

    def construct_mapping(self, node, deep=False):
        keys = [key.value for key, _ in node.value]
        assert len(keys) == len(set(keys)), f"a repeated key in {keys}"
        return super().construct_mapping(node, deep)


class Release:
    def __init__(self, objects):
        self.objects = objects

    def all(self, kind):
        return [each for each in self.objects if each["kind"] == kind]

    def one(self, kind, name=None):
        (found,) = [each for each in self.all(kind) if name in (None, each["metadata"]["name"])]
        return found

    @property
    def pod(self):
        return self.one("Deployment", "ringbolt")["spec"]["template"]

    @property
    def container(self):
        return self.pod["spec"]["containers"][0]

    @property
    def config(self):
        return yaml.safe_load(self.one("ConfigMap", "ringbolt")["data"]["ringbolt.yaml"])


def render(*layers, helm="helm4", name="ringbolt", flags=(), chart=CHART):
    """Each layer is a values file. The last may be a dict instead."""
    command = [helm, "template", name, chart, "--namespace", "shop", *flags]
    text = ""
    for layer in layers:
        if isinstance(layer, dict):
            text, layer = yaml.safe_dump(layer), "-"
        command += ["--values", layer]
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise Refused(done.stderr)
    return Release([each for each in yaml.load_all(done.stdout, StrictLoader) if each])


def values(name):
    return Path(__file__).parent / "values" / f"{name}.yaml"


def pool(**fields):
    """A pool that finds its backends through the Service `app`, unless given others."""
    members = {} if "backends" in fields else {"discovery": {"kubernetes": {"service": "app"}}}
    return {"key": [{"header": "X-User-Id"}], **members, **fields}


def documented_values():
    """Every YAML block of the chart's manual."""
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.DOTALL)
    assert blocks
    return [yaml.safe_load(block) for block in blocks]
