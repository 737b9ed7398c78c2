"""The runner on this machine."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.bench.figures import Figure, medians, timed

KUBEDAG = Path(sys.executable).with_name("kubedag")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOUD = """
type: chain
steps:
  - run: yes 'a line of some eighty characters, as a talkative program would print it ...' | head -c %d
  - run: grep VmHWM /proc/$PPID/status > peak
"""


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder), os.environ | {"KUBEDAG_HOME": folder, "SHELL": "/bin/sh"}


def chain_of(steps):
    return "type: chain\nsteps:\n" + "".join(f"  - run: echo {n}\n" for n in range(steps))


def starting(path, text, env):
    path.write_text(text)
    return timed(lambda: subprocess.run([KUBEDAG, "start", path], env=env, check=True, **QUIET))


def local_chain():
    loop = 'i=0; while [ $i -lt 1000 ]; do sh -c "echo $i"; i=$((i + 1)); done'
    with scratch() as (folder, env):
        shell = timed(lambda: subprocess.run(["sh", "-c", loop], check=True, **QUIET))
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


BENCHMARKS = [local_chain, local_memory]
