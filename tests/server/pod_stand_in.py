"""Leaves in the store and in a DAGRun's status what a run's pod would, since none runs here."""

import base64
import gzip
import itertools
import json

from kubedag.cluster import kinds
from kubedag.resources.base import RUN_LABEL
from kubedag.server.runs.uploads import Upload
from kubedag.store.history import RunHistory
from kubedag.store.pack_reader import PackReader
from kubedag.store.packs import Revision
from kubedag_runner.protocol.uploads import Piece
from tests.envtest.kubelet import Kubelet

STARTED_AT = "2030-01-31T12:00:00Z"
_writers = itertools.count(1)


def step(name, phase="Succeeded", number=1, **fields):
    """Return a step of a run's record. Its logs are steps/NUMBER-step.out and .err."""
    defaults = {"started_at": STARTED_AT, "log": f"steps/{number}-step", "tries": 1}
    return {"name": name, "phase": phase} | defaults | fields


class PodStandIn:
    """The pod of one attempt. It writes the files by hand, as docs/storage.md has them."""

    def __init__(self, server, run, pod, summary):
        self.run = run
        self.folder = summary.folder
        self.path = f"/dag-runs/{summary.dag}/{run.name}"
        """The run's route, below its namespace."""
        self._server = server
        self._pod = pod
        self._summary = summary

    @classmethod
    async def attach(cls, server, run, attempt=1):
        """Wait until the operator has created an attempt's pod, and take its place."""
        pod = await run.wait_for_pod(attempt)
        await server.settle()
        summary = await RunHistory(PackReader(server.store), run.namespace).find_summary(run.name)
        return cls(server, run, pod, summary)

    async def write(self, name, content, child=None):
        """Store a file of this attempt, or of a sub-DAG run inside it."""
        folder = f"children/{child}/" if child else ""
        if not isinstance(content, str):
            content = json.dumps(content)
        await self._replace(f"{folder}attempt_{self._summary.attempt}/{name}", content.encode())

    async def _replace(self, key, data):
        upload = Upload(self._summary, [Piece(key, 0, data)], Revision(next(_writers)))
        await self._server.backend.uploads.store(upload)

    async def write_record(self, *steps, phase="Running", child=None, **fields):
        record = {
            "version": 1,
            "namespace": self.run.namespace,
            "dag": self._summary.dag,
            "run_id": child or self.run.name,
            "phase": phase,
            "steps": steps,
        }
        await self.write("status.json", record | fields, child)

    async def write_plan(self):
        """Store the frozen definition, which a retry needs once the DAGRun is gone."""
        labels = f"{RUN_LABEL}={self.run.name}"
        [config_map] = await self.run.admin.list(kinds.CONFIG_MAPS, self.run.namespace, labels)
        [compressed] = config_map["binaryData"].values()
        plan = gzip.decompress(base64.b64decode(compressed))
        await self._replace("plan.json", plan)

    async def finish(self, *steps, phase="Succeeded", **fields):
        """Store the final record, report the result, and wait until the history has it."""
        await self.write_record(*steps, phase=phase, **fields)
        await self.run.patch_status(phase=phase, store={"state": "Complete"})
        await Kubelet(self.run.admin).terminate(self._pod)
        await self.run.wait_until_finished(phase)
        await self._server.settle()
        return self
