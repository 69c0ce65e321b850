"""A namespace with an application and the chart, as its owner and its clients see it."""

import json
import random
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from chart import CHART, Refused, pool
from node import BACKEND_PORT, ProcessPod
from servers import PATIENCE, fetch, members, wait_for

KEYS = range(60)
# A busy machine must not pass for a fault.
PATIENT = {"health_check": {"interval": "500ms", "timeout": "10s"}, "timeouts": {"connect": "10s", "wait": "55s"}}
RESTRICTED = {
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "runAsNonRoot": True,
    "seccompProfile": {"type": "RuntimeDefault"},
}


def values(**fields):
    """Values for one pool in front of the Service `app`. A field that is None is left out."""
    settings = {name: value for name, value in pool(**PATIENT | fields).items() if value is not None}
    return {"config": {"workers": 1, "pools": {"app": settings}}, "service": {"ports": {"http": 8080}}}


def by_key(balancer, key):
    """The backend that answers, or else the status."""
    status, text = fetch(8080, headers={"X-User-Id": str(key)}, host=balancer)
    return text if status == 200 else status


def owners(balancer):
    return [by_key(balancer, key) for key in KEYS]


class Shop:
    def __init__(self, api, node):
        self.api, self.node = api, node

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for resource in ["deployments", "statefulsets"]:
            self.api.delete(resource, propagationPolicy="Background")
        for pod in self.node.pods_in(self.api.namespace):
            if isinstance(pod, ProcessPod) and pod.process:
                pod.process.kill()
                print(f"--- {pod.name}\n{pod.log()}")

    def deploy(self, resource, replicas, **spec):
        """Makes the workload and the Service `app`."""
        labels = {"app": "app"}
        container = {"name": "app", "image": "backend", "securityContext": RESTRICTED}
        pod = {"containers": [container], "automountServiceAccountToken": False}
        spec |= {"replicas": replicas, "selector": {"matchLabels": labels}}
        spec["template"] = {"metadata": {"labels": labels}, "spec": pod}
        self.api.create(resource, {"metadata": {"name": "app"}, "spec": spec})
        service = {"selector": labels, "ports": [{"port": 80, "targetPort": BACKEND_PORT}]}
        self.api.create("services", {"metadata": {"name": "app"}, "spec": service})
        wait_for(lambda: len(self.ready("app")) == replicas)

    def helm(self, verb, *flags, values=None, helm="helm4"):
        command = [helm, verb, "ringbolt", "--namespace", self.api.namespace, f"--timeout={PATIENCE}s", *flags]
        command += ["--kubeconfig", self.api.plane.admin]
        if verb in ("install", "upgrade"):
            command += [CHART, "--values", "-"]
        done = subprocess.run(command, input=json.dumps(values or {}), capture_output=True, text=True, check=False)
        if done.returncode:
            raise Refused(done.stdout + done.stderr)

    def install(self, values, helm="helm4"):
        """Returns the keys' owners, once every balancer has every pod of `app`."""
        self.helm("install", values=values, helm=helm)
        self.rolled_out("deployments/ringbolt")
        self.members_become(self.ready("app"))
        return owners(self.balancers()[0])

    def ready(self, service):
        return self.node.endpoints(self.api.namespace).get(service, {})

    def balancers(self):
        return list(self.ready("ringbolt").values())

    def logs(self, prefix):
        pods = [pod for pod in self.node.pods_in(self.api.namespace) if pod.name.startswith(prefix)]
        return "".join(pod.log() for pod in pods if pod.process)

    def scale(self, workload, replicas):
        self.api.patch(f"{workload}/scale", {"spec": {"replicas": replicas}})

    def restart(self, workload):
        annotations = {"kubectl.kubernetes.io/restartedAt": str(time.time())}
        self.api.patch(workload, {"spec": {"template": {"metadata": {"annotations": annotations}}}})
        self.rolled_out(workload)

    def rolled_out(self, workload):
        """Waits until the workload keeps only new pods, all ready, and its Service has just those."""

        def is_done():
            it = self.api.get(workload)
            replicas, labels = it["spec"]["replicas"], it["spec"]["selector"]["matchLabels"].items()
            counts = {it["status"].get(count) for count in ["replicas", "updatedReplicas", "readyReplicas"]}
            if counts != {replicas} or it["status"]["observedGeneration"] != it["metadata"]["generation"]:
                return False
            every = [pod["metadata"] for pod in self.api.all("pods").values()]
            pods = {pod["name"] for pod in every if labels <= pod["labels"].items() and "deletionTimestamp" not in pod}
            return len(pods) == replicas and pods == set(self.ready(it["metadata"]["name"]))

        wait_for(is_done, pause=0.2)

    def replace_a_balancer(self):
        """Leaves one balancer that has seen what has happened so far, and one that has not."""
        before = self.ready("ringbolt")
        newest = max(before, key=lambda name: [int(part) for part in before[name].split(".")])
        self.api.delete(f"pods/{newest}")
        wait_for(lambda: newest not in (now := self.ready("ringbolt")) and len(now) == len(before))

    @contextmanager
    def keeping(self, state, pod):
        """Keeps a pod `pending` or `unready`."""
        getattr(self.node, state).add((self.api.namespace, pod))
        yield
        getattr(self.node, state).remove((self.api.namespace, pod))

    def members_become(self, expected):
        expected, balancers = set(expected), self.balancers()
        assert balancers
        for balancer in balancers:
            wait_for(partial(members, 9180, balancer), equals=expected)

    def agreed_owners(self):
        first, *others = map(owners, self.balancers())
        assert others
        assert all(other == first for other in others)
        return first

    @contextmanager
    def traffic(self, ask=by_key):
        """Asks for the keys in turn through the ready balancers, and counts each pair of a key and its answer."""
        answers, is_over = [], threading.Event()

        def client(keys):
            for key in list(keys) * 1000:
                if is_over.wait(0.02):
                    return
                answers.append((key, ask(random.choice(self.balancers()), key)))
            raise AssertionError("the traffic never ended")

        def tries_every_key():
            start = len(answers)
            wait_for(lambda: any(each.done() for each in clients) or {key for key, _ in answers[start:]} == set(KEYS))

        counts = Counter()
        with ThreadPoolExecutor(4) as threads:
            clients = [threads.submit(client, KEYS[index::4]) for index in range(4)]
            try:
                tries_every_key()
                yield counts
                tries_every_key()
            finally:
                is_over.set()
        for each in clients:
            each.result()
        counts.update(answers)
        failed = sum(isinstance(answer, int) for _, answer in answers)
        print(f"{len(answers)} requests, {failed} failed; {len(counts) - len(KEYS)} further owners")
