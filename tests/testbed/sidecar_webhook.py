"""A mutating webhook that does what a service mesh's does: it puts a sidecar first in each pod.

Like a cloud's webhook for workload identity, it also gives each container a variable and a mount.
node.sh runs it on the node's loopback, for the namespaces that have `LABEL`.
"""

import base64
import json
import ssl
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PORT = 9444
LABEL = "test.kubedag.dev/sidecar"
IDENTITY_FOLDER = "/var/run/secrets/cloud"
SIDECAR = {
    "name": "mesh",
    "image": "localhost/busybox:test",
    "command": ["sh", "-c", "trap 'exit 0' TERM; sleep inf & wait"],
    "resources": {
        "requests": {"cpu": "10m", "memory": "16Mi"},
        "limits": {"cpu": "100m", "memory": "32Mi"},
    },
    "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
}


def mutate(spec):
    for container in spec["containers"]:
        container.setdefault("env", []).append({"name": "CLOUD_ROLE", "value": "tester"})
        mount = {"name": "cloud-identity", "mountPath": IDENTITY_FOLDER}
        container.setdefault("volumeMounts", []).append(mount)
    spec.setdefault("volumes", []).append({"name": "cloud-identity", "emptyDir": {}})
    spec["containers"].insert(0, SIDECAR)
    return spec


def configuration(ca_certificate):
    webhook = {
        "name": "sidecar.test.kubedag.dev",
        "admissionReviewVersions": ["v1"],
        "sideEffects": "None",
        "clientConfig": {
            "url": f"https://127.0.0.1:{PORT}/",
            "caBundle": base64.b64encode(ca_certificate).decode(),
        },
        "namespaceSelector": {"matchLabels": {LABEL: "true"}},
        "rules": [
            {
                "apiGroups": [""],
                "apiVersions": ["v1"],
                "resources": ["pods"],
                "operations": ["CREATE"],
            }
        ],
    }
    return {
        "apiVersion": "admissionregistration.k8s.io/v1",
        "kind": "MutatingWebhookConfiguration",
        "metadata": {"name": "test-sidecar"},
        "webhooks": [webhook],
    }


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        request = review.pop("request")
        patch = [{"op": "replace", "path": "/spec", "value": mutate(request["object"]["spec"])}]
        review["response"] = {
            "uid": request["uid"],
            "allowed": True,
            "patchType": "JSONPatch",
            "patch": base64.b64encode(json.dumps(patch).encode()).decode(),
        }
        body = json.dumps(review).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*sys.argv[1:])
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    server.serve_forever()
