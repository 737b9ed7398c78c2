"""The source of the previous release, whose promises today's code must keep."""

import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from tests.testbed.machine import CACHE, ROOT, run

COMMIT = "9de0bed"


@cache
def source():
    """Return a folder with the release's files, taken from the clone's history."""
    folder = CACHE / f"release-{COMMIT}"
    if folder.exists():
        return folder
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        draft = Path(scratch, "source")
        draft.mkdir()
        run("git", "archive", f"--output={scratch}/source.tar", COMMIT, cwd=ROOT)
        run("tar", "--extract", "--no-same-permissions", "--file=../source.tar", cwd=draft)
        try:
            draft.rename(folder)
        except OSError:
            # Another test process has just done the same.
            assert folder.exists()
    return folder


def python(*arguments, root=None, **options):
    """Run Python with the packages under `root`, by default the release's."""
    root = root or source()
    env = os.environ | {
        "PYTHONPATH": f"{root / 'operator'}{os.pathsep}{root / 'runner-image'}",
        # The folder is also the context of image builds, whose cache bytecode in it would spoil.
        "PYTHONPYCACHEPREFIX": str(CACHE / "bytecode"),
    }
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=env, capture_output=True, text=True, **options)


def kubedag(*words, **options):
    """Run the release's command line."""
    script = "import sys; from kubedag.cli.main import main; sys.exit(main(sys.argv[1:]))"
    return python("-c", script, *words, **options)
