"""The server's real store code in this process, with no cluster, on a clock that jumps."""

import asyncio
import heapq
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from itertools import count
from types import SimpleNamespace

from kubedag.resources.base import rfc3339
from kubedag.server.auth.pods import PodCredential
from kubedag.server.auth.upload_quota import UploadQuota
from kubedag.server.backend import Backend
from kubedag.server.runner_api.uploads import receive_pieces
from kubedag.settings import RunnerSettings, Settings
from kubedag_runner.clock import Clock
from kubedag_runner.names import digest
from tests.manifests import manifest
from tests.store.summaries import START

NAMESPACE = "team"
DAG = "etl"


class _Timer:
    def __init__(self, callback):
        self.callback = callback

    def cancel(self):
        self.callback = None


class SimulatedClock(Clock):
    """Moves only in `advance`."""

    def __init__(self):
        self._seconds = 0.0
        self._timers = []
        self._numbers = count()

    def now(self):
        return START + timedelta(seconds=self._seconds)

    def monotonic(self):
        return self._seconds

    def call_later(self, seconds, callback):
        timer = _Timer(callback)
        heapq.heappush(self._timers, (self._seconds + seconds, next(self._numbers), timer))
        return timer

    def advance(self, seconds):
        self._seconds += seconds
        while self._timers and self._timers[0][0] <= self._seconds:
            callback = heapq.heappop(self._timers)[2].callback
            if callback:
                callback()


class InlineExecutor(ThreadPoolExecutor):
    """Does the work of `to_thread` at once, to spare the switches between threads."""

    def submit(self, function, /, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


class SimulatedServer:
    """A Backend with the chart's defaults. The caller plays the watches, and the pods."""

    def __init__(self, objects, dag_spec="steps: [{run: x}]"):
        self.clock = SimulatedClock()
        self.settings = Settings(namespace="kubedag-system", runner=RunnerSettings(image="none"))
        self.backend = Backend(None, objects, self.settings, self.clock)
        self._versions = count(1)
        self.backend.namespaces.update(self._new(manifest("Namespace", NAMESPACE)))
        self.backend.dags.update(self._new(manifest("DAG", DAG, NAMESPACE, dag_spec)))
        for queue in self.backend._queues:
            queue.start()

    def _new(self, resource):
        version = str(next(self._versions))
        created = rfc3339(self.clock.now())
        identity = {"uid": digest(version)[:36], "resourceVersion": version}
        resource["metadata"] |= identity | {"creationTimestamp": created}
        return resource

    async def settle(self):
        while not self.backend.is_idle:
            await asyncio.sleep(0)

    def start_run(self):
        """Return the manifest of a new scheduled run, which has its pod."""
        now = self.clock.now()
        annotations = {"kubedag.dev/scheduled-at": rfc3339(now)}
        name = f"{DAG}-{now:%Y%m%d-%H%M}"
        run = self._new(manifest("DAGRun", name, NAMESPACE, {"dag": DAG}, annotations=annotations))
        run["status"] = {"attempt": 1, "phase": "Running", "store": {"state": "Streaming"}}
        self.backend.archiver.runs.update(run)
        return run

    def finish_run(self, run):
        run["metadata"]["resourceVersion"] = str(next(self._versions))
        finished_at = rfc3339(self.clock.now())
        run["status"] |= {"phase": "Succeeded", "finishedAt": finished_at}
        run["status"]["store"] = {"state": "Complete"}
        self.backend.archiver.runs.update(run)

    def credential_for(self, run):
        cached = self.backend.archiver.runs.get_whole(NAMESPACE, run["metadata"]["name"])
        return PodCredential(cached, UploadQuota(self.settings.runner.store.max_run_size))

    async def receive(self, credential, body, sequence, follows=None):
        async def stream():
            yield body

        call = SimpleNamespace(backend=self.backend, request=SimpleNamespace(stream=stream))
        return await receive_pieces(call, credential, sequence, follows)
