"""Writes a pod's status as the scheduler and the kubelet would, since neither runs here."""

from kubedag.cluster import kinds


class Kubelet:
    """Each method takes a pod's manifest."""

    def __init__(self, admin):
        self._admin = admin

    async def patch_status(self, pod, **status):
        metadata = pod["metadata"]
        return await self._admin.patch(
            kinds.PODS, metadata["namespace"], metadata["name"], {"status": status}, "status"
        )

    async def bind(self, pod):
        """Put the pod on a node. A deletion then waits for the kubelet, as on a real cluster."""
        metadata = pod["metadata"]
        binding = {
            "metadata": {"name": metadata["name"]},
            "target": {"kind": "Node", "name": "node"},
        }
        path = kinds.PODS.path(metadata["namespace"], metadata["name"], "binding")
        await self._admin.request("POST", path, binding)

    async def warn(self, kind, manifest, reason, message):
        """Create a warning Event about any object."""
        metadata = manifest["metadata"]
        involved = {"kind": kind} | {key: metadata[key] for key in ("name", "namespace", "uid")}
        event = {
            "metadata": {"generateName": "warning-", "namespace": metadata["namespace"]},
            "involvedObject": involved,
            "type": "Warning",
            "reason": reason,
            "message": message,
        }
        await self._admin.create(kinds.EVENTS, event)

    async def start(self, pod):
        await self.patch_status(pod, phase="Running", containerStatuses=_runner({"running": {}}))

    async def keep_waiting(self, pod, reason, message=""):
        state = {"waiting": {"reason": reason, "message": message}}
        await self.patch_status(pod, containerStatuses=_runner(state))

    async def terminate(self, pod, exit_code=0, reason=None, message="", pod_status=(), **status):
        """End the runner's container, and the pod with it. The rest adds to the pod's status."""
        terminated = {
            "exitCode": exit_code,
            "reason": reason or ("Error" if exit_code else "Completed"),
            "message": message,
            "containerID": "containerd://runner",
        }
        await self.patch_status(
            pod,
            phase="Failed" if exit_code else "Succeeded",
            containerStatuses=_runner({"terminated": terminated}),
            **dict(pod_status),
            **status,
        )


def _runner(state):
    return [
        {
            "name": "runner",
            "state": state,
            "image": "",
            "imageID": "",
            "ready": False,
            "restartCount": 0,
        }
    ]
