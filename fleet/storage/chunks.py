"""A pack's telemetry in and out of its chunks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diagnostics.arrays import Floats
from diagnostics.telemetry import Telemetry, concatenate, merge
from fleet.models import Chunk, Pack
from fleet.storage import _deduplication, codec
from fleet.storage.codec import decode_telemetry, encode_telemetry, rows_in_a_chunk

_CHUNKS_A_QUERY = 16


def store(pack: Pack, log: Telemetry) -> int:
    """Merge the log in, and count the instants at which it differs from what stays stored. Needs the storing lock."""
    chunk_rows = rows_in_a_chunk(max(log.cell_count, pack.cell_count))
    differing = 0
    while len(log):
        # Either side can be far larger than memory should hold, so they are merged a few chunks at a time.
        until_s = log.time_s[: _CHUNKS_A_QUERY * chunk_rows][-1]
        near = pack.chunks.filter(end_s__gte=log.time_s[0], start_s__lte=until_s)
        touched = list(near.order_by("end_s")[:_CHUNKS_A_QUERY])
        if len(touched) == _CHUNKS_A_QUERY:
            until_s = min(until_s, touched[-1].end_s)
        taken = int(np.searchsorted(log.time_s, until_s, side="right"))
        differing += _merge_in(pack, log[:taken], touched, chunk_rows)
        log = log[taken:]
    return differing


def _merge_in(pack: Pack, log: Telemetry, touched: list[Chunk], chunk_rows: int) -> int:
    before = pack.chunks.filter(end_s__lt=log.time_s[0]).order_by("-end_s").first()
    if before and before.rows < chunk_rows // 2:
        touched = [before, *touched]  # small uploads fill the last chunk up
    merged, differing = merge([*(decode_telemetry(chunk.data) for chunk in touched), log])
    Chunk.objects.filter(pk__in=[chunk.pk for chunk in touched]).delete()
    parts = (merged[first : first + chunk_rows] for first in range(0, len(merged), chunk_rows))
    Chunk.objects.bulk_create(
        Chunk(pack=pack, start_s=part.time_s[0], end_s=part.time_s[-1], rows=len(part), data=encode_telemetry(part))
        for part in parts
    )
    return differing


def remove(pack: Pack, start_s: float, end_s: float) -> None:
    """Delete the samples between these times, both included. Needs the storing lock."""
    sharing = pack.uploads.filter(folded=True, start_s__lte=end_s, end_s__gte=start_s).order_by()
    for upload_id in list(sharing.values_list("pk", flat=True)):
        if upload := sharing.filter(pk=upload_id).select_for_update().first():  # It may have passed its retention.
            sharing.filter(pk=upload_id).update(body=codec.compress(file_bytes(upload.body or b"")), folded=False)
    touched = pack.chunks.filter(end_s__gte=start_s, start_s__lte=end_s)
    edges = [decode_telemetry(chunk.data) for chunk in touched.exclude(start_s__gte=start_s, end_s__lte=end_s)]
    touched.delete()
    for part in (log[rows] for log in edges for rows in (log.time_s < start_s, log.time_s > end_s) if rows.any()):
        span = {"start_s": part.time_s[0], "end_s": part.time_s[-1]}
        pack.chunks.create(**span, rows=len(part), data=encode_telemetry(part))


def nearest(pack: Pack, time_s: float, count: int) -> list[Telemetry]:
    """The chunks before this time, or with none of those, after it. In time order."""
    before = list(pack.chunks.filter(end_s__lt=time_s).order_by("-end_s").values_list("data", flat=True)[:count])
    rows = before[::-1] or pack.chunks.order_by("end_s").values_list("data", flat=True)[:count]
    return [decode_telemetry(data) for data in rows]


def with_cells(log: Telemetry, count: int) -> Telemetry:
    """A chunk is as wide as its widest sample, and a pack can be replaced by one with other cells."""
    if log.cell_count in (0, count) or not count:
        return log

    def fitted(values: Floats) -> Floats:
        blanks = max(count - values.shape[1], 0) if values.shape[1] else 0
        return np.pad(values[:, :count], ((0, 0), (0, blanks)), constant_values=np.nan)

    return replace(log, voltage_v=fitted(log.voltage_v), balancing=fitted(log.balancing))


def stream(pack: Pack, start_s: float = -np.inf, end_s: float = np.inf) -> Iterator[Telemetry]:
    """The samples in time order, a chunk at a time. It pages by time, so chunks may be rewritten meanwhile."""
    while True:
        page = pack.chunks.filter(end_s__gte=start_s).order_by("end_s").values_list("start_s", "end_s", "data")
        rows = list(page[:_CHUNKS_A_QUERY])
        for chunk_start_s, _, data in rows:
            if chunk_start_s > end_s:
                return
            if len(part := decode_telemetry(data).between(start_s, end_s)):
                yield part
        if len(rows) < _CHUNKS_A_QUERY:
            return
        start_s = float(np.nextafter(rows[-1][1], np.inf))


def load(pack: Pack, start_s: float = -np.inf, end_s: float = np.inf) -> Telemetry | None:
    parts = list(stream(pack, start_s, end_s))
    return concatenate(parts) if parts else None


def empty_log(pack: Pack) -> Telemetry:
    """No samples, but every column that the pack has ever sent."""
    earlier = (before.get("cell_count", 0) for before in pack.repairs.standing().values_list("pack_before", flat=True))
    cells, probes = np.empty((0, max([pack.cell_count, *earlier]))), np.empty((0, pack.probe_count))
    return Telemetry.of(np.empty(0), None, cells, probes, balancing=cells if pack.logs_balancing else None)


def file_bytes(data: bytes | memoryview) -> bytes:
    """An upload's kept file. A deduplicated one shares its readings with the chunks, so this may read those."""
    if bytes(data[:1]) != _deduplication.FORMAT:
        return codec.uncompressed(data)
    return _deduplication.restored(data, lambda pack_id, start_s, end_s: stream(Pack(pk=pack_id), start_s, end_s))
