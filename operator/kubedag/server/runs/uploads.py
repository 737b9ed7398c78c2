"""Turns each upload into a pack, and stores that or holds it as a preview."""

import asyncio
import time
from typing import NamedTuple

from kubedag.server.runs.compactor import RunCompactor
from kubedag.server.runs.previews import Previews
from kubedag.server.runs.quotas import StoreQuotas
from kubedag.store.objects import ObjectStore
from kubedag.store.packs import PackBuilder, Revision
from kubedag.store.run_files import write_segment
from kubedag.store.summary import Summary
from kubedag_runner.protocol.uploads import Piece


class Upload(NamedTuple):
    """Pieces of one run's files, and their place among that run's uploads."""

    summary: Summary
    pieces: list[Piece]
    revision: Revision


class UploadReceiver:
    """The one way by which a run's files get into the store."""

    def __init__(
        self,
        objects: ObjectStore,
        previews: Previews,
        quotas: StoreQuotas,
        compactor: RunCompactor,
    ) -> None:
        self._objects = objects
        self._previews = previews
        self._quotas = quotas
        self._compactor = compactor

    async def store(self, upload: Upload) -> None:
        """Write an upload as one segment. It is durable when this returns."""
        summary = upload.summary
        pack = await self._pack_and_check_room(upload, follows=0)
        await write_segment(self._objects, summary.folder, pack)
        self._quotas.note_change(summary.namespace, len(pack))
        if summary.is_settled:
            self._compactor.compact_soon(summary)

    async def store_unnumbered(self, summary: Summary, pieces: list[Piece]) -> None:
        """Store files that come from no pod."""
        await self.store(Upload(summary, pieces, Revision(writer=0, sequence=time.time_ns())))

    async def preview(self, upload: Upload, follows: int) -> None:
        self._previews.hold(upload.summary, await self._pack_and_check_room(upload, follows))

    async def _pack_and_check_room(self, upload: Upload, follows: int) -> bytes:
        is_for_records = all(piece.is_document for piece in upload.pieces)
        pack = await asyncio.to_thread(self._pack, upload, follows)
        namespace = upload.summary.namespace
        await self._quotas.require_room(namespace, len(pack), is_for_records=is_for_records)
        return pack

    def _pack(self, upload: Upload, follows: int) -> bytes:
        builder = PackBuilder()
        # Of a piece that comes twice, the later one counts.
        for piece in {(piece.key, piece.offset): piece for piece in upload.pieces}.values():
            revision = upload.revision if piece.is_document else Revision(upload.revision.writer)
            builder.add(piece.key, piece.offset, piece.data, revision)
        return builder.to_bytes(
            newest=upload.revision, follows=follows, receiver=self._previews.replica
        )
