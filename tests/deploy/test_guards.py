"""Values that stop rendering, and their harmless neighbours that do not."""

import pytest
from chart import HELMS, Refused, pool, render


def config(**fields):
    return {"config": fields}


def app(**fields):
    return config(pools={"app": pool(**fields)})


def listeners(*addresses):
    return config(listeners=[{"address": address} for address in addresses])


TOKEN = config(admin={"token_file": "/etc/ringbolt/secrets/admin/token"})
STORE = app(affinity={"store": {"url": "redis://redis", "password": "${PASSWORD}"}})
ELSEWHERE = app(discovery={"kubernetes": {"service": "app", "namespace": "${NAMESPACE:-games}"}})
AUTOSCALED = {"autoscaling": {"enabled": True}}
LOW_PORTS = {"podSecurityContext": {"sysctls": [{"name": "net.ipv4.ip_unprivileged_port_start", "value": "0"}]}}

TRAPS = [
    ({"terminationGracePeriodSeconds": 30}, r"Seconds \(30\) must be longer than config.shutdown.grace \(30s\)"),
    (config(shutdown={"grace": "2min"}), r"Seconds \(35\) must be longer than config.shutdown.grace \(2min\)"),
    (config(shutdown={"grace": "34s 1000ms"}), "killed while they drain"),
    (config(shutdown={"grace": "0.01h"}), "killed while they drain"),
    (config(shutdown={"grace": "${GRACE:-1s}"}), "config.shutdown.grace is .* plain duration"),
    (config(shutdown={"grace": 20}), "config.shutdown.grace is .* plain duration"),
    (config(shutdown={"grace": "5s"}), r"delay \(5s\) must be shorter than config.shutdown.grace \(5s\)"),
    (app(affinity={}), "config.pools.app.affinity has no store, so each of 2 replicas"),
    (app(affinity=True), "has no store"),
    (app(preset="socket.io"), "affinity, from the preset socket.io, has no store.* set store.enabled"),
    (app(sticky_cookie={"secret_file": "/etc/ringbolt/secrets/cookies/secret"}), "add cookies to secrets"),
    ({"store": {"maxMemory": "1Gi"}}, "maxMemory"),
    (app(affinity={"idle": "1m"}) | AUTOSCALED | {"replicaCount": 1}, "each of 10 replicas"),
    (listeners("127.0.0.1:8080"), r"config.listeners\[0\].address .* is on loopback"),
    (config(admin={"address": "[::1]:9180"}), "config.admin.address .* is on loopback"),
    (listeners("0.0.0.0:80"), "below 1024"),
    (listeners("0.0.0.0:${PORT:-8080}"), "must end in a port number"),
    (listeners("0.0.0.0:9180"), "same port as a listener"),
    (listeners(), "listeners"),
    (listeners("0.0.0.0:8080", "0.0.0.0:8081") | {"service": {"ports": {"http": 8081}}}, "the same port"),
    ({"service": {"ports": {"web": 80}}}, "service.ports.web matches no listener; the listeners are http"),
    (TOKEN, "add admin to secrets"),
    (STORE, r"config uses \$\{PASSWORD\}, which env does not set"),
    (app(backends=[{"address": "a:1", "tokens": [-(2**63) + 1]}]), "put it in quotes"),
    (app(backends=[{"address": "a:1", "tokens": [2**127]}]), "put it in quotes"),
    ({"serviceAccount": {"create": False}}, "serviceAccount.name must name"),
    (ELSEWHERE, "cannot tell where to grant access"),
    ({"autoscaling": {"enabled": True, "minReplicas": 11}}, r"minReplicas \(11\) is above .*maxReplicas \(10\)"),
    (AUTOSCALED | {"resources": {"requests": None}}, "resources.requests.cpu"),
    ({"networkPolicy": {"enabled": True}, "serviceMonitor": {"enabled": True}}, "shut Prometheus out"),
    ({"prometheusRule": {"without": ["Ringbolt"]}}, "not an alert"),
    ({"podDisruptionBudget": {"maxUnavailable": 0}}, "maxUnavailable"),
    ({"image": {"repository": "example.com/ringbolt:1.0"}}, "repository"),
    ({"affinity": {"idle": "1m"}}, "idle"),
    ({"replicas": 3}, "replicas"),
]

HARMLESS = [
    {"terminationGracePeriodSeconds": 31},
    config(shutdown={"grace": "34s 999ms"}),
    config(shutdown={"grace": "0s", "delay": "0s"}),
    config(shutdown=None, log=None),
    app(affinity={}) | {"replicaCount": 1},
    app(affinity=False),
    app(preset="sockjs", affinity=False),
    app(preset="socket.io") | {"replicaCount": 1},
    app(key=[{"header": "X-Id", "regex": "$${ID}(.*)"}]),
    listeners("0.0.0.0:80") | LOW_PORTS,
    listeners("0.0.0.0:8080", "[::]:8080"),
    TOKEN | {"secrets": ["admin"]},
    STORE | {"env": [{"name": "PASSWORD", "value": "x"}]},
    STORE | {"envFrom": [{"secretRef": {"name": "redis"}}]},
    app(backends=[{"address": "a:1", "tokens": [str(2**127), 2**52]}]),
    ELSEWHERE | {"rbac": {"create": False}},
]


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize(("values", "message"), TRAPS)
def test_a_trap_is_refused_by_name(helm, values, message):
    with pytest.raises(Refused, match=message):
        render(values, helm=helm)


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize("values", HARMLESS)
def test_a_harmless_neighbour_renders(helm, values):
    assert render(values, helm=helm).one("Deployment")
