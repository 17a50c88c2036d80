"""A kept file shares its readings with the telemetry, and always comes back byte for byte."""

import gzip
import json
from datetime import timedelta

import numpy as np
import pytest
from django.core.management import call_command
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from diagnostics.readers import ReadError, read_log
from diagnostics.readers.plain import plain_csv
from diagnostics.telemetry import Telemetry
from fleet.intake import ingest, withdrawals
from fleet.models import Upload
from fleet.storage import _deduplication, chunks, codec, retention
from tests.logs import START_S, ago, changed, leaking_van, resting

LOG = resting(200, cells=24, probes=4)


def table(row_of, between=",", end="\n"):
    header = between.join(["time", "current_a", *(f"v{cell}" for cell in range(1, 25))])
    rows = (
        between.join([f"{at:.0f}", "0", *map(row_of, row)]) for at, row in zip(LOG.time_s, LOG.voltage_v, strict=True)
    )
    return end.join([header, *rows, ""]).encode()


def kept(upload):
    return ingest.kept_body(Upload.objects.get(pk=upload.pk))


@pytest.mark.parametrize(
    "body",
    [
        plain_csv(LOG),
        table("{:.3f}".format, end="\r\n"),
        table("{:.4f}".format, "\t"),
        table(lambda volts: f"{1000 * volts:.0f}"),
        table(lambda volts: f"{volts:.3f}".replace(".", ","), ";"),
        json.dumps({"time": LOG.time_s.tolist(), "current_a": [0] * 200, "v": LOG.voltage_v.tolist()}).encode(),
    ],
    ids=["plain", "fixed", "four decimals", "millivolts", "decimal commas", "JSON"],
)
def test_the_usual_spellings_take_a_fraction_of_the_room(pack, body):
    upload, _ = ingest.receive(pack, body)
    assert upload.folded and len(upload.body) < len(codec.compress(body)) / 3
    assert kept(upload) == chunks.file_bytes(upload.body) == body


@pytest.mark.parametrize("body", [gzip.compress(plain_csv(LOG)), table("{:.3e}".format), b"no log"])
def test_any_other_file_is_kept_whole(pack, body):
    upload, _ = ingest.receive(pack, body)
    assert not upload.folded and kept(upload) == body


@given(st.integers(0, 999), st.floats(0, 0.1), st.sampled_from([0, 1, 3, 5]), st.binary(max_size=4))
def test_whatever_folds_unfolds(seed, blank_share, decimals, junk):
    random = np.random.default_rng(seed)
    values = np.where(random.random((30, 12)) < blank_share, np.nan, random.normal(3, 2, (30, 12)).round(decimals))
    log = Telemetry.of(START_S + np.arange(30) / 8, None, values[:, :8], values[:, 8:] - 3)
    body, at = plain_csv(log), random.integers(2000)
    body = body[:at] + junk + body[at:]
    if folded := _deduplication.deduplicated(body, log, 1):
        assert _deduplication.restored(folded, lambda *_: [log[:11], log[11:]]) == body
    assert folded or junk or blank_share or decimals < 3


def test_rows_that_come_between_or_fill_blanks_change_no_kept_file(pack):
    gappy = changed(LOG[::2])
    gappy.voltage_v[5::9, 3] = np.nan
    other = changed(LOG, voltage_v=LOG.voltage_v + 0.002)
    uploads = [ingest.receive(pack, plain_csv(each))[0] for each in (gappy, LOG, other)]
    assert [upload.folded for upload in uploads] == [True, True, False]
    assert [kept(upload) for upload in uploads] == [plain_csv(each) for each in (gappy, LOG, other)]


def test_a_withdrawal_and_a_reread_keep_every_file(pack, admin_user, work):
    bodies = [plain_csv(LOG[:120]), plain_csv(LOG[80:])]
    uploads = [ingest.receive(pack, body)[0] for body in bodies]
    assert all(upload.folded for upload in uploads)
    for change, rows in (
        (lambda: withdrawals.withdraw(admin_user, uploads[0]), LOG[80:]),
        (lambda: call_command("reread", pack.serial), LOG[80:]),
        (lambda: withdrawals.put_back(admin_user, uploads[0]), LOG),
        (lambda: call_command("reread", pack.serial), LOG),
    ):
        change(), work()
        assert [kept(upload) for upload in uploads] == bodies
        assert plain_csv(chunks.load(pack)) == plain_csv(rows)
    assert pack.uploads.filter(folded=True).count() == 2


def test_a_file_outlives_the_retention_of_its_samples(pack, settings):
    log = leaking_van()[1][:9000]
    upload, _ = ingest.receive(pack, body := plain_csv(ago(log, 400)))
    ingest.receive(pack, plain_csv(ago(log[:100], 1)))
    settings.KEEP_TELEMETRY_DAYS = 200
    retention.prune()
    assert upload.folded and len(chunks.load(pack)) < 5000 and kept(upload) == body
    assert len(read_log(kept(upload)).log) == len(log)
    settings.KEEP_BODIES_DAYS = 1
    Upload.objects.update(received_at=timezone.now() - timedelta(2), state="diagnosed")
    retention.prune()
    assert not Upload.objects.filter(folded=True).exists()


def test_samples_deleted_behind_its_back_are_an_error_and_never_another_file(pack):
    upload, _ = ingest.receive(pack, plain_csv(LOG))
    pack.chunks.all().delete()
    with pytest.raises(ReadError, match="changed or deleted"):
        kept(upload)
