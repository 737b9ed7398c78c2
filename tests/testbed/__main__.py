"""The commands behind `make cluster`, `make cluster-down`, `make demo` and `make test`."""

import os
import subprocess
import sys

from tests.testbed import node
from tests.testbed.machine import ROOT, Unavailable, environment, external_kubeconfig

_EXAMPLE = "examples/sales-report"
_SECOND_PHASE = "(disruptive or not cluster) and not slow"
_DEMO = f"""
kubectl apply -f {_EXAMPLE}/namespace.yaml
kubectl wait --for=condition=Ready dagns/team-alpha
kubectl delete --ignore-not-found -f {_EXAMPLE}/run.yaml --cascade=foreground
kubectl apply -f {_EXAMPLE}/dag.yaml -f {_EXAMPLE}/run.yaml
kubectl wait -n team-alpha --for=condition=Succeeded dagrun/sales-report-first --timeout=60s
kubectl get -n team-alpha dagruns
kubectl logs -n team-alpha -l kubedag.dev/run=sales-report-first --tail=-1
.venv/bin/kubedag history -n team-alpha
kubectl get -n team-alpha dagrun/sales-report-first -o jsonpath='{{.status.outputs}}{{"\\n"}}'
"""


def up():
    from tests.testbed.release import bring_up

    bring_up()
    if not external_kubeconfig():
        print(
            "The cluster is up. To use it:\n"
            '  export KUBECONFIG="$PWD/.cluster/kubeconfig" PATH="$PWD/.cluster/bin:$PATH"'
        )


def demo():
    for line in _DEMO.strip().splitlines():
        print(f"\n$ {line}", flush=True)
        subprocess.run(line, shell=True, check=True, cwd=ROOT, env=environment())


def test():
    """A cluster that was started for the tests is removed after they pass."""
    from tests.testbed.release import bring_up

    was_running, obstacle = node.pid() or external_kubeconfig(), None
    with subprocess.Popen(["make", "--no-print-directory", "lint"], cwd=ROOT) as lint:
        try:
            bring_up()
        except Unavailable as reason:
            obstacle = f"The cluster tests did NOT run: {reason}. See docs/development.md."
    if obstacle:
        code = lint.returncode or _pytest("-n2", "-m", "not cluster and not envtest and not slow")
        print(obstacle, file=sys.stderr)
        sys.exit(code or os.environ.get("CI") == "true")
    if (
        lint.returncode
        or _pytest("-n4", "-m", "cluster and not disruptive and not slow")
        # The disruptive tests mostly wait, so other workers take those that need no cluster.
        or _pytest("-n3", "--dist=loadgroup", "--exitfirst", "-m", _SECOND_PHASE)
    ):
        sys.exit("The cluster is still up, for a look. `make cluster-down` removes it.")
    if not was_running:
        node.stop()


def test_cluster():
    """Run only the tests that need a node, on a cluster of their own."""
    from tests.testbed.release import bring_up

    node.stop()
    bring_up()
    failures = [
        _pytest("-n4", "-m", "cluster and not disruptive and not slow"),
        _pytest("-m", "disruptive and not slow"),
    ]
    if any(failures):
        sys.exit("The cluster is still up, for a look. `make cluster-down` removes it.")
    node.stop()


def _pytest(*options):
    return subprocess.run([sys.executable, "-m", "pytest", "-q", *options], cwd=ROOT).returncode


try:
    commands = {"up": up, "down": node.stop, "demo": demo, "test": test, "cluster": test_cluster}
    commands[sys.argv[1]]()
except Unavailable as reason:
    sys.exit(f"This machine cannot have a test cluster: {reason}. See docs/development.md.")
except (RuntimeError, subprocess.CalledProcessError) as error:
    sys.exit(str(error))
