"""A value reaches a program's environment, or the run says that it did not."""

import json

import pytest


@pytest.mark.parametrize(("size", "fits"), [(125_000, True), (250_000, False)])
def test_a_large_value_is_delivered_or_reported(project, size, fits):
    steps = [
        {"run": "printenv BIG | wc -c", "output": "PROGRAM"},
        {"run": 'printf %s "$BIG" | wc -c', "output": "SHELL_ITSELF"},
    ]
    result = project.start(json.dumps({"env": {"BIG": "x" * size}, "steps": steps}))
    assert result.outputs == {"PROGRAM": str(size + 1 if fits else 0), "SHELL_ITSELF": str(size)}
    assert ("$BIG is too large" in " ".join(result.record["notes"])) is not fits
