"""A DAGRun on the test cluster, and the ways to wait for it."""

from dataclasses import dataclass

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl
from tests.cluster.kubernetes_api import call_api, get_object, list_objects
from tests.conftest import eventually
from tests.manifests import condition

HOLD = "echo holding; until [ -e /tmp/go ]; do sleep 0.1; done"
"""A command that prints "holding", and then waits for `Run.unblock`."""


@dataclass(frozen=True)
class Run:
    """A DAGRun. Each property reads it afresh from the API server."""

    namespace: str
    name: str

    @property
    def resource(self):
        return get_object(kinds.RUNS, self.namespace, self.name)

    @property
    def status(self):
        return (self.resource or {}).get("status", {})

    @property
    def reason(self):
        return condition(self.resource, "Succeeded")["reason"]

    @property
    def message(self):
        return condition(self.resource, "Succeeded").get("message", "")

    @property
    def pods(self):
        return list_objects(kinds.PODS, self.namespace, f"kubedag.dev/run={self.name}")

    @property
    def log(self):
        path = kinds.PODS.path(self.namespace, self.status["podName"], "log")

        def read():
            code, answer = call_api("GET", f"{path}?container=runner")
            # A short run can be over before the kubelet has noted that it started.
            assert code != 400, answer
            return [answer]

        return eventually(read, pause=0.2)[0]

    @property
    def event_reasons(self):
        events = list_objects(kinds.EVENTS, self.namespace)
        return [
            e["reason"]
            for e in events
            if (e["involvedObject"]["kind"], e["involvedObject"]["name"]) == ("DAGRun", self.name)
        ]

    def wait_for(self, check, timeout=120):
        def holds():
            status = self.status
            assert check(status), status
            return status

        return eventually(holds, timeout, pause=0.2)

    def wait_for_reason(self, reason):
        self.wait_for(lambda status: condition({"status": status}, "Succeeded")["reason"] == reason)
        return self

    def wait_for_log(self, text):
        self.wait_for(lambda status: "startedAt" in status and text in self.log)
        return self

    def wait_until_finished(self, phase="Succeeded", reason=None, attempt=None):
        status = self.wait_for(lambda s: "finishedAt" in s and attempt in (None, s.get("attempt")))
        assert status["phase"] == phase, status
        if reason:
            assert self.reason == reason, status
            assert eventually(lambda: reason in self.event_reasons)
        return status

    @property
    def path(self):
        """The run's path in the REST API. The DAGRun must still exist."""
        return f"/namespaces/{self.namespace}/dag-runs/{self.resource['spec']['dag']}/{self.name}"

    def wait_until_stored(self, state="Complete"):
        """Wait until the uploads have ended in this state, and return their notes."""
        status = self.wait_for(
            lambda s: "finishedAt" in s and s["store"]["state"] not in ("Streaming", "Waiting")
        )
        assert status["store"]["state"] == state, status
        return " ".join(status["store"].get("notes", []))

    def annotate(self, request, value="1"):
        kubectl(
            "annotate",
            "--overwrite",
            "-n",
            self.namespace,
            f"dagrun/{self.name}",
            f"kubedag.dev/{request}={value}",
        )

    def kill_runner(self):
        kill = "kill -9 $(cat /proc/1/task/1/children)"
        kubectl(
            "exec",
            "-n",
            self.namespace,
            self.status["podName"],
            "--",
            "sh",
            "-c",
            kill,
            check=False,
        )

    def unblock(self):
        """Let a step that waits with HOLD go on."""
        self.wait_for_log("holding")
        kubectl("exec", "-n", self.namespace, self.status["podName"], "--", "touch", "/tmp/go")
