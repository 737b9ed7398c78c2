"""A step type that was written for the first release, with the names that it had there."""

import json

from kubedag_runner.engine import step_try
from kubedag_runner.steps.contract import Action, Running
from kubedag_runner.workflow.fields import Text

RELEASED_MEMBERS = [
    "step",
    "scope",
    "launch",
    "values",
    "workflow",
    "containers",
    "own_env",
    "holds_secret",
    "run_job",
    "shell",
    "process_env",
    "artifacts",
    "path",
    "publish",
    "succeed_partially",
    "can_call",
    "call",
    "call_package",
    "enqueue",
    "run_body",
]


class ReleasedStepType(Action):
    message: Text

    async def run(self, running: Running) -> None:
        missing = [name for name in RELEASED_MEMBERS if name not in dir(running)]
        missing += [
            name for name in ("engine", "order", "shared") if name not in dir(running.containers)
        ]
        running.publish({"missing": missing, "file": str(running.path("a.txt"))})
        running.launch.stdout(self.message.encode())


def test_it_still_runs_and_finds_every_member(project, monkeypatch):
    monkeypatch.setattr(step_try, "step_type", lambda _name: ReleasedStepType)
    step = {"id": "old", "action": "log.write", "with": {"message": "in $DAG_NAME"}}
    result = project.start(json.dumps({"steps": [step]}))
    assert result.out == "[old] in dag\n"
    assert result.record["published"] == {"missing": [], "file": str(project.root / "a.txt")}
