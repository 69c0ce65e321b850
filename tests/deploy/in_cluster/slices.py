"""How EndpointSlices become backends. The tests write the slices, and run the binary outside any pod."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from chart import pool
from control_plane import ADMIN_TOKEN, endpoint, ip
from kubelet import BINARY
from servers import PATIENCE, Backend, fetch, members, running, wait_for
from shop import KEYS, PATIENT, by_key, owners

HTTP = {"http": 8000}
ADDRESSES = (f"10.1.255.{number}" for number in itertools.count(1))


class Balancer:
    def __init__(self, api, folder, stack, fields):
        self.host = next(ADDRESSES)
        self.file, self.log = folder / f"{self.host}.yaml", folder / f"{self.host}.log"
        self.configure(**fields)
        env = {"KUBECONFIG": api.plane.kubeconfig(api.namespace, ADMIN_TOKEN)}
        log = stack.enter_context(self.log.open("w"))
        stack.enter_context(running([BINARY, "run", "-c", self.file], env=env, stdout=log, stderr=log))
        wait_for(lambda: fetch(9180, "/readyz", host=self.host)[0] == 200)

    def configure(self, **fields):
        sockets = {"listeners": [f"{self.host}:8080"], "admin": {"address": f"{self.host}:9180"}}
        self.file.with_suffix(".new").write_text(json.dumps(sockets | {"pools": {"app": pool(**PATIENT | fields)}}))
        self.file.with_suffix(".new").rename(self.file)

    def has(self, *expected):
        wait_for(lambda: members(9180, self.host), equals=set(expected))
        return self

    def says(self, text):
        wait_for(lambda: text in self.log.read_text())


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(api, tmp_path, stack):
    return lambda **fields: Balancer(api, tmp_path, stack, fields)


@pytest.fixture
def pods(plane, stack):
    return [stack.enter_context(Backend(f"app-{index}", next(ADDRESSES), 8000)) for index in range(4)]


def service(name="app", identity="name", **fields):
    return {"kubernetes": {"service": name, **fields}, "identity": identity}


def test_pods_get_the_keys_that_a_written_list_of_their_names_would(api, pods, start):
    discovered = start()
    discovered.says(f"Service {api.namespace}/app has no EndpointSlices")
    assert by_key(discovered.host, 1) == 503
    api.put_slice("main", [endpoint(pod) for pod in pods], HTTP)
    discovered.has("app-0", "app-1", "app-2", "app-3").says("discovery works again")
    assert owners(discovered.host) == owners(start(backends=[pod.entry for pod in pods]).host)


def test_pages_of_slices_are_joined_and_other_services_are_left_out(api, plane, pods, start):
    games = plane.namespace("games")
    for number in range(101):
        api.put_slice(f"empty-{number}", [], HTTP)
    api.put_slice("a-first", [endpoint(pods[0])], HTTP)
    api.put_slice("last", [endpoint(pods[0]), endpoint(pods[1])], HTTP)
    api.put_slice("other", [endpoint(pods[2])], HTTP, service="other")
    api.put_slice("names", [{"addresses": ["app.example.com"]}], HTTP, family="FQDN")
    games.put_slice("main", [endpoint(pods[3])], HTTP)
    balancer = start().has("app-0", "app-1")
    api.delete("endpointslices/last")
    balancer.has("app-0")
    assert balancer.log.read_text().count("backend removed") <= 1
    start(discovery=service(namespace="games")).has("app-3")


def test_a_dual_stack_pod_is_one_backend_that_is_reached_by_either_address(api, pods, start, stack):
    ip("address add fd00::1/128 dev lo nodad")
    sides = {"IPv4": pods[0], "IPv6": stack.enter_context(Backend("v6", "fd00::1", 8000))}
    for family, side in sides.items():
        api.put_slice(family.lower(), [endpoint(pods[0], addresses=[side.host])], HTTP, family=family)
    balancer = start().has("app-0")
    assert by_key(balancer.host, 1) == "app-0"
    pods[0].stop()
    assert by_key(balancer.host, 1) == "v6"


def test_a_named_port_may_have_another_number_on_each_pod(api, start, stack):
    for number in [8001, 8002]:
        pod = stack.enter_context(Backend(f"app-{number}", next(ADDRESSES), number))
        api.put_slice(pod.name, [endpoint(pod)], {"metrics": 9000, "web": number})
    assert set(owners(start(discovery=service(port="web")).has("app-8001", "app-8002").host)) == {
        "app-8001",
        "app-8002",
    }
    start(discovery=service(port=8002)).has("app-8002")
    start().says("needs `port` to be set; its pods' TCP ports are: metrics (9000), web")


def test_a_pod_joins_when_it_is_first_ready_and_is_down_when_it_no_longer_is(api, pods, start):
    def report(is_ready):
        api.put_slice("new", [endpoint(pods[1], conditions={"ready": is_ready}), endpoint(pods[2])], HTTP)

    api.put_slice("main", [endpoint(pods[0])], HTTP)
    balancer = start()
    report(False)
    without = owners(balancer.has("app-0", "app-2").host)
    report(True)
    assert owners(balancer.has("app-0", "app-1", "app-2").host) != without
    report(False)
    assert owners(balancer.has("app-0", "app-1 down", "app-2").host) == without


def test_a_ready_pod_is_not_recorded_until_it_answers(api, pods, start, stack):
    api.put_slice("main", [endpoint(pods[0])], HTTP)
    balancer = start(on_failure="reject").has("app-0")
    pods[1].stop()
    api.put_slice("main", [endpoint(pod) for pod in pods[:3]], HTTP)
    balancer.has("app-0", "app-2")
    start(on_failure="reject").has("app-0", "app-2")
    stack.enter_context(Backend("app-1", pods[1].host, 8000))
    balancer.has("app-0", "app-1", "app-2")


@pytest.mark.parametrize(("on_failure", "heir", "after"), [("next", "app-1", []), ("reject", "app-0", ["app-0 down"])])
def test_a_terminating_pod_finishes_its_requests(api, pods, start, on_failure, heir, after):
    def report(**conditions):
        api.put_slice("first", [endpoint(pods[0], conditions=conditions)], HTTP)

    report(ready=True)
    api.put_slice("second", [endpoint(pods[1])], HTTP)
    balancer = start(on_failure=on_failure).has("app-0", "app-1")
    key = KEYS[owners(balancer.host).index("app-0")]
    with ThreadPoolExecutor() as threads:
        held = threads.submit(fetch, 8080, "/hold", {"X-User-Id": str(key)}, host=balancer.host)
        assert pods[0].holding.wait(PATIENCE)
        report(ready=False, serving=True, terminating=True)
        assert by_key(balancer.has("app-0 draining", "app-1").host, key) == heir
        pods[0].released.set()
        assert held.result() == (200, "app-0")
    report(ready=False, serving=False, terminating=True)
    balancer.has("app-0 down", "app-1")
    api.delete("endpointslices/first")
    api.put_slice("third", [endpoint(pods[2])], HTTP)
    balancer.has(*after, "app-1", "app-2")


def test_replicas_spread_over_the_zones_of_the_endpoints(api, pods, start):
    api.put_slice("main", [endpoint(pod, zone=zone) for pod, zone in zip(pods, "aaab")], HTTP)
    balancer = start(replicas=2).has("app-0", "app-1", "app-2", "app-3")
    for key in KEYS:
        assert "app-3" in fetch(8080, "/replicas", {"X-User-Id": str(key)}, host=balancer.host)[1]


def test_a_reload_that_changes_the_identity_or_the_service_waits_for_no_old_name(api, pods, start):
    api.put_slice("main", [endpoint(pod) for pod in pods[:2]], HTTP)
    api.put_slice("green", [endpoint(pods[2])], HTTP, service="green")
    balancer = start(on_failure="reject").has("app-0", "app-1")
    balancer.configure(on_failure="reject", discovery=service(identity="address"))
    balancer.has(*[f"{pod.host}:8000" for pod in pods[:2]])
    balancer.configure(on_failure="reject", discovery=service("green"))
    balancer.has("app-2")


def test_more_pods_than_the_ring_has_points_for_leave_the_last_ring(api, pods, start):
    api.put_slice("main", [endpoint(pods[0])], HTTP)
    balancer = start(ring={"vnodes": 40000}, health_check=False).has("app-0")
    crowd = [endpoint(pods[1], targetRef={"kind": "Pod", "name": f"crowd-{number}"}) for number in range(500)]
    api.put_slice("crowd", crowd, HTTP)
    balancer.says("cannot build the ring")
    assert 'ringbolt_ring_last_build_successful{pool="app"} 0' in fetch(9180, "/metrics", host=balancer.host)[1]
    assert set(owners(balancer.host)) == {"app-0"}
    api.put_slice("crowd", [endpoint(pods[1])], HTTP)
    balancer.has("app-0", "app-1")
