"""An upload that is withdrawn is as if it had never come."""

import time
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from diagnostics import wording
from diagnostics.arrays import DAY_S, HOUR_S
from diagnostics.readers import ReadError
from diagnostics.readers.plain import plain_csv
from fleet.faults import repairs, triage
from fleet.intake import ingest, withdrawals
from fleet.models import Delivery, EvidenceVersion, Fault, Pack, Token, Upload
from fleet.storage import chunks
from simulator.fleets import with_look_alikes
from tests.logs import ago, changed, collapsing, ending, in_local_time, leaking_van, resting, run_flat, van


def send(pack, log):
    return ingest.receive(pack, plain_csv(log))[0]


def stored(pack):
    pack = Pack.objects.get(pk=pack.pk)
    log, kept = chunks.load(pack), ("cell_count", "probe_count", "first_sample_at", "last_sample_at", "layout")
    cycles = list(pack.cycles.values_list("kind", "start_s", "end_s", "samples"))
    return log and plain_csv(log), cycles, [getattr(pack, name) for name in kept], pack.diagnosis()


@cache
def another_van():
    return with_look_alikes(van(77, days=16)).log()


def test_another_vehicles_file_is_warned_of_and_can_be_undone(admin_client, admin_user, make_pack, pack, work):
    _, own = leaking_van()
    middle = own.time_s[0] + 9 * DAY_S, own.time_s[0] + 13 * DAY_S
    wrong, clean = another_van().between(*middle), make_pack("clean")
    send(pack, own.between(0, middle[0]))
    page = admin_client.post("/packs/p1/preview/", {"file": as_file(wrong)}).content.decode()
    upload = send(pack, wrong)
    assert "the pattern among its cells is another" in page and "may be another pack's" in upload.notes[0]
    assert "other readings for" in send(pack, own).notes[0]
    work()
    send(clean, own.between(0, middle[0]))
    assert not [note for note in send(clean, own).notes if "another pack" in note]
    work()
    assert stored(pack) != stored(clean)

    admin_client.post(upload.get_absolute_url(), {"action": "withdraw", "reason": "Van 7's"})
    work()
    assert stored(pack) == stored(clean)
    cases = [set(each.faults.all().open().values_list("kind", "cell", "severity")) for each in (pack, clean)]
    assert cases[0] == cases[1]
    assert "Van 7&#x27;s" in admin_client.get(upload.get_absolute_url()).content.decode()


def as_file(log):
    return SimpleUploadedFile("log.csv", plain_csv(log))


def test_a_file_with_other_probes_is_warned_of(pack):
    send(pack, ago(resting(), 2))
    assert "it has 5 probes where the pack has 3" in send(pack, ago(resting(probes=5), 1)).notes[0]


def test_its_faults_close_as_withdrawn_count_against_no_detector_and_return_with_it(api, admin_user, pack, work):
    send(pack, ago(resting(), 3))
    upload = send(pack, ago(collapsing(), 2))
    work()
    triage.act(admin_user, (fault := Fault.objects.get()).pk, 1, triage.Order("confirm"))
    address = f"/api/v1/uploads/{upload.pk}"
    assert api.delete(address, HTTP_AUTHORIZATION=f"Bearer {Token.issue(pack=pack)}").status_code == 403
    assert api.delete(f"{address}?reason=Wrong").json()["state"] == "withdrawn"
    assert send(pack, chunks.load(pack)) and ingest.receive(pack, ingest.kept_body(upload))[0].state == "withdrawn"
    work()
    fault.refresh_from_db()
    step = fault.events.last()
    assert (fault.state, step.action, step.user, "Wrong" in step.text) == ("withdrawn", "withdrawn", admin_user, True)
    assert Pack.objects.get().status == "unknown"
    api.force_login(admin_user)
    assert not any(any(row["counts"]) for row in api.get("/detectors/").context["rows"])
    assert api.get(f"/faults/{fault.pk}/charts/voltages.json").status_code == 200

    assert api.post(f"{address}/put-back").json()["state"] == "stored"
    work()
    assert (Fault.objects.get().state, Pack.objects.get().status) == ("confirmed", "critical")


def test_a_fault_that_it_cleared_returns(pack, admin_user, work):
    blind = resting(samples=900)
    blind.voltage_v[:, 2] = 0
    send(pack, ago(changed(blind), 50))
    work()
    upload = send(pack, ago(resting(), 1))
    work()
    assert Fault.objects.get().state == "resolved"
    withdrawals.withdraw(admin_user, upload)
    work()
    assert (Fault.objects.get().state, Fault.objects.get().present) == ("new", True)


def test_a_wrong_first_file_no_longer_keeps_the_right_ones_out(pack, admin_user, work):
    wrong, right = send(pack, ago(resting(cells=8), 2)), send(pack, ago(resting(), 1))
    withdrawals.withdraw(admin_user, wrong)
    work()
    assert (Upload.objects.get(pk=right.pk).state, Pack.objects.get().cell_count) == ("diagnosed", 6)
    with pytest.raises(ReadError, match="cannot be put back"):
        withdrawals.put_back(admin_user, wrong)
    assert Upload.objects.get(pk=wrong.pk).state == "withdrawn"


def test_nothing_is_withdrawn_if_rows_of_another_upload_would_be_lost(pack, admin_user):
    log = ago(resting(), 1)
    first, second = send(pack, log[:200]), send(pack, log[100:])
    Upload.objects.filter(pk=second.pk).update(body=None)
    with pytest.raises(ReadError, match="past its retention"):
        withdrawals.withdraw(admin_user, first)
    assert len(chunks.load(pack)) == 300


