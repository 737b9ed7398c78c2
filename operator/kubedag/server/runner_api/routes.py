"""The table of the routes that a run's pod calls. Each handler authenticates the pod."""

from collections.abc import Callable
from typing import Any

from kubedag.server.routing.registry import Access, Routes
from kubedag.server.runner_api import containers, jobs, sub_dags, uploads, workspaces
from kubedag_runner.protocol.containers import ADD_CONTAINER, FOLLOW_CONTAINER_LOG, GET_CONTAINER
from kubedag_runner.protocol.endpoints import PATH_PREFIX, UPLOAD_FILES, UPLOAD_PIECES, Endpoint
from kubedag_runner.protocol.jobs import DELETE_JOB, FOLLOW_JOB_LOG, GET_JOB, START_JOB
from kubedag_runner.protocol.sub_dags import AWAIT_SUB_DAG, START_SUB_DAG, STOP_SUB_DAG
from kubedag_runner.protocol.workspaces import (
    DOWNLOAD_CALLER_FILES,
    DOWNLOAD_RECORD,
    DOWNLOAD_SAVED_WORKSPACE,
    DOWNLOAD_SYNCED_FILES,
    GET_CALLER_FILES,
    GET_SAVED_WORKSPACE,
)

HANDLERS: dict[Endpoint, Callable[..., Any]] = {
    UPLOAD_PIECES: uploads.receive_pieces,
    UPLOAD_FILES: uploads.receive_files,
    GET_SAVED_WORKSPACE: workspaces.describe_saved_workspace,
    DOWNLOAD_SAVED_WORKSPACE: workspaces.send_saved_workspace,
    DOWNLOAD_RECORD: workspaces.send_record,
    GET_CALLER_FILES: workspaces.describe_caller_files,
    DOWNLOAD_CALLER_FILES: workspaces.send_caller_files,
    DOWNLOAD_SYNCED_FILES: workspaces.send_synced_files,
    START_SUB_DAG: sub_dags.start_sub_dag,
    AWAIT_SUB_DAG: sub_dags.await_sub_dag,
    STOP_SUB_DAG: sub_dags.stop_sub_dag,
    ADD_CONTAINER: containers.add_container,
    GET_CONTAINER: containers.get_container,
    FOLLOW_CONTAINER_LOG: containers.follow_container_log,
    START_JOB: jobs.start_job,
    GET_JOB: jobs.get_job,
    FOLLOW_JOB_LOG: jobs.follow_job_log,
    DELETE_JOB: jobs.delete_job,
}

route = Routes("pods", PATH_PREFIX)
for endpoint, handler in HANDLERS.items():
    declare = route(endpoint.method, endpoint.path, Access.OWN_TOKEN, include_in_schema=False)
    declare(handler)
