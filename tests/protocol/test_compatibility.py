"""The protocol stays what the first release speaks, and passes over what a later one adds.

The literal messages here are the first release's. That release's server refuses unknown fields in
the requests for containers and Jobs.
"""

import json

import pytest
from pydantic import ValidationError

from kubedag_runner.containers.in_pods import ContainerMount, PodContainerSpec
from kubedag_runner.protocol.arguments import RunnerArguments, parse_flags
from kubedag_runner.protocol.containers import AddContainerRequest
from kubedag_runner.protocol.jobs import StartJobRequest
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.sub_dags import SubDAGRequest, SubDAGResult, SubDAGStarted
from kubedag_runner.protocol.workloads import WorkloadState
from kubedag_runner.protocol.workspaces import CallerFilesInfo, SavedWorkspaceInfo
from kubedag_runner.records.record import Phase
from kubedag_runner.steps.kubernetes import Run

MESSAGES = {
    AddContainerRequest: {
        "image": "busybox",
        "pull_policy": "Never",
        "working_dir": "/w",
        "user": "1000",
        "mounts": [["/workspace", "/w", False]],
        "entrypoint": {"arguments": ["not UTF-8: \udcff"], "env": {}},
    },
    StartJobRequest: {
        "job": {
            "image": "busybox",
            "env": [{"name": "A", "value_from": {"secret_key_ref": {"name": "s", "key": "k"}}}],
            "security_context": {"run_as_user": 5},
        },
        "command": ["echo", "not UTF-8: \udcff"],
        "secret": [],
    },
    SubDAGRequest: {
        "dag": "inner",
        "document": "",
        "params": {},
        "paramsJson": None,
        "item": "a",
        "selector": {},
        "directory": "/workspace",
        "isPackage": False,
        "commits": {},
        "mayReuse": True,
        "bundle": "0" * 64,
    },
    SubDAGStarted: {"name": "inner-1"},
    SubDAGResult: {"record": None},
    SavedWorkspaceInfo: {"digest": "", "note": "Every step runs again.", "commits": {}},
    CallerFilesInfo: {"digest": "0" * 64},
    Empty: {},
}
ARGV = [
    "--namespace=team",
    "--run=etl-1",
    "--attempt=2",
    "--will-be-retried",
    "--may-resume",
    "--lasting-workspace",
    '--store={"url": "http://s", "ca": "", "max_run_bytes": 1, "max_workspace_bytes": 2, "delivery_seconds": 3}',
    "--keep=/tmp",
    "--keep=/data",
    '--containers={"volumes": {"/tmp": true}, "standby": ["standby-1"], "sources": ["/tmp/a"]}',
]


def with_unknown_fields(value):
    """Add a field to every object that has any. The empty ones stand for free-form mappings."""
    if isinstance(value, list):
        return [with_unknown_fields(item) for item in value]
    if isinstance(value, dict) and value:
        return {key: with_unknown_fields(item) for key, item in value.items()} | {"new": [1]}
    return value


@pytest.mark.parametrize("model", MESSAGES)
def test_a_message_is_written_as_the_first_release_wrote_it(model):
    assert json.loads(model.model_validate(MESSAGES[model]).to_json()) == MESSAGES[model]


@pytest.mark.parametrize("model", MESSAGES)
def test_unknown_fields_are_ignored_at_every_depth(model):
    newer = with_unknown_fields(MESSAGES[model]) | {"newer": None}
    assert json.loads(model.model_validate(newer).to_json()) == MESSAGES[model]


def test_a_workflows_own_job_options_are_checked_strictly():
    for options in ({"new": 1}, {"env": [{"name": "A", "new": 1}]}):
        with pytest.raises(ValidationError, match="Extra inputs are not permitted"):
            Run.model_validate({"image": "busybox"} | options)


def test_a_sub_dags_record_keeps_its_version_and_passes_over_unknown_fields():
    record = {"version": 1, "namespace": "n", "dag": "d", "run_id": "r", "phase": "Failed"}
    result = SubDAGResult.model_validate({"record": record | {"steps": [], "new": 1}})
    assert result.record.phase is Phase.FAILED
    assert json.loads(result.to_json())["record"].items() >= record.items()


@pytest.mark.parametrize(
    ("state", "has_failed"),
    [
        ({"hasStarted": True, "exitCode": 1, "failure": ""}, False),
        ({"hasStarted": False, "exitCode": None, "failure": "The Job was deleted."}, True),
        ({"failureReason": "OneFromALaterRelease", "new": 1}, True),
    ],
)
def test_a_workloads_failure_is_seen_in_the_answer_of_any_release(state, has_failed):
    assert WorkloadState.model_validate(state).has_failed is has_failed


def test_the_runners_arguments_are_written_as_the_first_release_wrote_them():
    assert RunnerArguments.from_flags(parse_flags(ARGV)).to_argv() == ARGV


def test_unknown_flags_and_keys_in_the_runners_arguments_are_ignored():
    newer = [word.replace('={"', '={"new": 1, "') for word in ARGV] + ["--new=1", "--newer"]
    assert RunnerArguments.from_flags(parse_flags(newer)).to_argv() == ARGV


def test_a_standby_container_has_the_name_that_the_first_release_gives_it():
    spec = PodContainerSpec("busybox", "Never", "/w", "5", [ContainerMount("/tmp", "/t", True)])
    assert spec.standby_name == "standby-45f88e2dc847"
