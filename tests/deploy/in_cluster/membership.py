"""An old and a new balancer have the same members, in a `reject` pool."""

from servers import wait_for
from shop import values

PODS = ["app-0", "app-1", "app-2", "app-3"]
RECORD = "configmaps/ringbolt-members-app"


def but_down(pod):
    return [f"{name} down" if name == pod else name for name in PODS]


def refusing(pod, owners):
    assert pod in owners
    return [503 if owner == pod else owner for owner in owners]


def test_a_pod_that_is_unready_or_absent_keeps_its_keys_until_it_is_scaled_away(shop):
    shop.deploy("statefulsets", 4)
    owners = shop.install(values(on_failure="reject"))
    with shop.keeping("unready", "app-1"):
        shop.members_become(but_down("app-1"))
        shop.replace_a_balancer()
        shop.members_become(but_down("app-1"))
        assert shop.agreed_owners() == refusing("app-1", owners)
        shop.api.delete(RECORD)
    wait_for(lambda: "data" in (shop.api.find(RECORD) or {}))

    with shop.keeping("pending", "app-3"):
        shop.api.delete("pods/app-3")
        wait_for(lambda: "gone_since" in shop.api.get(RECORD)["data"]["pool.app"])
        shop.replace_a_balancer()
        shop.members_become(but_down("app-3"))
        assert shop.agreed_owners() == refusing("app-3", owners)

        shop.scale("statefulsets/app", 3)
        shop.members_become(PODS[:3])
    assert {old for old, new in zip(owners, shop.agreed_owners()) if old != new} == {"app-3"}
    assert set(shop.agreed_owners()) == set(PODS[:3])


def test_a_pod_that_has_never_been_ready_takes_no_keys_though_a_later_one_is_ready(shop):
    shop.deploy("statefulsets", 2, podManagementPolicy="Parallel", ordinals={"start": 1})
    owners = shop.install(values(on_failure="reject"))
    with shop.keeping("unready", "app-3"), shop.keeping("unready", "app-5"):
        with shop.traffic() as answers:
            shop.scale("statefulsets/app", 5)
            shop.members_become(["app-1", "app-2", "app-4"])
            shop.replace_a_balancer()
            shop.members_become(["app-1", "app-2", "app-4"])
        assert {answer for key, answer in answers if answer != owners[key]} == {"app-4"}
    shop.members_become(f"app-{ordinal}" for ordinal in range(1, 6))


def test_the_first_balancers_hold_the_keys_of_an_unready_pod_and_forget_an_absent_one_together(shop):
    shop.deploy("statefulsets", 4)
    settings = values(on_failure="reject", discovery={"kubernetes": {"service": "app"}, "forget_after": "1s"})
    with shop.keeping("unready", "app-1"):
        wait_for(lambda: "app-1" not in shop.ready("app"))
        shop.helm("install", values=settings)
        shop.rolled_out("deployments/ringbolt")
        shop.members_become(but_down("app-1"))
        with shop.keeping("pending", "app-1"):
            shop.api.delete("pods/app-1")
            shop.members_become(["app-0", "app-2", "app-3"])
            assert set(shop.agreed_owners()) == {"app-0", "app-2", "app-3"}
    shop.members_become(PODS)


def test_a_role_for_endpoint_slices_alone_still_works_and_the_log_says_what_is_missing(shop):
    def grant(*verbs):
        rule = {"apiGroups": ["discovery.k8s.io"], "resources": ["endpointslices"], "verbs": verbs}
        shop.api.patch("roles/own", {"rules": [rule]})

    def says(text):
        wait_for(lambda: text in shop.logs("ringbolt"))

    shop.deploy("statefulsets", 4)
    shop.api.create("roles", {"metadata": {"name": "own"}})
    binding = {"roleRef": {"kind": "Role", "name": "own"}, "subjects": [{"kind": "ServiceAccount", "name": "ringbolt"}]}
    shop.api.create("rolebindings", {"metadata": {"name": "own"}, **binding})
    shop.helm("install", values=values(on_failure="reject") | {"rbac": {"create": False}, "replicaCount": 1})
    advice = "grant the balancer's service account the verbs `list` and `watch` on `endpointslices`"
    for verb, granted in [("list", ["list"]), ("watch", ["list", "watch"])]:
        says(f"cannot {verb} EndpointSlices in namespace {shop.api.namespace}: {advice}")
        grant(*granted)
    says("discovery works again")
    says("`get`, `create` and `patch` on the ConfigMap `ringbolt-members-app`, and `get` on `statefulsets`")

    shop.rolled_out("deployments/ringbolt")
    shop.members_become(PODS)
    with shop.keeping("pending", "app-2"):
        shop.api.delete("pods/app-2")
        wait_for(lambda: "app-2" not in str(shop.api.all("endpointslices")))
        shop.members_become(but_down("app-2"))
    shop.members_become(PODS)
    for text in ["members are not shared", "cannot list EndpointSlices", "cannot watch EndpointSlices"]:
        assert shop.logs("ringbolt").count(text) == 1
