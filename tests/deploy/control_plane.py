"""A real etcd, API server and controller manager, in a network namespace that has nothing else."""

import json
import socket
import ssl
import subprocess
import threading
import time
from contextlib import closing, suppress
from http.client import HTTPException, HTTPSConnection

from servers import PATIENCE, tls_secret, wait_for

HOST, PORT = "10.0.0.1", 6443
ADMIN_TOKEN = "admin-token"
CONTROLLERS = (
    "deployment,replicaset,statefulset,job,endpointslice,garbagecollector,serviceaccount,root-ca-cert-publisher"
)
GROUPS = {
    "deployments": "apps",
    "statefulsets": "apps",
    "jobs": "batch",
    "endpointslices": "discovery.k8s.io",
    "networkpolicies": "networking.k8s.io",
    "poddisruptionbudgets": "policy",
    "roles": "rbac.authorization.k8s.io",
    "rolebindings": "rbac.authorization.k8s.io",
}


class ApiError(Exception):
    def __init__(self, status, text):
        super().__init__(f"{status}: {text}")
        self.status = status


class ControlPlane:
    """Runs for the length of a `with` block. Any address in 10.1.0.0/16 can then be bound, as a pod's."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = {}
        self.local = threading.local()
        self.is_running = True

    def __enter__(self):
        interfaces = [name for _, name in socket.if_nameindex()]
        addresses = subprocess.check_output(["ip", "-oneline", "address"], text=True)
        assert not addresses, f"needs a new network namespace, but {interfaces} are set up: run tests/deploy/cluster"
        ip("link set lo up", f"address add {HOST}/32 dev lo", "route add local 10.1.0.0/16 dev lo")

        secret = tls_secret(address=HOST)
        self.certificate = secret["tls.crt"]
        self.context = ssl.create_default_context(cadata=self.certificate)
        for name, text in (secret | {"tokens.csv": f"{ADMIN_TOKEN},admin,admin,system:masters\n"}).items():
            (self.folder / name).write_text(text)
        self.admin = self.kubeconfig("default", ADMIN_TOKEN)
        self.start("etcd", "--unsafe-no-fsync --heartbeat-interval=10 --election-timeout=100")
        self.start_kubernetes()
        return self

    def __exit__(self, *_):
        self.is_running = False
        for name in list(self.processes):
            self.stop(name)

    def start(self, name, flags):
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen([name, *flags.split()], cwd=self.folder, stdout=log, stderr=log)

    def stop(self, name):
        with self.processes.pop(name) as process:
            process.kill()

    def stop_kubernetes(self):
        """The controllers go with the API server, as they would on losing their lease."""
        self.stop("kube-apiserver")
        self.stop("kube-controller-manager")

    def start_kubernetes(self):
        self.start(
            "kube-apiserver",
            f"--etcd-servers=http://127.0.0.1:2379 --bind-address={HOST} --advertise-address={HOST}"
            " --tls-cert-file=tls.crt --tls-private-key-file=tls.key --token-auth-file=tokens.csv"
            " --authorization-mode=RBAC --service-account-issuer=https://kubernetes.default.svc"
            " --service-account-key-file=tls.crt --service-account-signing-key-file=tls.key"
            " --service-cluster-ip-range=10.96.0.0/16 --endpoint-reconciler-type=none",
        )

        def is_ready():
            assert self.processes["kube-apiserver"].poll() is None, (self.folder / "kube-apiserver.log").read_text()
            with suppress(ApiError):
                return self.send("GET", "/readyz") == "ok"

        wait_for(is_ready, patience=3 * PATIENCE)
        self.start(
            "kube-controller-manager",
            f"--kubeconfig={self.admin} --leader-elect=false --secure-port=0 --root-ca-file=tls.crt"
            f" --kube-api-qps=500 --kube-api-burst=500 --controllers={CONTROLLERS}",
        )

    def kubeconfig(self, namespace, token):
        cluster = {"server": f"https://{HOST}:{PORT}", "certificate-authority": str(self.folder / "tls.crt")}
        kubeconfig = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
        }
        file = self.folder / f"{namespace}.kubeconfig"
        file.touch(0o600)
        file.write_text(json.dumps(kubeconfig))
        return file

    def namespace(self, name):
        """Makes one that admits only `restricted` pods."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        Api(self).create("namespaces", {"metadata": {"name": name, "labels": labels}})
        api = Api(self, name)
        wait_for(lambda: api.find("serviceaccounts/default") and api.find("configmaps/kube-root-ca.crt"))
        return api

    def connect(self):
        return HTTPSConnection(HOST, PORT, timeout=PATIENCE, context=self.context)

    def send(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {ADMIN_TOKEN}", "Content-Type": kind}
        kept = vars(self.local).pop("connection", None)
        connection = kept or self.connect()
        try:
            connection.request(method, path, body and json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        except (OSError, HTTPException) as error:
            connection.close()
            if kept:
                return self.send(method, path, body)
            raise ConnectionError(error) from error
        self.local.connection = connection
        if response.status >= 400:
            raise ApiError(response.status, text)
        return text

    def watch(self, resource, handle):
        """Calls `handle` with each event's type and object from a thread, again from the start after an outage."""

        def follow():
            while self.is_running:
                with suppress(OSError, HTTPException), closing(self.connect()) as connection:
                    headers = {"Authorization": f"Bearer {ADMIN_TOKEN}"}
                    connection.request("GET", f"{Api(self).path(resource)}?watch=1", headers=headers)
                    response = connection.getresponse()
                    for line in response if response.status == 200 else []:
                        if line.endswith(b"\n") and (event := json.loads(line))["type"] != "ERROR":
                            handle(event["type"], event["object"])
                time.sleep(0.1)

        threading.Thread(target=follow, daemon=True).start()


class Api:
    """The objects of one namespace, or of the cluster, by paths such as `pods/app-0/status`."""

    def __init__(self, plane, namespace=None):
        self.plane, self.namespace = plane, namespace

    def path(self, what):
        group = GROUPS.get(what.split("/")[0])
        scope = f"/namespaces/{self.namespace}" if self.namespace else ""
        return f"/apis/{group}/v1{scope}/{what}" if group else f"/api/v1{scope}/{what}"

    def send(self, method, what, body=None):
        return json.loads(self.plane.send(method, self.path(what), body))

    def get(self, what):
        return self.send("GET", what)

    def find(self, what):
        try:
            return self.get(what)
        except ApiError as error:
            if error.status != 404:
                raise

    def all(self, what):
        return {each["metadata"]["name"]: each for each in self.get(what)["items"]}

    def create(self, what, body):
        return self.send("POST", what, body)

    def patch(self, what, change):
        return self.send("PATCH", what, change)

    def delete(self, what, **options):
        return self.send("DELETE", what, options or None)

    def token(self, account):
        return self.create(f"serviceaccounts/{account}/token", {"spec": {}})["status"]["token"]

    def put_slice(self, name, endpoints, ports, service="app", family="IPv4"):
        """Writes an EndpointSlice as a controller other than the cluster's own would."""
        metadata = {"name": name, "labels": {"kubernetes.io/service-name": service}}
        body = {"metadata": metadata, "addressType": family, "endpoints": endpoints}
        body["ports"] = [{"name": name, "port": port} for name, port in ports.items()]
        if self.find(f"endpointslices/{name}"):
            self.patch(f"endpointslices/{name}", body)
        else:
            self.create("endpointslices", body)


def endpoint(backend, **fields):
    return {"addresses": [backend.host], "targetRef": {"kind": "Pod", "name": backend.name}, **fields}


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands) + "\n", text=True, check=True)
