"""A DAGRun's status stays small, whatever the run does."""

import json

from kubedag_runner.pod.run_status import progress_patch
from kubedag_runner.records.record import Phase, RunRecord, StepRecord


def test_of_many_steps_the_failed_and_running_ones_are_listed_in_their_order():
    steps = [StepRecord(f"s{number}", Phase.SUCCEEDED) for number in range(300)]
    steps[250].phase = Phase.RUNNING
    steps[299].phase = Phase.FAILED
    patch = progress_patch(RunRecord("ns", "dag", "run", steps=steps))
    assert patch["progress"] == "299/300"
    names = [step["name"] for step in patch["steps"]]
    assert names == [*(f"s{number}" for number in range(98)), "s250", "s299"]


def test_long_texts_keep_the_status_under_64_kib():
    steps = [StepRecord("n" * 999, message="m" * 999, working_dir="w" * 999)] * 200
    outputs = {f"O{number}": "x" * 4000 for number in range(200)}
    patch = progress_patch(RunRecord("ns", "dag", "run", steps=steps, outputs=outputs))
    assert len(json.dumps(patch)) < 64 * 1024
    assert patch["steps"][0]["message"].endswith("...")


def test_an_output_is_whole_or_says_that_it_does_not_fit():
    outputs = {"FITS": "x" * 4096, "LARGE": "x" * 4097}
    assert progress_patch(RunRecord("ns", "dag", "run", outputs=outputs))["outputs"] == {
        "FITS": "x" * 4096,
        "LARGE": "<4097 characters, too large for status>",
    }
