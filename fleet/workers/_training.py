"""Training a pack type's network on its own healthy packs."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from django.db import InterfaceError, OperationalError, transaction
from django.db.models import Exists, F, OuterRef, QuerySet

from diagnostics.networks.cards import Weights
from diagnostics.spec import PackSpec, SpecError
from diagnostics.telemetry import Telemetry, concatenate
from fleet.models import Fault, Network, Pack, PackType, Training
from fleet.storage import chunks
from fleet.storage.locks import _training
from simulator.checks import ParameterError

MOST_PACKS, _MOST_ATTEMPTS = 12, 2
_CHUNKS = 40  # the latest of each pack: some months of a string, and some cycles of a large pack
_Item = TypeVar("_Item")
logger = logging.getLogger(__name__)


def sound_packs(pack_type: PackType) -> QuerySet[Pack]:
    """The type's packs that list their cells and have no open fault."""
    faulty = Fault.objects.filter(pack=OuterRef("pk")).open()
    return pack_type.packs.filter(~Exists(faulty), cell_count__gt=0).exclude(layout="modules")


def unfinished() -> QuerySet[Training]:
    return Training.objects.filter(state__in=[Training.State.WAITING, Training.State.RUNNING])


def train_next() -> None:
    with _training() as is_free:
        if not is_free or (order := unfinished().select_related("pack_type").order_by("pk").first()) is None:
            return
        own = Training.objects.filter(pk=order.pk)
        if order.attempts >= _MOST_ATTEMPTS:
            own.update(state=Training.State.FAILED, detail="It broke off twice. The worker's log has the cause.")
            return
        own.update(state=Training.State.RUNNING, attempts=F("attempts") + 1, detail="Fitting the logs.")
        try:
            _train(order, own)
        except (ParameterError, SpecError) as error:
            own.update(state=Training.State.FAILED, detail=str(error))
        except (OperationalError, InterfaceError):
            raise  # the sweeper brings it back
        except Exception:
            logger.exception("Training for %s failed", order.pack_type)
            own.update(state=Training.State.FAILED, detail="It failed. The worker's log has the cause.")


def _train(order: Training, own: QuerySet[Training]) -> None:
    from simulator.training import like
    from simulator.training.parameters import written

    packs = list(sound_packs(order.pack_type).filter(serial__in=order.serials).select_related("pack_type"))
    if not packs:
        raise ParameterError("None of these packs is still of this type, with logs and no open fault.")
    if len({(pack.chemistry, pack.capacity_ah, pack.layout == "parallel") for pack in packs}) > 1:
        raise ParameterError("These packs differ in chemistry, capacity or layout. A network knows one cell or string.")
    name = "thermal_cnn" if packs[0].layout == "parallel" else "voltage_cnn"
    fitted_to, kept_back = _split([(concatenate(chunks.nearest(pack, np.inf, _CHUNKS)), pack.spec()) for pack in packs])
    spec = replace(packs[0].spec(), cell_type=order.pack_type.name, layout=None, cells=None)
    fitted = like.fit_like(name, [log for log, _ in fitted_to], spec)
    stages = iter(range(1, 100))

    def progress(items: Iterable[_Item], total: int) -> Iterator[_Item]:
        stage = next(stages)
        for done, item in enumerate(items):
            if done % max(total // 10, 1) == 0:
                own.update(detail=f"Simulating and training: step {stage}, {100 * done // total}% done.")
            yield item

    weights = like.train_like(name, fitted, 1, f"Trained on the server from {len(fitted_to)} logs", progress=progress)
    errors = weights.card.errors | {"sound_logs": like.on_sound_logs(weights, kept_back)}
    with transaction.atomic():
        network = Network.keep(order.pack_type.fleet, Weights.of(replace(weights.card, errors=errors), weights.tensors))
        done = {"detail": " ".join(fitted.words), "parameters": written(fitted.parameters), "network": network}
        own.update(state=Training.State.DONE, **done)


def _split(logs: list[tuple[Telemetry, PackSpec]]) -> tuple[list[tuple[Telemetry, PackSpec]], ...]:
    """The logs to fit to, and those to count false alarms on: every third pack, or a lone one's last third."""
    if len(logs) > 1:
        back = range(len(logs) - 1, 0, -3)
        return [each for place, each in enumerate(logs) if place not in back], [logs[place] for place in back]
    (log, spec), cut = logs[0], 2 * len(logs[0][0]) // 3
    return [(log[:cut], spec)], [(log[cut:], spec)]
