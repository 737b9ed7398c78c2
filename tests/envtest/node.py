"""Does what a kubelet would, for the pods that the operator and the server create.

A run's pod becomes a `RunnerPod`. The containers of steps and the pods of Jobs run as local
processes, with no isolation.

A conftest.py gets the fixture with `from tests.envtest.node import node`, and needs `server` too.
"""

import asyncio
import base64
import os
import signal
from contextlib import suppress
from urllib.parse import parse_qs, urlsplit

import pytest
from aiohttp import web

from kubedag.cluster import kinds
from kubedag.resources.dagrun import DAGRun
from kubedag.store.summary import run_folder
from kubedag_runner.containers.in_pods import AGENT_VOLUME
from tests.envtest.clock import ManualClock
from tests.envtest.proxy import ApiProxy
from tests.envtest.runner_pod import POLL_SECONDS, RunnerPod, expand_variables

MISSING_IMAGE = "missing"
"""A container with this image is never pulled. Every other image has `sh -c` as its entrypoint."""
EXITING_IMAGE = "exiting"
"""A container with this image exits with code 3 before its command runs."""


@pytest.fixture
async def node(admin, kubelet, server, tmp_path):
    """A `FakeNode`. Its two proxies lie between the runners and the API server or the server."""
    async with admin.new_proxy() as api_proxy, ApiProxy(server.url) as server_proxy:
        fake_node = FakeNode(admin, kubelet, server, api_proxy, server_proxy, tmp_path / "node")
        try:
            yield fake_node
        finally:
            api_proxy.clear()
            server_proxy.clear()
            await fake_node.shut_down()


class QuickPollClock(ManualClock):
    """Cuts every pause short without moving the time.

    Polls and retries then cost a test next to nothing, and a deadline still needs `advance`.
    """

    async def sleep(self, seconds):
        await super().sleep(min(seconds, POLL_SECONDS))


