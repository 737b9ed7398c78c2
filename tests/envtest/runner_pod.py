"""Runs the real runner in the test's process, with the volumes, arguments and tokens of its pod."""

import asyncio
import base64
import json
import os
import re
import shutil
from pathlib import Path

import pytest

from kubedag.cluster import kinds
from kubedag_runner.containers.in_pods import AGENT_VOLUME, BUSYBOX, READY_FILE
from kubedag_runner.engine.signals import StopController
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment, PodFilesystem
from kubedag_runner.pod.main import run_container
from kubedag_runner.records.console import Console
from tests.envtest.clock import until

HOLD = "trap exit TERM; echo holding; until [ -e $HOME/released ]; do sleep 0.01; done"
"""A command that waits for `RunnerPod.release`. With the trap, a stop leaves no orphan to wait for."""

POLL_SECONDS = 0.02


class _UnsignalledStopController(StopController):
    """Leaves the signals of the test's process alone. `RunnerPod.send_sigterm` stands in for them."""

    def install_signal_handlers(self):
        pass


class RunnerPod:
    """One pod of a run on a `FakeNode`."""

    def __init__(self, node, run, manifest):
        self.run = run
        self.manifest = manifest
        self.name = manifest["metadata"]["name"]
        self._node = node
        self._container = manifest["spec"]["containers"][0]
        self._filesystem = PodFilesystem(node.folder / self.name)
        self._stop_controller = _UnsignalledStopController()
        self._log = (node.folder / "logs" / f"{self.name}.runner").open("wb")
        self._claims = {}
        self._task = None
        self._is_killed = False
        self.final_status = {}
        """What the kubelet adds to the pod's status when the runner ends, such as an eviction."""

    def path(self, pod_path):
        """Return where a path of the pod is on this machine."""
        return self._filesystem.local(pod_path)

    @property
    def log(self):
        """What `kubectl logs` would show."""
        return Path(self._log.name).read_text()

    @property
    def termination_message(self):
        return json.loads(self.path(layout.TERMINATION_LOG).read_text() or "null")

    @property
    def token(self):
        """The pod's token for the kubedag server."""
        return self.path(f"{layout.STORE_TOKEN}/token").read_text()

    @property
    def has_exited(self):
        return self._task.done()

    async def start(self):
        await self._node.kubelet.bind(self.manifest)
        await self._node.kubelet.start(self.manifest)
        self._task = self._node.in_background(self._run())

    async def wait_for_log(self, text):
        await until(lambda: text in self.log or self.has_exited)
        assert text in self.log

    def release(self):
        """Let a step that runs `HOLD` go on."""
        self.path(f"{layout.HOME}/released").touch()

    def send_sigterm(self):
        self._stop_controller.stop()

    async def stop_run(self):
        """Ask the operator to stop the run, and then signal the runner as the kubelet would."""
        await self.run.annotate("stop")
        await self.run.wait_for(lambda status: status.get("stopRequested"))
        self.send_sigterm()

    async def kill(self, reason="Error"):
        """End the runner at once, as SIGKILL does, and write the pod's status as the kubelet would."""
        message = self.path(layout.TERMINATION_LOG).read_text()
        self._is_killed = True
        self._node.api_proxy.refuse("PATCH", f"/dagruns/{self.run.name}/status", 400)
        self._node.server_proxy.refuse("POST", "/pieces", 400)
        self.send_sigterm()
        await self.wait_for_exit()
        self._node.api_proxy.clear()
        self._node.server_proxy.clear()
        await self._node.kubelet.terminate(self.manifest, 137, reason, message)

    async def step_failure(self):
        """Wait until the run has failed in its last step, and return that step's message."""
        status = await self.finish("Failed", "StepFailed")
        return status["steps"][-1]["message"]

    async def wait_for_exit(self):
        """Return the runner's exit code."""
        await until(lambda: self.has_exited)
        return self._task.result()

    async def finish(self, phase="Succeeded", reason=None):
        """Wait for the runner's exit and the run's result, check that, and return the status."""
        await self.wait_for_exit()
        return await self.run.wait_until_finished(phase, reason)

    async def call_server(self, method, path, body=None, status=200, **options):
        """Call one of the run's endpoints with the pod's token, as `RunningServer.call` does."""
        root = f"/pod/v1/runs/{self.run.name}"
        server = self._node.server
        return await server.call(method, path, self.token, body, status, root=root, **options)

    async def refusal(self, method, path, status, body=None, **options):
        """Make a call that must get this error status, and return its message."""
        return (await self.call_server(method, path, body, status, **options))["message"]

    def close(self):
        self._log.close()

    async def mount_volumes(self):
        volumes = {volume["name"]: volume for volume in self.manifest["spec"]["volumes"]}
        mounts = self._container["volumeMounts"]
        for mount in mounts:
            folder = self.path(mount["mountPath"])
            folder.mkdir(parents=True, exist_ok=True)
            volume = volumes[mount["name"]]
            if "persistentVolumeClaim" in volume:
                self._attach_claim(volume["persistentVolumeClaim"]["claimName"], folder)
            for name, content in (await self._read_volume(volume)).items():
                (folder / name).write_bytes(content)
        mountinfo = "".join(f"1 1 0:1 / {mount['mountPath']} rw\n" for mount in mounts)
        self.write("/proc/self/mountinfo", mountinfo)
        self.write(layout.TERMINATION_LOG, "")
        if self.path(AGENT_VOLUME).exists():
            self.path(BUSYBOX).parent.mkdir(parents=True)
            self.path(BUSYBOX).symlink_to(shutil.which("busybox") or pytest.skip("no BusyBox"))

    def write(self, pod_path, text):
        self.path(pod_path).parent.mkdir(parents=True, exist_ok=True)
        self.path(pod_path).write_text(text)

    def _attach_claim(self, name, folder):
        storage = self._node.folder / f"claim-{name}"
        if storage.exists():
            storage.replace(folder)
        self._claims[folder] = storage

    async def _read_volume(self, volume):
        admin = self._node.admin
        namespace = self.run.namespace
        if "configMap" in volume:
            config_map = await admin.get(kinds.CONFIG_MAPS, namespace, volume["configMap"]["name"])
            return _decode_values(config_map["binaryData"])
        if "secret" in volume:
            secret = await admin.get(kinds.SECRETS, namespace, volume["secret"]["secretName"])
            return _decode_values(secret["data"]) if secret else {}
        if "projected" in volume:
            request = volume["projected"]["sources"][0]["serviceAccountToken"]
            audiences = [request["audience"]] if "audience" in request else []
            account = self.manifest["spec"]["serviceAccountName"]
            token = await admin.token(namespace, account, audiences, self.manifest)
            return {
                "token": token.encode(),
                "ca.crt": admin.apiserver.certificate_file.read_bytes(),
            }
        return {}

    async def _run(self):
        environment = PodEnvironment(
            filesystem=self._filesystem,
            variables={
                "PATH": os.environ["PATH"],
                "SHELL": "/bin/sh",
                "HOME": str(self.path(layout.HOME)),
                "KUBERNETES_SERVICE_HOST": "127.0.0.1",
                "KUBERNETES_SERVICE_PORT": str(self._node.api_proxy.port),
            },
            clock=self._node.clock,
            console=Console(self._log.fileno(), self._log.fileno()),
            stop_controller=self._stop_controller,
        )
        for init_container in self.manifest["spec"].get("initContainers", []):
            self.path(layout.SCRATCH_VOLUME).mkdir()
            assert await run_container(self._arguments(init_container), environment) == 0
        if self.path(AGENT_VOLUME).exists():
            self._node.in_background(self._start_step_containers())
        exit_code = await run_container(self._arguments(self._container), environment)
        for folder, storage in self._claims.items():
            folder.replace(storage)
        message = self.path(layout.TERMINATION_LOG).read_text()
        if not self._is_killed:
            kubelet = self._node.kubelet
            await kubelet.terminate(
                self.manifest, exit_code, message=message, pod_status=self.final_status
            )
        return exit_code

    def _arguments(self, container):
        """Return the container's own arguments, with the proxy in the place of the server."""
        words = [expand_variables(word, {}) for word in container["args"]]
        return [word.replace(self._node.server.url, self._node.server_proxy.url) for word in words]

    async def _start_step_containers(self):
        await until(self.path(READY_FILE).exists)
        for container in self.manifest["spec"]["containers"][1:]:
            self._start_step_container(container, "containerStatuses")
        started_count = 0
        while not self.has_exited:
            current = await self._node.admin.get(kinds.PODS, self.run.namespace, self.name)
            added = current["spec"].get("ephemeralContainers", [])
            for container in added[started_count:]:
                self._start_step_container(container, "ephemeralContainerStatuses")
            started_count = len(added)
            await asyncio.sleep(POLL_SECONDS)

    def _start_step_container(self, container, statuses_field):
        """Start it. A link stands in for a mount whose target lies in the node's folder."""
        sources = {mount["name"]: mount["mountPath"] for mount in self._container["volumeMounts"]}
        for mount in container["volumeMounts"]:
            target = Path(mount["mountPath"])
            if target.is_relative_to(self._node.folder):
                target.unlink(missing_ok=True)
                target.symlink_to(self.path(sources[mount["name"]]) / mount.get("subPath", ""))
        self._node.in_background(
            self._node.run_process(self.manifest, container, statuses_field, self._filesystem)
        )


def _decode_values(data):
    return {key: base64.b64decode(value) for key, value in data.items()}


def expand_variables(text, env):
    """Expand `$(NAME)` and `$$` as the kubelet does."""

    def expand(match):
        return "$" if match[0] == "$$" else env.get(match[1], match[0])

    return re.sub(r"\$\$|\$\((\w+)\)", expand, text)
