import io
import zipfile

import numpy as np
import polars as pl
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from diagnostics.readers.plain import plain_csv
from fleet.intake.sorting import sort_in
from fleet.models import Pack, Upload
from fleet.storage import chunks
from tests.logs import resting

VIN = "WV1ZZZ7HZLH000123"
LOGS = {name: resting(samples=40, seed=seed) for seed, name in enumerate(("van-1", "van-12", "0007"))}


@pytest.fixture
def packs(make_pack):
    return [make_pack(name, vin=VIN * (name == "van-12")) for name in LOGS]


def export(names, heading="VIN"):
    frames = [
        pl.read_csv(plain_csv(log)).select(pl.lit(name).alias(heading), pl.all())
        for name, log in zip(names, LOGS.values(), strict=False)
    ]
    return pl.concat(frames).sort("time", maintain_order=True)


def parquet(frame):
    frame.write_parquet(out := io.BytesIO())
    return out.getvalue()


WRITERS = {
    "csv": lambda frame: frame.write_csv().encode(),
    "german": lambda frame: frame.write_csv(separator=";", decimal_comma=True).encode(),
    "json": lambda frame: frame.write_json().encode(),
    "lists": lambda frame: parquet(frame.select(pl.exclude("^v\\d$"), v=pl.concat_list(pl.col("^v\\d$")))),
}


@pytest.mark.parametrize("heading", ["VIN", "Fahrzeug"])
@pytest.mark.parametrize("writer", WRITERS)
def test_one_export_is_split_and_strangers_are_named(packs, writer, heading):
    body = WRITERS[writer](export(["van-1", VIN.lower(), "nobody"], heading))
    *stored, left = sort_in(Pack.objects.all(), [("export", body)])
    assert [each.pack.serial for each in stored] == ["van-1", "van-12"] and '40 rows of "nobody"' in left.detail
    for pack in packs[:2]:
        np.testing.assert_array_equal(chunks.load(pack).voltage_v, LOGS[pack.serial].voltage_v)
    assert all(each.is_repeat for each in sort_in(Pack.objects.all(), [("export", body)])[:2])


def test_a_serial_of_digits_keeps_its_zeros(packs):
    body = export(["0007", "0008"], "Serial number").write_csv().encode() + b",,,,,,,,,,,\n\n"
    stored, left = sort_in(Pack.objects.all(), [("x.csv", body)])
    assert stored.pack == packs[2] and "40 rows of" in left.detail


@pytest.mark.parametrize(
    ("filename", "serial"),
    [
        ("van-1.csv", "van-1"),
        ("Export VAN_12 2026-03-02.csv", "van-12"),
        (f"log_{VIN}.csv", "van-12"),
        ("0007.csv", "0007"),
        ("run 0007.csv", None),
        ("van-123.csv", None),
        ("van-1 and van-12.csv", None),
    ],
)
def test_a_file_goes_only_to_the_one_pack_that_its_name_holds(packs, filename, serial):
    (result,) = sort_in(Pack.objects.all(), [(filename, plain_csv(resting(samples=40)))])
    assert (result.pack and result.pack.serial, Upload.objects.count()) == (serial, bool(serial))


def test_a_name_and_a_column_that_disagree_store_nothing(packs):
    (result,) = sort_in(Pack.objects.all(), [("van-1.csv", export([VIN]).write_csv().encode())])
    assert "its rows are of" in result.detail and not Upload.objects.exists()


def test_a_zip_is_sorted_but_only_into_the_users_own_fleets(packs, make_pack, member, client, api):
    make_pack("bus-1", "Buses")
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name in ("van-1", "bus-1"):
            archive.writestr(f"logs/{name}.csv", plain_csv(LOGS["van-1"]))
    client.force_login(member("operator"))
    files = [SimpleUploadedFile("all.zip", out.getvalue()), SimpleUploadedFile("van-12.csv", b"nonsense")]
    assert b"1 of 3 parts stored" in client.post("/upload/", {"files": files}).content
    assert dict(Upload.objects.values_list("pack__serial", "state")) == {"van-1": "stored", "van-12": "rejected"}
    answer = api.post("/api/v1/telemetry", out.getvalue(), content_type="application/zip").json()
    assert [(each["pack"], each["stored"]) for each in answer] == [("bus-1", True), ("van-1", True)]


def zipped(paths):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for seed, path in enumerate(paths):
            archive.writestr(path, plain_csv(resting(samples=40, seed=seed)))
    return out.getvalue()


@pytest.mark.parametrize(
    ("name", "members", "serials"),
    [
        ("bus-1-50.zip", ["bus-2.csv", "bus-77.csv"], ["bus-2", None]),
        ("bus-1.zip", ["bus-1/log.csv", "bus-2/log.csv"], ["bus-1", "bus-2"]),
        ("bus-1.zip", ["monday.csv", "tuesday.csv"], ["bus-1", "bus-1"]),
        ("depot.zip", ["bus-1/bus-2.csv", "bus-2/2026-03-15.csv"], [None, "bus-2"]),
        ("rack-1.2.csv", [], [None]),
        ("rack-1.csv", [], ["rack-1"]),
        ("tram-5 (1).csv", [], ["tram-5"]),
        ("1001_2026-03-15.csv", [], ["1001"]),
    ],
)
def test_a_path_names_its_own_pack_or_none(make_pack, name, members, serials):
    for serial in ("bus-1", "bus-2", "rack-1", "tram-5", "tram-5-1", "1001"):
        make_pack(serial)
    files = [(name, zipped(members) if members else plain_csv(resting(samples=40)))]
    shown = sort_in(Pack.objects.all(), files, dry_run=True)
    assert [each.pack and each.pack.serial for each in shown] == serials and not Upload.objects.exists()
    stored = sort_in(Pack.objects.all(), files)
    assert [each.upload and each.upload.pack.serial for each in stored] == serials
    assert all(each.detail.startswith("Not stored") for each in stored if not each.upload)
