"""Builds the action packages and tools that the tests serve."""

import hashlib
import json

from tests.testbed.gitserver import GitServer


def package_files(word="hello", workflow=None, **manifest):
    """Return the files of a package whose outputs say which version ran, and with what."""
    steps = [
        {"id": "say", "run": "./bin/say.sh", "stdout": {"outputs": {"field": "said"}}},
        {"id": "hidden", "run": "echo 1", "output": {"inner": {"from": "stdout"}}},
        {"run": "echo 1", "output": "VARIABLE"},
    ]
    return {
        "dagu-action.yaml": json.dumps(
            {"apiVersion": "v1alpha1", "name": "greet", "dag": "flow.yaml"} | manifest
        ),
        "flow.yaml": json.dumps({"steps": steps} | (workflow or {})),
        "bin/say.sh": f"#!/bin/sh\ntest ! -e .git && test ! -e left-behind && touch left-behind && echo {word} $who\n",
    }


def workflow_calling(*references, **step_fields):
    """Return a workflow that calls each package in turn, with the outputs O0, O1 and so on."""
    steps = [
        {"action": reference, "with": {"who": "you"}, "output": f"O{index}"} | step_fields
        for index, reference in enumerate(references)
    ]
    return {"type": "chain", "steps": steps}


def printed_greetings(outputs):
    """Return the greeting that each package call of a run printed, in order."""
    return [
        json.loads(text)["said"] for name, text in sorted(outputs.items()) if name.startswith("O")
    ]


def publish_tool(
    git: GitServer, version, published_sum=None, name="acme/tool", command="acme-tool"
):
    """Publish a tool in the mirror of aqua's registry, and return its digest."""
    text = f"#!/bin/sh\necho tool {version}\n"
    sha256 = hashlib.sha256(text.encode()).hexdigest()
    (git.root / "files").mkdir(exist_ok=True)
    (git.root / f"files/tool-{version}").write_text(text)
    (git.root / f"files/tool-{version}.sum").write_text(published_sum or sha256)
    url = f"{git.url}/files/tool-{{{{.Version}}}}"
    checksum = {"type": "http", "url": f"{url}.sum", "algorithm": "sha256", "file_format": "raw"}
    entry = {
        "type": "http",
        "name": name,
        "url": url,
        "format": "raw",
        "files": [{"name": command}],
        "checksum": checksum,
    }
    git.commit("aquaproj/aqua-registry", {"registry.yaml": json.dumps({"packages": [entry]})})
    return f"sha256:{sha256}"
