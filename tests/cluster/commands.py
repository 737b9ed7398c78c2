"""Runs `kubectl`, `kubedag` and shell scripts against the test cluster, as users do."""

import json
import signal
import subprocess
import tempfile
import uuid
from functools import cache
from pathlib import Path

from tests.conftest import KUBEDAG
from tests.testbed.machine import ROOT, environment


def kubectl(*words, stdin=None, who=None, check=True):
    """Run kubectl as the holder of the token `who`, or else as the cluster's admin."""
    identity = [f"--kubeconfig={kubeconfig_for(who)}"] if who else []
    text = stdin if stdin is None or isinstance(stdin, str) else json.dumps(stdin)
    command = ["kubectl", *identity, *map(str, words)]
    result = subprocess.run(
        command, input=text, env=environment(), cwd=ROOT, capture_output=True, text=True
    )
    if check:
        assert result.returncode == 0, f"kubectl {' '.join(command[1:])}: {result.stderr}"
    return result


def kubectl_error(*words, **options):
    result = kubectl(*words, check=False, **options)
    assert result.returncode, f"kubectl {' '.join(words)} passed"
    return result.stderr


def kubedag(*words, who=None, code=0, **options):
    """Run the command line with nothing but a kubeconfig, and check its exit code."""
    env = environment() | ({"KUBECONFIG": kubeconfig_for(who)} if who else {})
    result = subprocess.run(
        [KUBEDAG, *map(str, words)], env=env, capture_output=True, text=True, timeout=180, **options
    )
    assert code in (None, result.returncode), result.stdout + result.stderr
    return result


def shell(script, folder, given="", **variables):
    """Run a script and return its output. It ends at its first failure, with its background jobs."""
    env = environment() | {"KUBEDAG_HOME": _scratch().name, "no_proxy": "localhost"} | variables
    env["PATH"] = f"{Path(KUBEDAG).parent}:{env['PATH']}"
    command = ["bash", "-o", "pipefail", "-exc", f"trap 'jobs -p | xargs -r kill' EXIT\n{script}"]
    result = subprocess.run(
        command, cwd=folder, env=env, input=given, capture_output=True, text=True, timeout=500
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-3000:]
    return result.stdout


def restore_sigint():
    """Use as a `preexec_fn`. Tests started in the background would hand down an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


@cache
def _admin_config():
    return kubectl("config", "view", "--raw", "--flatten", "--minify", "-o", "json").stdout


@cache
def kubeconfig_for(token):
    """Return a kubeconfig that holds only this token. A client certificate beside it would win."""
    config = json.loads(_admin_config())
    config["users"][0]["user"] = {"token": token}
    path = f"{_scratch().name}/{uuid.uuid4().hex}"
    with open(path, "w") as file:
        json.dump(config, file)
    return path
