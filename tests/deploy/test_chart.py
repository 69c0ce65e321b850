"""What the chart renders."""

import re
import shutil
import subprocess
from base64 import b64decode

import kubernetes_validate
import pytest
import yaml
from chart import CHART, HELMS, MATRIX, PRESETS, ROOT, Refused, pool, render, values
from cloudcoil.models.prometheus_operator import v1 as prometheus_operator

STORE = {"store": {"enabled": True}}
each_values_file = pytest.mark.parametrize("file", MATRIX, ids=lambda file: file.stem)


def selects(selector, labels):
    return selector.items() <= labels.items()


@each_values_file
@pytest.mark.parametrize("helm", HELMS)
def test_lint_is_clean(helm, file):
    subprocess.run([helm, "lint", "--strict", CHART, "--values", file], check=True)


@pytest.mark.parametrize("helm", HELMS)
def test_each_helm_is_the_version_it_is_named_for(helm):
    assert subprocess.check_output([helm, "version", "--short"], text=True).startswith(f"v{helm[-1]}.")


@each_values_file
def test_helm_3_and_4_render_the_same(file):
    assert render(file, helm="helm3").objects == render(file, helm="helm4").objects


@each_values_file
@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_objects_pass_strict_schemas(file, version):
    for each in render(file).objects:
        if each["apiVersion"] == "monitoring.coreos.com/v1":
            # The operator's models drop what they do not know, so an unknown field shows as a difference.
            parsed = getattr(prometheus_operator, each["kind"]).model_validate(each)
            assert parsed.model_dump(mode="json", by_alias=True, exclude_unset=True) == each
        else:
            kubernetes_validate.validate(each, version, strict=True)


def test_defaults_are_two_replicas_and_the_example_pool_that_values_yaml_shows():
    release = render()
    shown = re.findall(r"^  #   (.*)$", (CHART / "values.yaml").read_text(), re.MULTILINE)
    assert release.config["pools"] == yaml.safe_load("\n".join(shown)) == {"app": pool()}
    assert release.one("Deployment")["spec"]["replicas"] == 2


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize("name", ["app", "rooms"])
def test_the_example_pool_leaves_no_trace_in_a_users_pools(helm, name):
    pools = {name: {"key": [{"cookie": "uid"}], "backends": ["127.0.0.1:9001"]}}
    assert render({"config": {"pools": pools}}, helm=helm).config["pools"] == pools


def test_two_flags_name_a_service_and_a_key():
    flags = [
        "--set=config.pools.web.discovery.kubernetes.service=app",
        "--set=config.pools.web.key[0].header=X-User-Id",
    ]
    assert render(flags=flags).config["pools"] == {"web": pool()}


@pytest.mark.parametrize("helm", HELMS)
def test_config_passes_through_unchanged(helm):
    config = yaml.safe_load(values("everything").read_text())["config"]
    config["pools"]["cache"]["key"] = [{"header": "X-Id", "regex": r"^{{ a }}: (\d+) #'\""}]
    config["pools"]["chat"]["affinity"]["max_keys"] = 20_000_000
    rendered = render(values("everything"), {"config": config}, helm=helm)
    limits = {"connections": 10000, **config.get("limits", {})}
    assert rendered.config == {**config, "log": {"format": "json"}, "limits": limits}
    assert "max_keys: 20000000\n" in rendered.one("ConfigMap", "ringbolt")["data"]["ringbolt.yaml"]


