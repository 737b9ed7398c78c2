import asyncio
from datetime import UTC, datetime, timedelta

from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import WorkQueue
from kubedag.resources.audit import AuditRecord
from kubedag.server.audit.auditor import Auditor
from kubedag.store.audit import AuditLog
from kubedag.store.volume import VolumeStore
from kubedag_runner.clock import Clock
from kubedag_runner.names import namespace_short_id


def make_record(name, **fields):
    return AuditRecord(namespace="team", user="u", via="api", action="a", object=name, **fields)


async def test_records_are_paged_newest_first_once_each_and_expire(tmp_path):
    objects = VolumeStore(tmp_path)
    log = AuditLog(objects, "team")
    auditor = Auditor(objects, WorkQueue(Clock()), timedelta(days=2.5), Clock())
    now = datetime.now(UTC)
    for days in (3, 0, 1, 2, 0):
        await auditor.record(make_record(str(days), time=now - timedelta(days=days)))

    first_page, cursor = await log.list_page(3, "")
    second_page, last_cursor = await log.list_page(3, cursor)
    assert [record.object for record in first_page + second_page] == ["0", "1", "2", "3"]
    assert last_cursor == ""

    await auditor.delete_expired_records(ObjectKey(""))
    assert await log.list_page(9, "") == (first_page, "")


async def test_a_record_waits_for_a_broken_store_and_refusals_cannot_fill_it(tmp_path):
    objects = VolumeStore(tmp_path)
    log = AuditLog(objects, "team")
    queue = WorkQueue(Clock())
    auditor = Auditor(objects, queue, timedelta(days=1), Clock())
    file_in_place_of_folder = tmp_path / namespace_short_id("team")
    file_in_place_of_folder.touch()
    now = datetime.now(UTC)
    for number in range(400):
        await auditor.record(make_record(str(number), outcome="refused", time=now))
    await auditor.record(make_record("kept", time=now + timedelta(seconds=1)))

    file_in_place_of_folder.unlink()
    queue.start()
    while not queue.is_idle:
        await asyncio.sleep(0.01)

    records, _ = await log.list_page(500, "")
    assert records[0].object == "kept"
    assert len(records) == 302
    assert [record.action for record in records].count("further_refusals_this_minute") == 1
