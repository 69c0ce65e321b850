"""Helm's commands, under the `restricted` Pod Security level."""

import pytest
from chart import HELMS, Refused
from servers import fetch, wait_for
from shop import values

KINDS = (
    "configmaps deployments networkpolicies poddisruptionbudgets rolebindings roles secrets serviceaccounts services"
)


def objects(api):
    return {f"{kind}/{name}" for kind in KINDS.split() for name in api.all(kind)}


@pytest.mark.parametrize("helm", HELMS)
def test_install_upgrade_rollback_and_uninstall(shop, helm):
    shop.deploy("statefulsets", 3)
    before = objects(shop.api)
    owners = shop.install(values(on_failure="wait"), helm)
    assert set(owners) == {"app-0", "app-1", "app-2"}
    balancers = shop.ready("ringbolt")

    def keyless_requests_get(status):
        wait_for(lambda: [fetch(8080, host=each)[0] for each in balancers.values()], equals=[status] * 2)

    with shop.traffic() as answers:
        shop.helm("test", helm=helm)
        assert shop.logs("ringbolt-test") == "pool app: 3 up\n"

        with pytest.raises(Refused, match="pre-upgrade"):
            shop.helm("upgrade", values=values(on_failur="wait"), helm=helm)
        assert "on_failure" in shop.logs("ringbolt-check")
        assert "on_failur:" not in shop.api.get("configmaps/ringbolt")["data"]["ringbolt.yaml"]

        shop.helm("upgrade", values=values(on_failure="wait", on_missing_key="reject"), helm=helm)
        keyless_requests_get(400)
        shop.helm("rollback", "1", helm=helm)
        keyless_requests_get(200)
    assert set(answers) == set(enumerate(owners))
    assert shop.ready("ringbolt") == balancers

    shop.helm("uninstall", helm=helm)
    assert objects(shop.api) - before == {"configmaps/ringbolt-members-app"}
    shop.api.delete("services/app")
    wait_for(lambda: objects(shop.api) - before, equals=set())
