"""Implements the two modes of `migrate` that need no cluster: `--dry-run` and `--output`."""

from pathlib import Path

from kubedag.cli.migrate.installation import DaguInstallation
from kubedag.cli.migrate.progress import Progress
from kubedag.migration import history
from kubedag.resources.base import API_VERSION
from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.errors import KubedagError


def print_plan(installation: DaguInstallation, progress: Progress) -> None:
    """Print everything that a migration would move."""
    print(f"Namespace {installation.namespace} gets:")
    print(to_yaml(installation.namespace_spec.to_manifest()))
    for dag in installation.dags:
        spec = dag.resource["spec"]
        details = [f"from {dag.file}", *spec.get("files", ())]
        if "suspend" in spec:
            details.append("suspended")
        progress.record("DAG", f"{dag.name} ({', '.join(details)})", "to move")
    for label, run in installation.read_runs():
        progress.record("run", label, "to queue" if run.is_queued else "to move")
    for conversation in history.read_conversations(installation.home, installation.report):
        progress.record("conversation", conversation["id"], "to move")


def write_manifests(installation: DaguInstallation, folder: Path, progress: Progress) -> None:
    """Write the Namespace, its role bindings and the DAGs into a folder, for `kubectl apply`."""
    home = installation.home
    if folder.is_relative_to(home.dags) or folder.is_relative_to(home.data):
        raise KubedagError(f"{folder}: lies in Dagu's own folders, which are never changed.")
    namespace = {
        "apiVersion": API_VERSION,
        "kind": "Namespace",
        "metadata": {"name": installation.namespace},
        "spec": installation.namespace_spec.to_manifest(),
    }
    manifests_by_file = {"namespace.yaml": [namespace, *installation.cluster_role_bindings]}
    for dag in installation.dags:
        manifests_by_file[f"dag-{dag.name}.yaml"] = [dag.resource]

    folder.mkdir(parents=True, exist_ok=True)
    for name, manifests in manifests_by_file.items():
        documents = [to_yaml(manifest) for manifest in manifests]
        (folder / name).write_text("---\n".join(documents))
        progress.record("file", str(folder / name), "written")
    installation.report.not_migrated.append(
        "History, queued runs, conversations and the state of git sync are not manifests. Once "
        "these are applied, run `kubedag migrate` without --output: it leaves the DAGs alone."
    )
