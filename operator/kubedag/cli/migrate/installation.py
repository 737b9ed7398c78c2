"""Reads what a Dagu installation has to move, converted for one namespace."""

from collections.abc import Iterator

from kubedag.migration import history, settings
from kubedag.migration.definitions import map_dag_names, read_dags
from kubedag.migration.history import MigratedRun
from kubedag.migration.home import DaguHome, MigrationReport
from kubedag.resources.base import Manifest
from kubedag_runner.names import DEFAULT_NAMESPACE


class DaguInstallation:
    """The DAGs, settings and history of a Dagu home. What cannot be moved goes into `report`."""

    def __init__(self, home: DaguHome, namespace: str) -> None:
        self.home = home
        self.namespace = namespace
        self.report = MigrationReport()
        self.dags = read_dags(home, namespace, self.report)
        self.namespace_spec = settings.read_settings(home, namespace, self.report)
        self.cluster_role_bindings = self._cluster_role_bindings()

    def _cluster_role_bindings(self) -> list[Manifest]:
        """Make the users' roles global, but only in a migration into the default namespace."""
        role_bindings = self.namespace_spec.role_bindings
        if self.namespace == DEFAULT_NAMESPACE:
            return [settings.to_cluster_role_binding(binding) for binding in role_bindings]
        if role_bindings:
            self.report.notes.append(f'The users\' roles hold in "{self.namespace}" alone.')
        return []

    def read_runs(self) -> Iterator[tuple[str, MigratedRun]]:
        """Yield each run with a label that shows the progress, such as `etl-1 (3/120)`."""
        reader = history.RunReader(self.home, map_dag_names(self.dags), self.report)
        folders = history.list_run_folders(self.home)
        for number, folder in enumerate(folders, start=1):
            run = reader.read(folder)
            if run:
                yield f"{run.name} ({number}/{len(folders)})", run
        for legacy_file in self.home.data.glob("*/*.dat"):
            self.report.not_migrated.append(
                f"{legacy_file}: is history from before Dagu 1.17. Let Dagu convert it first."
            )