class FakeNode:
    """Starts runners, and the containers and Jobs that they ask for."""

    def __init__(self, admin, kubelet, server, api_proxy, server_proxy, folder):
        self.admin = admin
        self.kubelet = kubelet
        self.server = server
        self.api_proxy = api_proxy
        self.server_proxy = server_proxy
        self.folder = folder
        self.clock = QuickPollClock()
        """The runners' clock. The operator and the server have the `clock` fixture."""
        self._tasks = []
        self._processes = []
        self._pods = []
        (folder / "logs").mkdir(parents=True)
        # The API server would fetch a container's log from the kubelet.
        server.proxy.refuse("GET", r"/pods/[^/]+/log\?").handle = self._serve_log

    async def admit(self, run, attempt=1):
        """Lay out the pod of an attempt, without starting its runner."""
        pod = RunnerPod(self, run, await run.wait_for_pod(attempt))
        self._pods.append(pod)
        await pod.mount_volumes()
        return pod

    async def start(self, run, attempt=1):
        pod = await self.admit(run, attempt)
        await pod.start()
        return pod

    async def complete(self, run, phase="Succeeded", reason=None, attempt=1):
        """Run an attempt to its end, check its result, and return its pod."""
        pod = await self.start(run, attempt)
        await pod.finish(phase, reason)
        return pod

    def run_jobs(self, namespace):
        """From now on, give each Job of the namespace a pod, and run it."""
        self.in_background(self._run_jobs(namespace))

    async def stored(self, run, key):
        """Return a file from the run's folder in the store, or b"" if there is none."""
        folder = run_folder(DAGRun.for_cache(await run.get()))
        files = self.server.backend.archiver.history(run.namespace).files(folder)
        return await files.file(key).read_all()

    def in_background(self, coroutine):
        task = asyncio.create_task(coroutine)
        self._tasks.append(task)
        return task

    async def shut_down(self):
        """End all that still runs, and raise what any background task has raised."""
        # A runner takes the first cancellation as a stop, and then reports it.
        while not all(task.done() for task in self._tasks):
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=POLL_SECONDS)
        for process in self._processes:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
        for pod in self._pods:
            pod.close()
        for task in self._tasks:
            if not task.cancelled():
                task.result()

    async def run_process(self, manifest, container, statuses_field, filesystem=None):
        """Run a container as a local process, and write its states to the pod's status."""

        async def report(state):
            await self.report_container(manifest, container, statuses_field, state)

        if container["image"] == MISSING_IMAGE:
            await report({"waiting": {"reason": "ErrImagePull", "message": "not found"}})
            return
        if container["image"] == EXITING_IMAGE:
            await report({"terminated": {"exitCode": 3}})
            return
        env = await self._read_env(manifest["metadata"]["namespace"], container)
        words = (container.get("command") or ["/bin/sh", "-c"]) + container.get("args", [])
        argv = [expand_variables(word, env) for word in words]
        if filesystem and argv[0].startswith(AGENT_VOLUME):
            argv = [filesystem.local(word) for word in argv]
        if filesystem:
            # The runner sees the processes of its own pod, and no others. The process makes the
            # link itself, so that it is there before the runner hears from it.
            link_and_run = '/bin/ln -s /proc/$$ "$0" && exec "$@"'
            argv = ["/bin/sh", "-c", link_and_run, filesystem.local("/proc"), *argv]
        with self._log_file(manifest["metadata"]["name"], container["name"]).open("wb") as log:
            process = await asyncio.create_subprocess_exec(
                *argv, env=env, cwd=self.folder, stdout=log, stderr=log, start_new_session=True
            )
        self._processes.append(process)
        await report({"running": {}})
        code = await process.wait()
        await report({"terminated": {"exitCode": code if code >= 0 else 128 - code}})

    async def report_container(self, manifest, container, statuses_field, state):
        """Set the state of one container, and keep the others'."""
        status = {
            "name": container["name"],
            "state": state,
            "image": container["image"],
            "imageID": "",
            "ready": False,
            "restartCount": 0,
        }
        metadata = manifest["metadata"]
        path = kinds.PODS.path(metadata["namespace"], metadata["name"], "status")
        current = await self.admin.get(kinds.PODS, metadata["namespace"], metadata["name"])
        statuses = {item["name"]: item for item in current["status"].get(statuses_field, [])}
        statuses[container["name"]] = status
        patch = {"status": {statuses_field: list(statuses.values())}}
        await self.admin.request("PATCH", path, patch, "merge-patch+json")

    async def _read_env(self, namespace, container):
        env = {"PATH": os.defpath, "HOME": "/"}
        for source in container.get("envFrom", []):
            secret = await self.admin.get(kinds.SECRETS, namespace, source["secretRef"]["name"])
            env |= {key: base64.b64decode(value).decode() for key, value in secret["data"].items()}
        for variable in container.get("env", []):
            env[variable["name"]] = expand_variables(variable.get("value", ""), env)
        return env

    async def _run_jobs(self, namespace):
        started = set()
        while True:
            for job in await self.admin.list(kinds.JOBS, namespace):
                name = job["metadata"]["name"]
                if name not in started:
                    started.add(name)
                    template = job["spec"]["template"]
                    metadata = template["metadata"] | {"name": name, "namespace": namespace}
                    pod = await self.admin.create(kinds.PODS, template | {"metadata": metadata})
                    container = pod["spec"]["containers"][0]
                    self.in_background(self.run_process(pod, container, "containerStatuses"))
            await asyncio.sleep(POLL_SECONDS)

    def _log_file(self, pod_name, container_name):
        return self.folder / "logs" / f"{pod_name}.{container_name}"

    async def _serve_log(self, _request, call):
        url = urlsplit(call.path)
        query = parse_qs(url.query)
        log = self._log_file(url.path.split("/")[-2], query["container"][0])
        if not log.exists():
            return web.Response(status=400)
        lines = log.read_bytes().splitlines(keepends=True)
        if "timestamps" in query:
            lines = [b"2030-01-31T12:00:00.%09dZ %s" % each for each in enumerate(lines)]
        return web.Response(body=b"".join(lines))
