"""The store that the chart runs."""

import json
from base64 import b64decode
from socket import create_connection

from servers import PATIENCE, fetch, wait_for
from shop import KEYS, values


def test_a_preset_and_a_service_keep_sessions_through_new_balancers_and_a_new_store(shop):
    settings = values(key=None, preset="socket.io", affinity={"store": {"timeout": "10s"}})
    settings["store"] = {"enabled": True}

    def store_is_up():
        for balancer in shop.balancers():
            wait_for(lambda at=balancer: 'ringbolt_store_up{pool="app"} 1' in fetch(9180, "/metrics", host=at)[1])

    def poll(balancer, key):
        status, text = fetch(8080, f"/socket.io/?sid={sessions[key]}", host=balancer)
        return text if status == 200 else status

    shop.deploy("statefulsets", 3)
    shop.install(values())
    # The check runs before this upgrade has made the store's Secret.
    shop.helm("upgrade", values=settings)
    shop.rolled_out("deployments/ringbolt")
    store_is_up()
    password = shop.api.get("secrets/ringbolt-store")["data"]
    store = wait_for(lambda: shop.ready("ringbolt-store"))
    with create_connection((*store.values(), 6379), PATIENCE) as stranger:
        stranger.sendall(b"PING\r\n")
        assert stranger.recv(100).startswith(b"-NOAUTH")

    sessions = [json.loads(fetch(8080, "/handshake", host=shop.balancers()[0])[1])["sid"] for _ in KEYS]
    makers = {(key, session.split(".")[0]) for key, session in enumerate(sessions)}
    with shop.traffic(poll) as answers:
        shop.scale("statefulsets/app", 4)
        shop.helm("upgrade", values=settings | {"podAnnotations": {"replace": "them"}})
        shop.rolled_out("deployments/ringbolt")
    assert set(answers) == makers
    assert shop.api.get("secrets/ringbolt-store")["data"] == password
    assert shop.ready("ringbolt-store") == store

    # The balancers fill a new store from their caches, so that later ones find every session there.
    shop.restart("deployments/ringbolt-store")
    (address,) = shop.ready("ringbolt-store").values()
    login = b64decode(password["password"]).decode()

    def stored_pins():
        with create_connection((address, 6379), PATIENCE) as client, client.makefile() as replies:
            client.sendall(f"AUTH {login}\r\nKEYS ringbolt:app:pin:*\r\n".encode())
            return [replies.readline(), replies.readline()]

    wait_for(stored_pins, equals=["+OK\n", f"*{len(sessions)}\n"])
    shop.replace_a_balancer()
    store_is_up()
    assert {(key, poll(balancer, key)) for balancer in shop.balancers() for key in KEYS} == makers
