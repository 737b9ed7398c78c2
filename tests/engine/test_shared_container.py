"""What a run says when the container that its steps share cannot be started."""

import asyncio
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.local.host import LocalHost

UNSEEN_FAILURE = "The DAG's container did not start"


class FailingEngine:
    """Fails to start a container, as soon as the file `fail` exists."""

    async def start(self, _request):
        while not Path("fail").exists():
            await asyncio.sleep(0.01)
        Path("failed").touch()
        raise KubedagError("the registry refused hunter2.")


def start_with_failing_engine(project, monkeypatch, steps):
    monkeypatch.setattr(LocalHost, "containers", FailingEngine())
    monkeypatch.setenv("SOURCE", "hunter2")
    return project.start(
        "secrets: [{name: TOKEN, provider: env, key: SOURCE}]\n"
        "container: {image: unused}\n"
        "type: chain\n"
        f"steps: [{', '.join(steps)}]"
    )


def test_a_failure_that_no_step_waits_for_is_printed_with_secrets_masked(project, monkeypatch):
    steps = [
        "{id: impatient, run: 'true', timeout_sec: 1, continue_on: failed}",
        "{action: file.write, with: {path: fail, content: ''}}",
        "{action: wait.file, with: {path: failed, poll_interval: 10ms}}",
    ]
    result = start_with_failing_engine(project, monkeypatch, steps)
    assert result.step("impatient")["message"] == "timed out after 1 s"
    assert f"{UNSEEN_FAILURE}: the registry refused *******." in result.err
    assert "hunter2" not in result.err


def test_a_failure_that_a_step_reports_is_not_printed_again(project, monkeypatch):
    project.write("fail", "")
    result = start_with_failing_engine(project, monkeypatch, ["{id: patient, run: 'true'}"])
    assert result.step("patient")["message"] == "the registry refused *******."
    assert UNSEEN_FAILURE not in result.err
