from unittest import mock

import numpy as np
import pytest

from diagnostics.readers.plain import plain_csv
from fleet.intake import ingest
from fleet.models import Pack, Training
from fleet.workers._training import train_next
from simulator.faults import Short
from simulator.training import like
from tests.logs import cycled


@pytest.fixture
def path(make_pack, work):
    own = make_pack("other", capacity_ah=50).fleet.pack_types.create(name="Own")
    Pack.objects.update(pack_type=own)
    for number, c_rate in enumerate((0.5, 1.5, 1.0)):
        ingest.receive(make_pack(f"cell-{number}", capacity_ah=3, pack_type=own), plain_csv(cycled(c_rate, number)))
    work()
    return f"/manage/{own.fleet_id}/types/{own.pk}/train/"


def test_an_admin_trains_reads_the_card_and_only_then_uses_it(path, admin_client, make_pack, work):
    log = cycled(0.5, 7, (Short(1, 5),))
    shorted = make_pack("shorted", capacity_ah=3, measured_capacity_ah=2.95, pack_type=Pack.objects.first().pack_type)
    ingest.receive(shorted, plain_csv(log[np.flatnonzero(log.current_a < -1)]))
    for _ in range(2):
        admin_client.post(path, {"packs": ["cell-0", "cell-1", "cell-2", "other"]})
    with mock.patch.dict(like.SIZES, voltage_cnn=(1000, 3)):
        train_next()
    work()
    training = Training.objects.get()
    assert training.network.card["errors"]["sound_logs"] == {"logs": 1, "judged": 1, "false_alarms": 0, "skipped": []}
    assert "0 of 1 log" in admin_client.get(path).content.decode() and not shorted.faults.exists()
    page = admin_client.post(path, {"use": training.network_id}, follow=True).content.decode()
    work()
    assert "It is set for 4 packs. It does not fit 1" in page
    outcomes = [(words.partition(":")[0], count) for words, count in admin_client.get(path).context["outcomes"]]
    assert outcomes == [("Skipped", 3), ("Judged", 1)]  # only one has a measured capacity
    assert shorted.faults.get().finding["detectors"] == ["voltage_cnn"]
    assert [pack.serial for pack in admin_client.get(path).context["packs"]].count("shorted") == 0
    admin_client.post(path, {"stop_using": training.network_id})
    assert not Pack.objects.filter(network__isnull=False).exists()


def test_a_refusal_is_shown_and_a_training_that_kills_its_worker_is_given_up(path, admin_client):
    admin_client.post(path, {"packs": ["cell-0"]})
    train_next()
    assert "too poor to fit" in admin_client.get(path).content.decode()  # its only discharge is partly kept back
    admin_client.post(path, {"packs": ["cell-0", "cell-1"]})
    for _ in range(2):
        with mock.patch.object(like, "fit_like", side_effect=SystemExit), pytest.raises(SystemExit):
            train_next()
    train_next()
    assert (Training.objects.first().state, Training.objects.first().detail[:18]) == ("failed", "It broke off twice")
