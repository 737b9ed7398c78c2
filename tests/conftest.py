"""Runs `kubedag` as a user would, in a folder and a home of the test's own."""

import json
import os
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from kubedag.cli.main import main
from tests.testbed import gitserver

pytest_plugins = ["tests.envtest.fixtures"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# `make fuzz` chooses this one, and gives the seed.
settings.register_profile(
    "long",
    settings.get_profile("seeded"),
    derandomize=False,
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "1")),
)
settings.load_profile("long" if "FUZZ_EXAMPLES" in os.environ else "seeded")

KUBEDAG = str(Path(sys.executable).with_name("kubedag"))


@dataclass
class Result:
    code: int
    out: str
    err: str
    record: dict | None = None

    @property
    def outputs(self):
        return self.record["outputs"]

    @property
    def phase(self):
        return self.record["phase"]

    @property
    def phases(self):
        return {step["name"]: step["phase"] for step in self.record["steps"]}

    def step(self, name):
        return next(step for step in self.record["steps"] if step["name"] == name)


class Project:
    def __init__(self, root, capture):
        self.root, self._capture = root, capture

    def write(self, name, text):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            text if isinstance(text, bytes) else textwrap.dedent(text).lstrip("\n").encode()
        )
        return path

    def read(self, name):
        return (self.root / name).read_text()

    def has(self, name):
        return (self.root / name).exists()

    def cli(self, *words):
        code = main([str(word) for word in words])
        return Result(code, *self._capture.readouterr())

    def start(self, text, *words, file="dag.yaml"):
        if text is not None:
            self.write(file, text)
        return self._with_record(self.cli("start", file, *words), file)

    def retry(self, file="dag.yaml"):
        return self._with_record(self.cli("retry", file), file)

    def _with_record(self, result, file):
        result.record = self.record(file)
        return result

    def record(self, file="dag.yaml"):
        return json.loads(self.cli("status", file, "-o", "json").out or "null")

    def validate(self, text, *words):
        self.write("dag.yaml", text)
        return self.cli("validate", "dag.yaml", *words)

    def spawn(self, text, *words):
        """Starts a run in a process of its own, and returns when a step has made `ready`."""
        self.write("dag.yaml", text)
        process = subprocess.Popen(
            [KUBEDAG, "start", "dag.yaml", *words], stderr=subprocess.DEVNULL
        )
        eventually(lambda: self.has("ready"))
        return process


def eventually(check, timeout=60, pause=0.05):
    """The check's first true result. An AssertionError counts as not yet."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            result = check()
            assert result, f"still {result!r} after {timeout} s"
            return result
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(pause)


@pytest.fixture
def project(tmp_path, monkeypatch, capfd):
    for name in ("work", "home"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("SHELL", "/bin/sh")
    monkeypatch.setenv("KUBEDAG_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "no-kubeconfig"))
    for name in ("KUBEDAG_BASE_CONFIG", "DAGU_BASE_CONFIG", "DAGU_DEFAULT_SHELL"):
        monkeypatch.delenv(name, raising=False)
    return Project(tmp_path / "work", capfd)


@pytest.fixture
def git(tmp_path):
    with gitserver.serving(tmp_path / "git") as server:
        yield server
