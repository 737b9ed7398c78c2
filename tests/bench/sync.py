"""Git sync, against a Git server on the node."""

import tempfile
from pathlib import Path

from kubedag.cluster import kinds
from tests.bench.cluster import team
from tests.bench.figures import Figure, medians, timed
from tests.cluster import rest
from tests.cluster.kubernetes_api import list_objects
from tests.conftest import eventually
from tests.testbed import gitserver, node


def sync_pull():
    with (
        team() as ours,
        tempfile.TemporaryDirectory() as folder,
        gitserver.serving(Path(folder), node.ADDRESS, node.nsenter_command("--net")) as git,
    ):
        git.commit("dags", {f"flow-{n}.yaml": f"steps: [{{run: echo {n}}}]\n" for n in range(1000)})
        ours.configure(gitSync={"repository": f"{git.url}/dags"})
        pull = timed(
            lambda: rest.call("POST", f"/namespaces/{ours.name}/sync/pull", rest.global_admin())
        )

        def versions():
            dags = list_objects(kinds.DAGS, ours.name)
            assert len(dags) == 1000
            assert all("status" in dag for dag in dags)
            return [dag["metadata"]["resourceVersion"] for dag in dags]

        rest.call("GET", "/namespaces", rest.global_admin())
        first, before = pull(), eventually(versions, 300, pause=3)
        [again] = medians(pull, rounds=5)
        assert versions() == before, "a pull of unchanged files wrote a DAG"
    yield Figure("A pull of 1,000 unchanged files", again, "the first pull", first, 0.1)


BENCHMARKS = [sync_pull]
