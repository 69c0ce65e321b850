"""The commands of the rendered pods, run with the real binary."""

import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from chart import MATRIX, PRESETS, documented_values, pool, render
from kubelet import TLS_LISTENER, LocalPod
from servers import PATIENCE, fetch, tls_secret, wait_for

USER = {"X-User-Id": "42"}


def secrets(token="first-token-0123456789"):
    others = {"redis": {"password": "p@ss: #word"}, "cookies": {"secret": "0123456789abcdef" * 2}}
    return {"site-tls": tls_secret(), "ringbolt-admin": {"token": token}, **others}


def serving(backends, **config):
    return {"config": {"pools": {"app": pool(backends=[each.entry for each in backends])}, **config}}


def check(folder, values):
    release = render(values, flags=["--set=checkBeforeUpgrade=true"])
    job = release.one("Job")["spec"]["template"]
    assert yaml.safe_load(job["metadata"]["annotations"]["ringbolt.yaml"]) == release.config
    return LocalPod(folder, release, secrets(), job).run_to_end()


@pytest.mark.parametrize("values", [*MATRIX, *documented_values()], ids=lambda each: getattr(each, "stem", "docs"))
def test_the_rendered_config_passes_ringbolt_check(values, tmp_path):
    done = check(tmp_path, values)
    assert done.returncode == 0, done.stderr


def test_the_upgrade_hook_fails_on_a_misspelt_field(tmp_path):
    done = check(tmp_path, {"config": {"pools": {"app": pool(on_failur="wait")}}})
    assert done.returncode != 0
    assert "on_failure" in done.stderr


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_a_service_and_the_store_are_a_whole_config(preset, tmp_path):
    app = {"preset": preset, "discovery": {"kubernetes": {"service": "app"}}}
    done = check(tmp_path, {"config": {"pools": {"app": app}}, "store": {"enabled": True}})
    assert (done.returncode, done.stderr) == (0, "")


def test_a_new_config_certificate_and_token_reach_a_running_pod(backends, tmp_path):
    def release(backend):
        listeners = [TLS_LISTENER]
        admin = {"token_file": "/etc/ringbolt/secrets/ringbolt-admin/token"}
        return render(
            serving([backend], listeners=listeners, admin=admin) | {"secrets": ["site-tls", "ringbolt-admin"]}
        )

    def answer(secrets):
        try:
            return fetch(pod.ports["https"], headers=USER, trust=secrets["site-tls"]["tls.crt"])
        except ssl.SSLCertVerificationError:
            return None

    def accepts(secrets):
        headers = {"Host": "ringbolt-admin", "Authorization": f"Bearer {secrets['ringbolt-admin']['token']}"}
        return fetch(pod.ports["admin"], "/api/v1/pools", headers)[0] == 200

    old, new = secrets(), secrets("second-token-0123456789")
    before, after = release(backends[0]), release(backends[1])
    assert before.pod == after.pod
    pod = LocalPod(tmp_path, before, old)
    with pod.ready():
        assert (answer(old), accepts(old), accepts(new)) == ((200, "app-0"), True, False)
        pod.update(after, old)
        wait_for(lambda: answer(old) == (200, "app-1"))
        pod.update(after, new)
        wait_for(lambda: answer(new) == (200, "app-1") and accepts(new))
        assert not accepts(old)
        assert "ringbolt_config_restart_required 0" in pod.metrics()


def test_a_stopping_pod_is_unready_but_alive_and_finishes_its_requests(backends, tmp_path):
    values = serving(backends[:1], shutdown={"delay": "0s", "grace": "2m"}) | {"terminationGracePeriodSeconds": 121}
    pod = LocalPod(tmp_path, render(values))
    with ThreadPoolExecutor() as threads, pod.ready() as process:
        assert pod.passes("startupProbe")
        held = threads.submit(fetch, pod.ports["http"], "/hold", USER)
        assert backends[0].holding.wait(PATIENCE)
        process.terminate()
        wait_for(lambda: not pod.passes("readinessProbe"))
        assert pod.passes("livenessProbe")
        backends[0].released.set()
        assert held.result() == (200, "app-0")
        assert process.wait(PATIENCE) == 0


def helm_test(release, pod, **changes):
    (container,) = release.one("Pod")["spec"]["containers"]
    env = {variable["name"]: variable["value"] for variable in container["env"]}
    assert (env["SERVICE_HOST"], env["SERVICE_PORTS"], env["ADMIN"]) == ("ringbolt", "80", "ringbolt-admin:9180")
    env |= {"SERVICE_HOST": "127.0.0.1", "SERVICE_PORTS": str(pod.ports["http"])}
    env |= {"ADMIN": f"127.0.0.1:{pod.ports['admin']}", **changes}
    applets = pod.root / "bin"
    if not applets.exists():
        applets.mkdir()
        subprocess.run(["busybox", "--install", "-s", applets], check=True)
    command = container["command"]
    done = subprocess.run(command, env={"PATH": str(applets), **env}, capture_output=True, text=True, check=False)
    return done.returncode, (done.stdout + done.stderr).splitlines()[-1]


def test_helm_test_passes_on_a_working_release_and_names_each_fault(backends, closed, tmp_path):
    release = render(serving(backends))
    pod = LocalPod(tmp_path, release)
    with pod.ready():
        assert helm_test(release, pod) == (0, "pool app: 3 up")
        assert helm_test(release, pod, SERVICE_PORTS=str(closed)) == (1, f"no connection to 127.0.0.1:{closed}")

        pod.update(render({"config": {"pools": {"app": pool(backends=[f"127.0.0.1:{closed}"])}}}))
        wait_for(lambda: helm_test(release, pod) == (1, "pool app has no backend up"))

        pod.update(render(serving(backends, worker=1)))
        wait_for(lambda: "configuration was refused" in helm_test(release, pod)[1])