def test_roles_grant_only_what_the_pools_of_each_namespace_need():
    release = render(values("everything"))
    rules = [{"apiGroups": ["discovery.k8s.io"], "resources": ["endpointslices"], "verbs": ["list", "watch"]}]
    record = {"apiGroups": [""], "resources": ["configmaps"], "resourceNames": ["ringbolt-members-rooms"]}
    sets = {"apiGroups": ["apps"], "resources": ["statefulsets"], "verbs": ["get"]}
    games = [*rules, record | {"verbs": ["get", "create", "patch"]}, sets]
    roles = {role["metadata"]["namespace"]: role for role in release.all("Role")}
    assert {namespace: role["rules"] for namespace, role in roles.items()} == {"games": games, "shop": rules}
    account = {"kind": "ServiceAccount", "name": release.pod["spec"]["serviceAccountName"], "namespace": "shop"}
    assert release.one("ServiceAccount", account["name"])
    for binding in release.all("RoleBinding"):
        assert binding["roleRef"]["name"] == roles.pop(binding["metadata"]["namespace"])["metadata"]["name"]
        assert binding["subjects"] == [account]
    assert not roles
    assert release.pod["spec"]["automountServiceAccountToken"] is True


def test_without_kubernetes_discovery_there_is_no_role_and_no_token():
    release = render(values("no-api"))
    assert sorted(each["kind"] for each in release.objects) == ["ConfigMap", "Deployment", "Pod", "Service", "Service"]
    assert release.pod["spec"]["automountServiceAccountToken"] is False
    assert release.pod["spec"]["serviceAccountName"] == "existing"


def test_roles_made_elsewhere_still_get_their_token():
    release = render({"rbac": {"create": False}})
    assert release.all("Role") == release.all("RoleBinding") == []
    assert release.pod["spec"]["automountServiceAccountToken"] is True


def test_every_listener_is_on_the_service_and_the_admin_port_is_apart():
    release = render(values("everything"))
    named = {port["name"]: port["containerPort"] for port in release.container["ports"]}

    def ports(service):
        return {port["port"]: named[port["targetPort"]] for port in release.one("Service", service)["spec"]["ports"]}

    assert ports("ringbolt") == {80: 8080, 81: 8081, 443: 8443}
    assert ports("ringbolt-admin") == {9999: 9999}
    assert release.one("Service", "ringbolt-admin")["spec"]["clusterIP"] == "None"


