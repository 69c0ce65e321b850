"""Rollouts, scaling and outages, under keyed traffic through two balancers."""

from functools import partial

from servers import wait_for
from shop import by_key, values


def test_restarts_of_the_pods_the_balancers_and_the_api_server_fail_no_request_and_move_no_key(shop, plane):
    def each_balancer_says(text):
        wait_for(lambda: all(text in shop.logs(name) for name in shop.ready("ringbolt")))

    shop.deploy("statefulsets", 4)
    owners = shop.install(values(on_failure="wait"))
    pods, balancers = shop.ready("app"), shop.balancers()
    with shop.traffic() as answers:
        shop.restart("statefulsets/app")
        assert set(shop.ready("app").values()).isdisjoint(pods.values())

        # A balancer is replaced at the worst time: while the last pod is away.
        with shop.keeping("pending", "app-3"):
            shop.api.delete("pods/app-3")
            shop.members_become(["app-0", "app-1", "app-2", "app-3 down"])
            shop.replace_a_balancer()
            shop.members_become(["app-0", "app-1", "app-2", "app-3 down"])
        shop.restart("deployments/ringbolt")
        assert set(shop.balancers()).isdisjoint(balancers)

        plane.stop_kubernetes()
        each_balancer_says("discovery failed")
        plane.start_kubernetes()
        each_balancer_says("discovery works again")
        shop.api.delete("pods/app-0")
        shop.rolled_out("statefulsets/app")
    assert set(answers) == set(enumerate(owners))


def test_scaling_moves_only_the_keys_of_the_pods_that_come_and_go(shop):
    shop.deploy("statefulsets", 4)
    owners = shop.install(values(on_failure="wait"))
    with shop.traffic() as answers:
        shop.scale("statefulsets/app", 5)
        shop.members_become(f"app-{ordinal}" for ordinal in range(5))
    assert {answer for key, answer in answers if answer != owners[key]} == {"app-4"}

    owners = shop.agreed_owners()
    with shop.traffic() as answers:
        shop.scale("statefulsets/app", 3)
        shop.members_become(["app-0", "app-1", "app-2"])
    assert {owners[key] for key, answer in answers if answer != owners[key]} == {"app-3", "app-4"}
    assert {answer for _, answer in answers} <= set(owners)


def test_a_statefulsets_restart_fails_no_request_of_a_next_pool_and_every_key_returns(shop):
    shop.deploy("statefulsets", 3)
    owners = shop.install(values(bounded_load=False))
    with shop.traffic() as answers:
        # These pods start at once, and could all be replaced before a busy balancer heard of the first.
        for ordinal in [2, 1, 0]:
            pod, old = f"app-{ordinal}", shop.ready("app")
            change = {"updateStrategy": {"rollingUpdate": {"partition": ordinal}}}
            shop.api.patch(
                "statefulsets/app", {"spec": change | {"template": {"metadata": {"annotations": {"new": ""}}}}}
            )
            wait_for(lambda pod=pod, old=old: shop.ready("app").get(pod) not in (None, old[pod]))
            for balancer in shop.balancers():
                wait_for(partial(by_key, balancer, owners.index(pod)), equals=pod)
    assert {answer for _, answer in answers} == set(owners)
    assert shop.agreed_owners() == owners
    assert not shop.api.find("configmaps/ringbolt-members-app")


def test_a_deployments_rollout_fails_no_request_and_no_key_waits_for_a_pod_that_cannot_return(shop):
    shop.deploy("deployments", 3)
    old = set(shop.install(values(on_failure="wait")))
    with shop.traffic() as answers:
        shop.restart("deployments/app")
        shop.members_become(shop.ready("app"))
    new = set(shop.agreed_owners())
    assert new.isdisjoint(old)
    assert {answer for _, answer in answers} == old | new
