"""The image under the chart's Deployment. tests/deploy/image builds it and then runs this file."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml
from chart import pool, render
from control_plane import HOST, PORT, ControlPlane, endpoint
from kubelet import TLS_LISTENER
from servers import PATIENCE, Backend, fetch, tls_secret, wait_for

TOKEN = "admin-token-0123456789"
VALUES = {
    "image": {"repository": "localhost/ringbolt", "tag": "test", "pullPolicy": "Never"},
    "replicaCount": 1,
    "secrets": ["site-tls", "ringbolt-admin"],
    "config": {
        "listeners": [{"address": "0.0.0.0:8080"}, TLS_LISTENER],
        "admin": {"token_file": "/etc/ringbolt/secrets/ringbolt-admin/token"},
        "pools": {"app": pool()},
    },
}


def podman(*arguments):
    return subprocess.check_output(["podman", *arguments], text=True)


@pytest.fixture
def api(tmp_path):
    with ControlPlane(tmp_path) as plane:
        yield plane.namespace("shop")


@pytest.fixture
def backends(api):
    with ExitStack() as stack:
        pods = [stack.enter_context(Backend(f"app-{index}", f"10.1.0.{index + 1}", 8000)) for index in range(3)]
        api.put_slice("app", [endpoint(pod) for pod in pods], {"http": 8000})
        yield pods


def for_podman(release, api, secrets):
    """The release's objects, with what a cluster would add and without what podman cannot do."""
    spec, container = release.pod["spec"], release.container
    spec["hostNetwork"] = True
    for kind in ["ServiceAccount", "Role", "RoleBinding"]:
        api.create(f"{kind.lower()}s", release.one(kind))
    account = {"token": api.token("ringbolt"), "ca.crt": api.plane.certificate, "namespace": "shop"}
    secrets = secrets | {"account": account}
    spec["volumes"].append({"name": "account", "secret": {"secretName": "account"}})
    container["volumeMounts"].append({"name": "account", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount"})
    container["env"] = [
        {"name": "KUBERNETES_SERVICE_HOST", "value": HOST},
        {"name": "KUBERNETES_SERVICE_PORT", "value": str(PORT)},
    ]

    # The pod shares the test's network, so no port is published and the test asks /readyz itself.
    for field in ["ports", "startupProbe", "readinessProbe", "livenessProbe"]:
        del container[field]
    # podman 4.3 crashes on a Secret volume, so their files travel in ConfigMaps.
    objects = [release.one("ConfigMap"), release.one("Deployment")]
    for volume in spec["volumes"]:
        if "secret" in volume:
            name = volume.pop("secret")["secretName"]
            volume["configMap"] = {"name": name}
            objects.append({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": secrets[name]})
    return objects


@contextmanager
def played(objects, folder):
    manifest = folder / "release.yaml"
    manifest.write_text(yaml.safe_dump_all(objects))
    try:
        lines = podman("kube", "play", "--replace", manifest).splitlines()
        started = lines[lines.index("Container:") + 1]
        try:
            yield started
        finally:
            print(podman("logs", started))
    finally:
        podman("kube", "down", manifest)
        podman("volume", "rm", *[each["metadata"]["name"] for each in objects if each["kind"] == "ConfigMap"])


def test_the_deployment_discovers_routes_and_drains_under_its_security_context(api, backends, tmp_path):
    release = render(VALUES)
    certificate = tls_secret()
    secrets = {"site-tls": certificate, "ringbolt-admin": {"token": TOKEN}}
    with played(for_podman(release, api, secrets), tmp_path) as container:
        wait_for(lambda: fetch(9180, "/readyz")[0] == 200)

        process = Path("/proc") / podman("inspect", "--format", "{{.State.Pid}}", container).strip()
        status = dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines())
        assert status["Uid"].split() == status["Gid"].split() == ["65532"] * 4
        assert (int(status["CapBnd"], 16), status["NoNewPrivs"], status["Seccomp"]) == (0, "1", "2")
        mounts = [line.split() for line in (process / "mounts").read_text().splitlines()]
        assert [options.split(",")[0] for _, point, _, options, *_ in mounts if point == "/"] == ["ro"]

        owners = set()
        for key in range(60):
            user = {"X-User-Id": str(key)}
            lookup = fetch(9180, f"/api/v1/pools/app/lookup?key={key}", {"Authorization": f"Bearer {TOKEN}"})
            owner = json.loads(lookup[1])["backend"]
            assert fetch(8080, headers=user) == fetch(8443, headers=user, trust=certificate["tls.crt"]) == (200, owner)
            owners.add(owner)
        assert owners == {each.name for each in backends}

        token_file = VALUES["config"]["admin"]["token_file"]
        for command, is_owner in [(["drain", "--wait"], False), (["resume"], True)]:
            podman("exec", container, "ringbolt", *command, owner, "--token-file", token_file)
            assert (fetch(8080, headers=user) == (200, owner)) == is_owner

        with ThreadPoolExecutor() as threads:
            held = threads.submit(fetch, 8080, "/hold", user)
            (holder,) = [each for each in backends if each.name == owner]
            assert holder.holding.wait(PATIENCE)
            stopped = threads.submit(podman, "stop", "--time", "35", container)
            wait_for(lambda: fetch(9180, "/readyz")[0] == 503)
            holder.released.set()
            assert held.result() == (200, owner)
            stopped.result()
        assert podman("inspect", "--format", "{{.State.ExitCode}}", container).strip() == "0"


def test_the_image_itself_is_not_root():
    assert (
        podman("image", "inspect", "--format", "{{.Config.User}}", "localhost/ringbolt:test").strip() == "65532:65532"
    )
