"""The runner's few calls to Kubernetes, over plain HTTPS: the client takes a second to import."""

import json
from http.client import HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote

from kubedag_runner.errors import KubedagError, is_quota_conflict, may_be_api_server_startup
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.retries import NO_ANSWER, Reply, retry_with_backoff
from kubedag_runner.system.tls import client_tls

_SOCKET_TIMEOUT_SECONDS = 10


class KubernetesApi:
    """Reads and writes kubedag's resources in one namespace, as the pod's service account."""

    def __init__(self, namespace: str, environment: PodEnvironment) -> None:
        self._prefix = f"/apis/kubedag.dev/v1alpha1/namespaces/{namespace}"
        self._clock = environment.clock
        self._service_account = environment.filesystem.local(layout.SERVICE_ACCOUNT)
        try:
            self._host = environment.variables["KUBERNETES_SERVICE_HOST"]
            self._port = int(environment.variables["KUBERNETES_SERVICE_PORT"])
            self._tls = client_tls(cafile=self._service_account / "ca.crt")
        except (KeyError, OSError):
            raise KubedagError(
                "This is not a pod. To run a file here, use `kubedag start`."
            ) from None

    async def call(
        self,
        method: str,
        *path: str,
        body: Any = None,
        is_dry_run: bool = False,
        timeout_seconds: float = 60,
        retry_forbidden: bool = False,
    ) -> Reply:
        """Send a request, and repeat it through an outage for up to `timeout_seconds`."""
        segments = [quote(segment, safe="") for segment in path]
        url = "/".join([self._prefix, *segments])
        if is_dry_run:
            url += "?dryRun=All"

        def should_retry(reply: Reply) -> bool:
            if reply.code == 403:
                return retry_forbidden or may_be_api_server_startup(reply.code, reply.message)
            return reply.is_retryable or is_quota_conflict(reply.code, reply.body)

        return await retry_with_backoff(
            lambda: self._send(method, url, body), self._clock, timeout_seconds, should_retry
        )

    def _send(self, method: str, url: str, body: Any) -> Reply:
        connection = HTTPSConnection(
            self._host, self._port, timeout=_SOCKET_TIMEOUT_SECONDS, context=self._tls
        )
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        try:
            # The kubelet replaces the token while a long run goes on.
            token = (self._service_account / "token").read_text()
            headers = {"Authorization": f"Bearer {token}", "Content-Type": content_type}
            connection.request(method, url, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return Reply(response.status, json.loads(response.read()))
        except (OSError, HTTPException, ValueError) as error:
            return Reply(NO_ANSWER, f"the API server did not answer: {error}")
        finally:
            connection.close()
