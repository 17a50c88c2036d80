from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnostics.arrays import DAY_S
from simulator import duty
from simulator.battery import IDENTICAL, Battery, Design, Spread
from simulator.cells import CELL_TYPES, GHOSH_LFP, YANG_LFP, ZHANG_NMC532
from simulator.faults import LookAlike, Short
from simulator.kernel import TABLE_SOC

STEADY = replace(
    ZHANG_NMC532, resistance_per_c=0.0, resistance_when_empty=0.0, hysteresis_v=0.0, self_discharge_per_month=0.0
)


@given(
    st.sampled_from(sorted(CELL_TYPES)),
    st.integers(1, 3),
    st.integers(1, 3),
    st.floats(2, 500),
    st.booleans(),
    st.integers(0, 99),
)
def test_charge_is_conserved(name, series, parallel, ohm, across_ocv, seed):
    battery = Battery(
        Design(CELL_TYPES[name], series, parallel, bleed_ohm=40.0),
        [Short(1, ohm, across_ocv=across_ocv)],
        soc=0.9,
        seed=seed,
    )
    before = battery.state.soc.copy()
    trace = battery.run([replace(duty.dst(), duration_s=900, balances=True)])
    kept_ah = (battery.state.soc - before) * battery.cells.capacity_ah + battery.state.leaked_ah
    assert kept_ah.reshape(series, parallel).sum(axis=1) == pytest.approx(trace.current_a.sum() / 3600, rel=1e-6)


@pytest.mark.parametrize("across_ocv", [False, True])
def test_energy_that_goes_in_is_stored_or_becomes_heat(across_ocv):
    battery = Battery(Design(ZHANG_NMC532, 2, 2), [Short(3, 8.0, across_ocv=across_ocv)], soc=0.3)

    def stored_j():
        fine = np.linspace(0, 1, 20_001)
        means_v = [
            np.interp(fine * soc, TABLE_SOC, ocv_v).mean()
            for soc, ocv_v in zip(battery.state.soc, battery.cells.ocv_v, strict=True)
        ]
        return 3600 * np.sum(means_v * battery.state.soc * battery.cells.capacity_ah)

    before_j = stored_j()
    trace = battery.run([duty.constant_current(1.0, duration_s=1500), replace(duty.dst(), duration_s=720)])
    supplied_j = trace.current_a @ trace.voltage_v.sum(axis=1)
    assert battery.state.heat_j.sum() > 0.05 * supplied_j
    assert stored_j() - before_j + battery.state.heat_j.sum() == pytest.approx(supplied_j, rel=5e-4)


def test_parallel_currents_sum_to_the_strings_and_spare_the_resistive_cell():
    trace = Battery(Design(YANG_LFP, parallel=5), [LookAlike(2, "high_resistance", 100), Short(4, 0.5)], soc=0.6).run(
        [duty.square_wave()]
    )
    assert trace.cell_current_a.sum(axis=1) == pytest.approx(trace.current_a, abs=1e-6)
    assert np.abs(trace.cell_current_a).mean(axis=0).argmin() == 1


