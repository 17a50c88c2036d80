"""A stored pack as its charts and its report see it."""

from functools import partial

from fleet.charts.figure import Evidence
from fleet.models import Pack, Report
from fleet.storage import chunks
from fleet.storage.codec import decode_views


def evidence_of(pack: Pack, window_s: tuple[float, float] | None = None, picked: tuple[int, ...] = ()) -> Evidence:
    report, span_s = Report.objects.filter(pack=pack).first(), None
    diagnosis, views = (report.diagnosis, decode_views(report.views)) if report else (pack.diagnosis(), {})
    if pack.first_sample_at and pack.last_sample_at:
        span_s = (pack.first_sample_at.timestamp() - 1e-3, pack.last_sample_at.timestamp() + 1e-3)
    samples = partial(chunks.stream, pack)
    return Evidence(pack.spec(), pack.cell_count, diagnosis, views, samples, span_s, window_s, picked)
