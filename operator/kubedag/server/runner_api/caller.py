"""Identifies the pod that makes a request, and finds its run in the store."""

from typing import Annotated

from fastapi import Depends

from kubedag.logs import set_log_context
from kubedag.resources.dagrun import DAGRun
from kubedag.server.auth.authenticator import bearer_token
from kubedag.server.auth.pods import PodCredential
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.store.runs import StoredRun
from kubedag.store.summary import run_folder


async def _authenticate_pod(call: Call) -> PodCredential:
    token = bearer_token(call.request.headers)
    credential = await call.backend.pod_authenticator.authenticate(
        token, call.path_param("dagRunId")
    )
    set_log_context(namespace=credential.run.namespace, run=credential.run.name)
    return credential


CallingPod = Annotated[PodCredential, Depends(_authenticate_pod)]
"""A handler with a parameter of this type runs only for the pod that the run's status names."""


async def find_stored_run(call: Call, run: DAGRun) -> StoredRun:
    """Return the run's folder in the store, which remains after its DAGRun is deleted."""
    archiver = call.backend.archiver
    history = archiver.history(run.namespace)
    summary = await archiver.sync_from_cache(run.namespace, run.name)
    if not summary or summary.uid != run.metadata.uid:
        summary = await history.read_summary(run_folder(run))
    if not summary:
        raise HttpError(404, "The run was deleted from the history.")
    return StoredRun.open(history, summary)
