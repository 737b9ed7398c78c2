from datetime import UTC, datetime, timedelta

from kubedag.store.history import RunHistory
from kubedag.store.pack_reader import PackReader
from kubedag.store.packs import PackBuilder, Revision
from kubedag.store.run_files import write_segment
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


async def upload(objects, folder, *pieces, writer=2, sequence=1):
    """Store pieces as one segment, as the server does. Each is a key, an offset and bytes."""
    builder = PackBuilder()
    for key, offset, data in pieces:
        builder.add(key, offset, data, Revision(writer, sequence if key.endswith(".json") else 0))
    await write_segment(objects, folder, builder.to_bytes(newest=Revision(writer, sequence)))


def history_of(objects, namespace="team"):
    """Return a history with nothing cached, as a server that has just started has it."""
    return RunHistory(PackReader(objects), namespace)
