"""The runner on this machine."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.actions.samples import package_files
from tests.bench.figures import Figure, medians, timed
from tests.testbed import gitserver

KUBEDAG = Path(sys.executable).with_name("kubedag")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOP = 'i=0; while [ $i -lt 1000 ]; do sh -c "echo $i"; i=$((i + 1)); done'
LOUD = """
type: chain
steps:
  - run: yes 'a line of some eighty characters, as a talkative program would print it ...' | head -c %d
  - run: grep VmHWM /proc/$PPID/status > peak
"""


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield (
            Path(folder),
            os.environ
            | {"KUBEDAG_HOME": folder, "SHELL": "/bin/sh", "PYTHONDONTWRITEBYTECODE": ""},
        )


def chain_of(steps):
    return "type: chain\nsteps:\n" + "".join(f"  - run: echo {n}\n" for n in range(steps))


def starting(path, text, env):
    path.write_text(text)
    return timed(lambda: subprocess.run([KUBEDAG, "start", path], env=env, check=True, **QUIET))


def local_chain():
    with scratch() as (folder, env):
        shell = timed(lambda: subprocess.run(["sh", "-c", LOOP], check=True, **QUIET))
        runs = [starting(folder / f"chain-{n}.yaml", chain_of(n), env) for n in (1000, 10_000)]
        baseline, short, long = medians(shell, *runs, rounds=3)
    yield Figure("1,000 steps on this machine", short, "a sh loop", baseline, 4)
    yield Figure("10,000 steps on this machine", long, "1,000 steps", short, 11)


def local_memory():
    with scratch() as (folder, env):
        peaks = []
        for size in (1, 10**9):
            (folder / "loud.yaml").write_text(LOUD % size)
            command = [KUBEDAG, "start", "loud.yaml"]
            subprocess.run(command, env=env, cwd=folder, check=True, **QUIET)
            peaks.append(int((folder / "peak").read_text().split()[1]) * 1024 / 1e6)
        assert max(log.stat().st_size for log in folder.rglob("*.out")) == 10**9
    work = "Memory while a step prints 1 GB (at most 80 MB)"
    yield Figure(work, peaks[1], "a quiet run", peaks[0], round(80 / peaks[0], 2), "MB")


def local_action():
    """What each further call costs: the time of 101 calls less that of one, over 100."""
    with scratch() as (folder, env), gitserver.serving(folder / "git") as git:
        schemas = {
            "inputs": {"properties": {"who": {"type": "string"}}},
            "outputs": {"required": ["said"]},
        }
        files = package_files(
            workflow={"steps": [{"run": "echo hi", "stdout": {"outputs": "said"}}]}, **schemas
        )
        action = {
            "action": f"source:{git.url}/a/b@{git.commit('a/b', files)}",
            "with": {"who": "you"},
        }
        (folder / "plain.yaml").write_text(files["flow.yaml"])
        sub_dag = {"action": "dag.run", "with": {"dag": "plain", "params": {"who": "you"}}}
        runs = [
            starting(
                folder / f"{name}-{count}.yaml",
                json.dumps({"type": "chain", "steps": [step] * count}),
                env,
            )
            for name, step in (("sub", sub_dag), ("action", action))
            for count in (1, 101)
        ]
        runs[2]()
        before = git.requests
        one_plain, plain, one_packaged, packaged = (
            1000 * each for each in medians(*runs, rounds=5)
        )
        assert git.requests == before, "a cached commit was fetched again"
    baseline = (plain - one_plain) / 100
    work = "A further call of a cached action, with no request to Git (at most 50 ms more)"
    yield Figure(
        work,
        (packaged - one_packaged) / 100,
        "a sub-DAG call",
        baseline,
        round((baseline + 50) / baseline, 1),
        "ms",
    )


def local_start():
    floor = "import asyncio, yaml, pydantic\nclass A(pydantic.BaseModel):\n  a: int"
    with scratch() as (folder, env):
        python = timed(lambda: subprocess.run([sys.executable, "-c", floor], check=True))
        baseline, run = medians(python, starting(folder / "one.yaml", chain_of(1), env), rounds=21)
    yield Figure(
        "A one-step run on this machine", run, "a Python that imports its libraries", baseline, 1.3
    )


BENCHMARKS = [local_start, local_chain, local_memory, local_action]