class Story:
    """Random uploads, withdrawals, triage and repairs on one pack."""

    def __init__(self, seed, pack, user):
        self.random, self.pack, self.user = np.random.default_rng([seed, 17]), pack, user
        self.now_s, self.collapses, self.evidence = int(time.time()) - HOUR_S, {}, {}

    def pick(self, rows):
        rows = list(rows)
        return rows[self.random.integers(len(rows))] if rows else None

    def upload(self):
        make = self.pick([resting, resting, collapsing, collapsing, run_flat])
        log = make(seed=int(self.random.integers(9))) if make is resting else make()
        end_s = self.now_s - self.pick([0, 1, 3, 9, 40, 130, 200]) * DAY_S - self.pick([0, 0, 100, 3 * HOUR_S])
        upload = send(self.pack, log := ending(log, end_s))
        if make is collapsing:
            self.collapses[upload.pk] = log.time_s[200]

    def withdraw(self):
        if upload := self.pick(self.pack.uploads.standing().order_by("received_at")):
            withdrawals.withdraw(self.user, upload)

    def put_back(self):
        if upload := self.pick(self.pack.uploads.filter(state="withdrawn").order_by("received_at")):
            withdrawals.put_back(self.user, upload)

    def triage(self):
        if fault := self.pick(self.pack.faults.all().open().order_by("pk")):
            action = self.pick(triage.offered(fault)[:-3])
            triage.act(self.user, fault.pk, fault.version, triage.Order(action, "Seen"))

    def repair(self):
        at = wording.moment(self.now_s - self.pick([0.5, 2, 20, 150]) * DAY_S)
        triage.record_repair(self.user, self.pack, at, self.pick([(), (3,), (2,)]), "Replaced")

    def correct(self):
        if repair := self.pick(self.pack.repairs.standing()):
            at = repair.at - self.pick([0, 0, 10]) * timedelta(days=1)
            repairs.correct(self.user, repair, at, repair.cells, "Corrected", {})

    def check_that_no_kept_evidence_changed(self):
        now = {each["id"]: each for each in EvidenceVersion.objects.values()}
        assert {key: now.get(key) for key in self.evidence} == self.evidence
        self.evidence = now

    def take_back(self):
        if repair := self.pick(self.pack.repairs.standing()):
            repairs.take_back(self.user, repair, "A mistake")

    def check_that_every_collapse_was_announced(self):
        announced = Delivery.objects.filter(fault__pack=self.pack, fault__kind="thermal_event", severity="critical")
        times_s = [each.fault.since.timestamp() for each in announced.exclude(fault__state="withdrawn")]
        mended = [each for each in self.pack.repairs.standing() if each.cells in ([], [3])]
        for upload in self.pack.uploads.standing().filter(pk__in=self.collapses):
            at_s = self.collapses[upload.pk]
            is_mended = any(each.at.timestamp() > at_s for each in mended)  # history of a cell that is gone
            assert is_mended or any(abs(at_s - time_s) < 1800 for time_s in times_s)

    def without_the_withdrawn(self, twin):
        for repair in self.pack.repairs.standing().order_by("pk"):
            triage.record_repair(self.user, twin, repair.at, repair.cells, "Replaced")
        for upload in self.pack.uploads.standing().order_by("received_at"):
            copy = Upload(pack=twin, digest=upload.digest, body=upload.body, received_at=upload.received_at)
            ingest.read_and_store(copy, ingest.kept_body(upload))
        return twin


@pytest.mark.parametrize("seed", range(6))
def test_any_story_announces_every_collapse_and_ends_as_if_the_withdrawn_had_never_come(
    seed, pack, make_pack, admin_user, work
):
    pack.fleet.destinations.create(name="Never sent to", url="json://127.0.0.1:9")
    story = Story(seed, pack, admin_user)
    steps = ["upload"] * 6 + ["withdraw"] * 3 + ["put_back", "triage", "triage", "repair", "correct", "take_back"]
    for _ in range(16):
        getattr(story, story.pick(steps))()
        if story.random.random() < 0.7:
            work()
            story.check_that_every_collapse_was_announced()
        story.check_that_no_kept_evidence_changed()
    work()
    twin = story.without_the_withdrawn(make_pack("twin"))
    work()
    assert stored(pack) == stored(twin)
    unfounded = pack.faults.all().open().filter(kind="thermal_event", present=False, events__action="opened")
    assert not unfounded.exclude(events__action="repair_taken_back").exists()


@pytest.mark.parametrize("seed", range(6))
def test_whatever_zones_and_signs_come_between_a_withdrawal_changes_no_other_uploads_samples(seed, pack, admin_user):
    story, own_rows = Story(seed, pack, admin_user), {}
    whole = ending(resting(samples=4000, interval_s=10), story.now_s - 2 * DAY_S)
    for number in range(1, 21):
        Pack.objects.update(timezone=(zone := story.pick(["UTC", "Etc/GMT-2", "Etc/GMT+1"])))
        if (step := story.pick(["upload", "upload", "withdraw", "withdraw", "put_back"])) == "upload":
            part, sign = whole[story.pick(range(3000)) :][:1000], story.pick([1, -1])
            body = in_local_time(changed(part, current_a=np.full(len(part), number / 100)))
            options = {"current_sign": "charge-positive" if sign > 0 else "discharge-positive"}
            time_s = part.time_s + int(zone[7:] or 0) * HOUR_S
            own_rows[ingest.receive(pack, body, "", options)[0].pk] = dict.fromkeys(time_s, sign * number)
        else:
            getattr(story, step)()
        expected = {}
        for upload in pack.uploads.standing().order_by("-received_at"):  # the earlier readings stay
            expected |= own_rows[upload.pk]
        log = chunks.load(Pack.objects.get())
        assert (dict(zip(log.time_s, np.round(100 * log.current_a), strict=True)) if log else {}) == expected
