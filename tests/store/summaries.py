from datetime import UTC, datetime, timedelta

from kubedag.store.summary import Summary
from kubedag_runner.records.folder import run_path
from kubedag_runner.records.record import Phase

START = datetime(2030, 1, 31, 23, 59, 50, tzinfo=UTC)


def summary(number, seconds=0, dag="etl", phase=Phase.SUCCEEDED, namespace="team", **fields):
    """Return a run that was created this many seconds after START."""
    created = START + timedelta(seconds=seconds)
    run_id = fields.pop("run_id", f"run-{number}")
    return Summary(
        namespace=namespace,
        dag=dag,
        run_id=run_id,
        folder=f"{run_path(namespace, created, dag, run_id)}_{number:08x}",
        uid=f"{number:08x}",
        created_at=created,
        order=number,
        phase=phase,
        finished_at=created if phase.is_final else None,
        **{"attempt": 1} | fields,
    )