def test_results_converge_as_the_step_shrinks():
    def final(dt_s):
        battery = Battery(Design(ZHANG_NMC532, parallel=3, spread=Spread(resistance=0.2)), [Short(1, 3.0)], soc=0.9)
        battery.run([duty.Step(-1.0, 1600, dt_s=dt_s)])
        return np.concatenate([battery.state.soc, battery.state.core_c / 100])

    errors = [np.abs(final(dt_s) - final(0.05)).max() for dt_s in (8, 2, 0.5)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.parametrize("dt_s", [1.0, 10.0])
def test_steady_temperatures_match_the_closed_form(dt_s):
    cell = replace(STEADY, r1_ohm=0.0, r2_ohm=0.0)
    battery = Battery(Design(cell, 4, coolant_warming=0.8, spread=IDENTICAL))
    battery.run([duty.square_wave(2.0, duration_s=20_000, dt_s=dt_s)])
    heat_w, thermal = (2 * cell.capacity_ah) ** 2 * cell.r0_ohm, cell.thermal
    flow_w_per_k = 4 / thermal.surface_to_coolant_k_per_w / 0.8
    surface_c = 25 + np.arange(4) * heat_w / flow_w_per_k + heat_w * thermal.surface_to_coolant_k_per_w
    assert battery.state.surface_c == pytest.approx(surface_c, abs=1e-3)
    assert battery.state.core_c == pytest.approx(surface_c + heat_w * thermal.core_to_surface_k_per_w, abs=1e-3)


def test_a_short_across_the_terminals_steps_the_voltage_and_one_across_the_ocv_does_not():
    def step_v(across_ocv):
        trace = Battery(Design(STEADY, spread=IDENTICAL), [Short(1, 15.0, 5.0, across_ocv=across_ocv)]).run(
            [duty.rest(6)]
        )
        return trace.voltage_v[4, 0], trace.voltage_v[5, 0]

    before_v, after_v = step_v(False)
    assert after_v == pytest.approx(before_v * 15 / (15 + STEADY.r0_ohm), abs=1e-9)
    assert step_v(True) == pytest.approx((before_v, before_v))


def test_lfp_rests_higher_after_a_charge_than_after_a_discharge():
    def rest_v(c_rate):
        battery = Battery(Design(GHOSH_LFP, spread=IDENTICAL), soc=0.5 - 0.3 * c_rate)
        return battery.run([duty.Step(c_rate, 1080), duty.rest(600)]).voltage_v[-1, 0]

    assert rest_v(1.0) - rest_v(-1.0) == pytest.approx(0.033, abs=0.001)


def test_cold_and_age_raise_the_resistance():
    def drop_v(health, temperature_c):
        battery = Battery(Design(ZHANG_NMC532, health=health, spread=IDENTICAL), temperature_c=temperature_c)
        return -np.diff(battery.run([duty.rest(1), duty.Step(-1.0, 1)]).voltage_v[:, 0])[0]

    assert drop_v(1.0, -3) == pytest.approx(2 * drop_v(1.0, 25), rel=0.02)
    assert drop_v(0.8, 25) == pytest.approx(drop_v(1.0, 25) / 0.8, rel=1e-3)


def test_cc_cv_holds_the_highest_cell_until_the_current_has_fallen():
    trace = Battery(Design(ZHANG_NMC532, 4)).run([duty.cc_cv(1.0, 0.05)])
    assert trace.voltage_v.max() == pytest.approx(4.2)
    assert trace.current_a[[0, -1]] == pytest.approx([4.2, 0.21], abs=0.005)


def test_balancing_closes_a_gap():
    battery = Battery(Design(STEADY, 4, bleed_ohm=33.0, spread=IDENTICAL), [LookAlike(2, "imbalance", 4)], soc=0.95)
    trace = battery.run([duty.Step(0.0, 4 * 3600, dt_s=10, balances=True)])
    assert np.ptp(battery.state.soc) < 0.015
    assert trace.bleeding.any(axis=0).tolist() == [True, False, True, True]


def test_a_parked_cell_discharges_itself_at_its_stated_rate():
    battery = Battery(Design(ZHANG_NMC532, spread=IDENTICAL))
    assert not len(battery.run([duty.Step(0.0, 30 * DAY_S, dt_s=600, log_every=0)]).time_s)
    assert battery.state.soc[0] == pytest.approx(0.49)


def test_shorts_grow_stop_and_come_and_go():
    assert Short(1, 100, 10, halving_s=5, least_ohm=10).ohm_at(20) == pytest.approx(25)
    assert Short(1, 100, 10, halving_s=5, least_ohm=10).ohm_at(900) == pytest.approx(10)
    assert [Short(1, 50, 10, 100, period_s=10, closed_s=2).ohm_at(time_s) for time_s in (5, 11, 15, 21, 101)] == [
        np.inf,
        50,
        np.inf,
        50,
        np.inf,
    ]