def test_selectors_match_the_balancers_and_not_the_hooks():
    release = render(values("everything"), {"podLabels": {"app.kubernetes.io/component": "mine"}})
    selectors = [service["spec"]["selector"] for service in release.all("Service")] + [
        release.one("Deployment")["spec"]["selector"]["matchLabels"],
        release.one("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        release.one("NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
    ]
    pods = [release.pod, release.one("Pod"), release.one("Job")["spec"]["template"]]
    for selector in selectors:
        assert [selects(selector, pod["metadata"]["labels"]) for pod in pods] == [True, False, False]


def test_the_network_policy_admits_the_named_peers_and_helm_test():
    release = render(values("everything"))
    listeners, admin = release.one("NetworkPolicy")["spec"]["ingress"]
    assert [port["port"] for port in listeners["ports"]] == ["http", "http-8081", "https"]
    assert admin["ports"] == [{"port": "admin"}]
    for rule, peer in [(listeners, "ipBlock"), (admin, "namespaceSelector")]:
        named, own = rule["from"]
        assert list(named) == [peer]
        assert selects(own["podSelector"]["matchLabels"], release.one("Pod")["metadata"]["labels"])


def test_a_network_policy_with_no_peers_opens_the_listeners_only():
    listeners, admin = render({"networkPolicy": {"enabled": True}}).one("NetworkPolicy")["spec"]["ingress"]
    assert "from" not in listeners
    assert [list(peer) for peer in admin["from"]] == [["podSelector"]]


def test_alerts_select_the_job_that_the_service_monitor_makes():
    release = render(values("everything"))
    selector = release.one("ServiceMonitor")["spec"]["selector"]["matchLabels"]
    (scraped,) = [each["metadata"] for each in release.all("Service") if selects(selector, each["metadata"]["labels"])]
    rules = release.one("PrometheusRule")["spec"]["groups"][0]["rules"]
    for rule in rules:
        for matchers in re.findall(r"ringbolt_\w+(\{[^}]*\})?", rule["expr"]):
            assert matchers.startswith(f'{{namespace="shop", job="{scraped["name"]}"')
    shipped = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"][0]["rules"]
    assert {rule["alert"] for rule in shipped} - {rule["alert"] for rule in rules} == {"RingboltKeysMissing"}


def test_every_pod_has_a_read_only_root_and_no_privileges():
    release = render(STORE)
    templates = [each["spec"]["template"] for each in release.all("Deployment") + release.all("Job")]
    for pod in [release.one("Pod"), *templates]:
        assert [container["securityContext"] for container in pod["spec"]["containers"]] == [
            {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": {"drop": ["ALL"]}}
        ]


def test_the_memory_limit_covers_the_manuals_sum():
    release = render()
    reference = (ROOT / "docs/configuration.md").read_text()
    held_bodies = int(re.search(r"`limits.held_bodies` .*Default `(\d+)MiB`", reference)[1])
    process, pins, transfers = 128, 66, release.config["limits"]["connections"] * 400 / 1024
    assert int(release.container["resources"]["limits"]["memory"].removesuffix("Mi")) >= (
        process + held_bodies + pins + transfers
    )


@pytest.mark.parametrize("helm", HELMS)
def test_the_store_goes_to_the_pools_that_have_pins_and_name_no_other(helm):
    ours = {"url": "redis://ringbolt-store:6379", "password_file": "/etc/ringbolt/store/password"}
    cases = [
        ({}, None),
        ({"affinity": True}, {"store": ours}),
        ({"affinity": {"idle": "1m"}}, {"idle": "1m", "store": ours}),
        ({"affinity": {"store": {"timeout": "1s"}}}, {"store": {"timeout": "1s", **ours}}),
        ({"affinity": {"store": "redis://mine"}}, {"store": "redis://mine"}),
        ({"affinity": {"store": {"url": "redis://mine"}}}, {"store": {"url": "redis://mine"}}),
        ({"preset": "mcp", "affinity": False}, False),
        *[({"preset": name}, {"store": ours} if "affinity" in fields else None) for name, fields in PRESETS.items()],
    ]
    pools = {f"pool-{index:02}": pool(**fields) for index, (fields, _) in enumerate(cases)}
    rendered = render(STORE | {"config": {"pools": pools}}, helm=helm).config["pools"]
    assert [each.get("affinity") for each in rendered.values()] == [affinity for _, affinity in cases]


def test_a_preset_that_holds_keys_gets_its_record_of_members():
    pools = {name: {"preset": name, "discovery": {"kubernetes": {"service": name}}} for name in PRESETS}
    rules = render(STORE | {"config": {"pools": pools}}).one("Role")["rules"]
    holding = {name for name, fields in PRESETS.items() if fields.get("on_failure", "next") != "next"}
    assert set(rules[1]["resourceNames"]) == {f"ringbolt-members-{name}" for name in holding}


def test_only_the_balancers_may_reach_the_store_and_its_password_is_in_its_secret_alone():
    release = render(STORE)
    store = release.one("Deployment", "ringbolt-store")["spec"]["template"]
    pods = [store, release.pod, release.one("Pod"), release.one("Job")["spec"]["template"]]

    def selected(selector):
        return [pod for pod in pods if selects(selector, pod["metadata"]["labels"])]

    policy = release.one("NetworkPolicy")["spec"]
    ((peer,),) = [rule["from"] for rule in policy["ingress"]]
    assert selected(peer["podSelector"]["matchLabels"]) == [release.pod]
    assert selected(policy["podSelector"]["matchLabels"]) == [store]
    assert selected(release.one("Service", "ringbolt-store")["spec"]["selector"]) == [store]
    assert selected(release.one("Service", "ringbolt")["spec"]["selector"]) == [release.pod]

    password = release.one("Secret")["data"]["password"]
    assert b64decode(password).decode() not in str(release.objects)
    assert render(STORE).one("Secret")["data"]["password"] != password
    assert not render(values("presets")).all("Secret")


@pytest.mark.parametrize("helm", HELMS)
def test_an_upgrade_that_reuses_the_released_values_renders(helm, tmp_path):
    chart = shutil.copytree(CHART, tmp_path / "chart")
    shutil.copy(values("released"), chart / "values.yaml")
    assert render(values("everything"), helm=helm, chart=chart).pod
    with pytest.raises(Refused, match="use --reset-then-reuse-values"):
        render(STORE, helm=helm, chart=chart)


def test_the_autoscaler_owns_the_replica_count():
    assert "replicas" not in render({"autoscaling": {"enabled": True}}).one("Deployment")["spec"]


def test_the_image_is_named_by_the_crates_version_a_tag_or_a_digest():
    version = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]
    assert render().container["image"] == f"ringbolt:{version}"
    assert render({"image": {"tag": "1.10"}}).container["image"] == "ringbolt:1.10"
    assert render(values("everything")).container["image"].startswith("registry.example.com:5000/ringbolt@sha256:0123")


def test_the_longest_release_name_gives_valid_names():
    for each in render(values("everything"), STORE, name="a" * 53).objects:
        assert len(each["metadata"]["name"]) <= 63


TWO_LISTENERS = [{"address": "0.0.0.0:8080"}, {"address": "0.0.0.0:8443", "tls": {"certificates": []}}]


def pods_are_replaced_by(change):
    before = {"listeners": TWO_LISTENERS}
    return render({"config": before}).pod != render({"config": before | change}).pod


@pytest.mark.parametrize(
    "change",
    [
        {"workers": 4},
        {"reuse_port": True},
        {"log": {"format": "text"}},
        {"admin": {"address": "[::]:9180"}},
        {"listeners": [{"address": "[::]:8080"}, TWO_LISTENERS[1]]},
    ],
    ids=str,
)
def test_a_setting_that_needs_a_restart_replaces_the_pods(change):
    assert pods_are_replaced_by(change)


@pytest.mark.parametrize(
    "change",
    [
        {"pools": {"other": pool(on_failure="wait")}},
        {"log": {"level": "debug", "format": "JSON"}},
        {"shutdown": {"grace": "20s"}},
        {"workers": "auto", "reuse_port": False},
        {"listeners": TWO_LISTENERS[::-1]},
        {"listeners": [TWO_LISTENERS[0] | {"proxy_protocol": True}, TWO_LISTENERS[1]]},
    ],
    ids=str,
)
def test_a_setting_that_reloads_keeps_the_pods(change):
    assert not pods_are_replaced_by(change)


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize(("file", "is_example"), [("default", True), ("statefulset", False)])
def test_notes_give_the_address_and_point_out_the_example(helm, file, is_example, tmp_path):
    # Only `install` prints the notes, and Helm 3 wants a cluster for it. So render them as a template.
    copy = shutil.copytree(CHART, tmp_path / "chart")
    notes = (CHART / "templates/NOTES.txt").read_text()
    template = '{{ define "notes" }}' + notes + '{{ end }}notes: {{ include "notes" . | quote }}'
    (copy / "templates/notes.yaml").write_text(template)
    command = [helm, "template", "edge", copy, "-n", "shop", "-f", values(file), "-s", "templates/notes.yaml"]
    text = yaml.safe_load(subprocess.check_output(command))["notes"]
    assert "http://edge-ringbolt.shop.svc:80\n" in text
    assert ("an example is in use" in text) == is_example


@pytest.mark.parametrize("helm", HELMS)
def test_a_bare_listener_address_opens_the_same_ports(helm):
    def services(listener):
        release = render({"config": {"listeners": [listener]}}, helm=helm)
        return [each for each in release.objects if each["kind"] in ("Service", "Deployment")]

    assert services("0.0.0.0:8081") == services({"address": "0.0.0.0:8081"}) != services("0.0.0.0:8082")
