"""Implements the `migrate` command, which brings a Dagu installation over.

`installation` reads what there is to move. `offline` prints it or writes it as manifests, and
`importer` sends it to the cluster.
"""

import argparse
from pathlib import Path

from kubedag.cli.migrate.importer import ClusterImporter
from kubedag.cli.migrate.installation import DaguInstallation
from kubedag.cli.migrate.offline import print_plan, write_manifests
from kubedag.cli.migrate.progress import Progress
from kubedag.cli.server_client import ServerClient, run_on_cluster
from kubedag.cli.targets import target_namespace
from kubedag.migration.home import DaguHome


def migrate(arguments: argparse.Namespace) -> None:
    """Migrate a Dagu home, or only plan that, and report what was moved and what was not."""
    home = DaguHome.find(Path(arguments.home))
    home.check_access()
    installation = DaguInstallation(home, target_namespace(arguments))
    progress = Progress(installation.report)

    async def import_into_cluster(_arguments: argparse.Namespace, client: ServerClient) -> None:
        importer = ClusterImporter(installation, client, progress)
        await importer.ensure_namespace()
        if arguments.once and await importer.has_finished_before():
            print(f'"{installation.namespace}" has been migrated already.')
            return
        await importer.import_all()
        progress.print_summary()

    if arguments.dry_run:
        print_plan(installation, progress)
        progress.print_summary()
    elif arguments.output:
        write_manifests(installation, Path(arguments.output).resolve(), progress)
        progress.print_summary()
    else:
        run_on_cluster(import_into_cluster, arguments)
