import asyncio
from datetime import UTC, datetime, timedelta

from kubedag.cluster.agenda import Agenda
from kubedag.resources.audit import AuditRecord
from kubedag.server.auditing import Auditor
from kubedag.store.audit import AuditLog
from kubedag.store.objects import ObjectStore
from kubedag_runner.names import short_id


def record(name, **facts):
    return AuditRecord(namespace="team", user="u", via="api", action="a", object=name, **facts)


def test_records_are_paged_newest_first_once_each_and_expire(tmp_path):
    async def check():
        objects, now = ObjectStore.on_volume(tmp_path), datetime.now(UTC)
        log, auditor = AuditLog(objects, "team"), Auditor(objects, Agenda(), timedelta(days=2.5))
        for days in (3, 0, 1, 2, 0):
            await auditor.note(record(str(days), time=now - timedelta(days=days)))
        first, cursor = await log.page(3, "")
        rest, end = await log.page(3, cursor)
        assert ([each.object for each in first + rest], end) == (["0", "1", "2", "3"], "")
        await auditor.expire("", "")
        assert await log.page(9, "") == (first, "")

    asyncio.run(check())


def test_a_record_waits_for_a_broken_store_and_refusals_cannot_fill_it(tmp_path):
    async def check():
        objects, agenda, now = ObjectStore.on_volume(tmp_path), Agenda(), datetime.now(UTC)
        log, auditor = AuditLog(objects, "team"), Auditor(objects, agenda, timedelta(days=1))
        (obstacle := tmp_path / short_id("team")).touch()
        for number in range(400):
            await auditor.note(record(str(number), outcome="refused", time=now))
        await auditor.note(record("kept"))
        obstacle.unlink()
        agenda.open()
        async with asyncio.timeout(60):
            while [each.object for each in (await log.page(1, ""))[0]] != ["kept"]:
                await asyncio.sleep(0.05)
        actions = [each.action for each in (await log.page(500, ""))[0]]
        assert (len(actions), actions.count("further_refusals_this_minute")) == (302, 1)

    asyncio.run(check())
