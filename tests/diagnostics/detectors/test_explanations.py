"""Each explanation wins the SOC drop that is its own, loses the one next to it, and raises the detection limit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from diagnostics.detectors.charge_drift.analysis import analyse
from diagnostics.detectors.charge_drift.daily import SocDrop
from diagnostics.detectors.charge_drift.explanations.contest import EXPLANATIONS, Contest
from diagnostics.detectors.charge_drift.explanations.interface import Case, FittedPack
from diagnostics.features.blocks import CELL_BLOCKS, Blocks
from diagnostics.features.segments import Segment, cut
from simulator.faults import LookAlike
from simulator.fleets import with_faults
from tests.logs import changed, van

pytestmark = pytest.mark.slow

CELL, HIGH, FAR_OFF = 6, 14, 19  # counted from 0. The first stands a little low, where no BMS would bleed it
SCENARIO = with_faults(
    van(70, days=60, cells=24),
    "",
    *(LookAlike(CELL + 1, "imbalance", 1.5), LookAlike(HIGH + 1, "overcharge", 3)),
    LookAlike(FAR_OFF + 1, "imbalance", 12),
)


@cache
def fitted(step_v=0.001):
    log, spec = SCENARIO.log(), replace(SCENARIO.spec, layout="series")
    log = changed(log, voltage_v=step_v * np.round(log.voltage_v / step_v))
    history = [(span, CELL_BLOCKS.extract(Segment.of(log, span, spec), spec)) for span in cut(log, spec)]
    return FittedPack(analyse(Blocks.of(history), spec), spec)


def winner(loss, *, pack=None, cell=CELL, days=10, beside=(), **fields):
    """Of a drop over the last days. `beside` is what the next cells lost meanwhile."""
    pack, drops = pack or fitted(), np.zeros(24)
    drops[cell : cell + 1 + len(beside)] = loss, *beside
    times = pack.analysis.test.days
    start = int(np.searchsorted(times, -days))
    drop = SocDrop(20.0, loss, start, len(times) - 1, 0.0, -times[start], drops=drops)
    return Contest.of(Case(pack, cell, replace(drop, **fields))).winner.name


def hidden(name, pack=None):
    return next(each for each in EXPLANATIONS if each.name == name).hides(pack or fitted())


def test_a_short_wins_what_nothing_else_covers_and_hides_what_is_too_faint():
    assert winner(0.03) == "leak"
    assert 0.00005 < hidden("leak")[CELL] < 0.001


def test_balancing_covers_a_cell_that_still_stands_high():
    assert (winner(0.03, cell=HIGH), winner(0.03)) == ("balancing", "leak")
    told = replace(fitted(), spec=replace(fitted().spec, bleed_ohm=33.0))
    assert hidden("balancing", told)[CELL] > hidden("balancing")[CELL] + 0.001


def test_a_board_covers_a_drop_that_four_neighbours_share():
    assert [winner(0.03, beside=[0.03] * count, scale="hours") for count in (3, 2)] == ["board_drift", "leak"]


def test_a_sensor_covers_a_small_jump_and_what_a_neighbour_has_gained():
    assert [winner(loss, days=1.5) for loss in (0.007, 0.03)] == ["sensor_jump", "leak"]
    assert winner(0.03, beside=[-0.03]) == "sensor_jump"


def test_a_replaced_part_covers_its_first_days_and_has_no_limit_in_them():
    def replaced(days_ago):
        analysis, day = fitted().analysis, len(fitted().analysis.drift) - days_ago
        deviations = analysis.drift.copy()
        deviations[:day, CELL] = np.nan
        return replace(fitted(), analysis=replace(analysis, restarts={CELL: day}, drift=deviations))

    assert [winner(0.03, pack=replaced(days_ago)) for days_ago in (2, 30)] == ["replaced_part", "leak"]
    assert [np.isinf(hidden("replaced_part", replaced(days_ago))[CELL]) for days_ago in (2, 30)] == [True, False]


def test_the_curve_covers_more_in_a_cell_that_stands_far_from_the_rest():
    assert [winner(0.03, cell=cell, scale="hours") for cell in (FAR_OFF, CELL)] == ["flat_curve", "leak"]
    assert hidden("flat_curve")[FAR_OFF] > 2 * hidden("flat_curve")[CELL]


def test_a_coarse_log_covers_what_a_fine_one_does_not():
    assert [winner(0.005, pack=fitted(step_v), scale="minutes") for step_v in (0.02, 0.001)] == ["thin_log", "leak"]
    assert hidden("thin_log", fitted(0.02))[CELL] > hidden("thin_log")[CELL] == 0


def test_normal_self_discharge_covers_only_a_slow_drop_from_the_first_day():
    most = hidden("self_discharge")[CELL] * 58
    assert [winner(0.9 * most, days=60), winner(0.9 * most, days=40), winner(2 * most, days=60)] == [
        *("self_discharge", "leak", "leak")
    ]
