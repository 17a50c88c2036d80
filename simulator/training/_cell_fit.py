"""The simulator's cell, fitted to logs of a healthy one by least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from diagnostics.arrays import HOUR_S, Floats, Ints, hold, median, running_integral, runs
from diagnostics.chemistries import KNOWN
from diagnostics.features.segments import rest_current_a, trusted
from diagnostics.health.capacity import typical_soc
from diagnostics.kernels.filters import low_pass
from diagnostics.quality import GAP_S
from diagnostics.spec import PackSpec
from diagnostics.telemetry import Telemetry
from simulator.cells import OCV_SOC, CellType, Thermal
from simulator.checks import ParameterError
from simulator.kernel import TABLE_SOC

_MOST_SESSIONS, _MOST_SAMPLES, _POINTS = 12, 40_000, 400
_LEAST_SWING = 0.05  # of capacity, in a session that is worth fitting
_LEAST_RANGE = 0.7  # of the rated capacity, to count as from full to empty
_HYSTERESIS_RATE = CellType.hysteresis_rate
_SOC = np.array(OCV_SOC)


@dataclass(frozen=True)
class Session:
    """Unbroken samples of one cell, or of one string as if it were a cell."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats  # samples x probes
    charge_ah: Floats  # since its start
    source: int  # which log it is of


@dataclass(frozen=True)
class CellFit:
    cell: CellType
    error_v: float  # RMS, without the steep last part of a discharge
    overvoltage_v: Sequence[Floats]  # in each session: how far the voltage stood from the OCV


def sessions_of(logs: Sequence[Telemetry], spec: PackSpec) -> list[Session]:
    """The latest of each log. A series pack stands for its median cell."""
    sessions, capacity_ah = [], spec.capacity_ah or 0.0
    for source, log in enumerate(logs):
        if not log.has("voltage_v") or not log.has("current_a"):
            raise ParameterError("A log to fit to needs the current, and every cell's voltage. One of these lacks it.")
        own_spec, own = spec.for_telemetry(log), []
        if own_spec.layout == "modules":
            raise ParameterError("A log of modules shows no single cell's voltage, so no cell can be fitted to it.")
        log = trusted(log[-10 * _MOST_SAMPLES :], own_spec)[0]
        log = log[np.flatnonzero(np.isfinite(median(log.voltage_v)))]
        for first, stop in runs(np.diff(log.time_s) <= GAP_S / 2):
            part = log[first : stop + 1][:_MOST_SAMPLES]
            current_a = np.nan_to_num(hold(part.current_a))
            current_a = np.where(
                np.abs(current_a) > rest_current_a(spec), current_a, 0.0
            )  # A sensor's offset must not be counted.
            charge_ah = running_integral(part.time_s, current_a)
            if len(part) >= 30 and np.abs(current_a) @ np.gradient(part.time_s) / HOUR_S > _LEAST_SWING * capacity_ah:
                own.append(
                    Session(part.time_s, current_a, median(part.voltage_v), part.temperature_c, charge_ah, source)
                )
        sessions += sorted(own[-40:], key=lambda each: np.ptp(each.charge_ah))[-max(_MOST_SESSIONS // len(logs), 1) :]
    if not sessions:
        raise ParameterError("The logs have no stretch of 30 samples under load, with under five minutes between them.")
    return sessions


def _require_enough(sessions: list[Session], spec: PackSpec, capacity_ah: float, is_whole: bool) -> None:
    missing, levels_a = [], np.quantile(np.concatenate([each.current_a for each in sessions]), [0.02, 0.98])
    if np.ptp(levels_a) < 0.15 * capacity_ah:
        missing.append("a second current, such as a charge or a rest, to tell resistance from the OCV curve")
    deepest = max(float((np.maximum.accumulate(each.charge_ah) - each.charge_ah).max()) for each in sessions)
    lowest_v, known_v = min(each.voltage_v.min() for each in sessions), np.array(KNOWN[spec.chemistry].curves_v)
    highest_v = max(each.voltage_v.max() for each in sessions)
    reaches = lowest_v < known_v[:, OCV_SOC.index(0.02)].max() and highest_v > known_v[:, OCV_SOC.index(0.94)].min()
    if is_whole and not (deepest >= _LEAST_RANGE * capacity_ah and reaches):
        missing.append(
            f"one unbroken discharge from full to empty (the deepest is {deepest / capacity_ah:.0%} of the capacity, "
            f"and the voltages run from {lowest_v:.2f} to {highest_v:.2f} V)"
        )
    if missing:
        raise ParameterError(f"The logs are too poor to fit a cell to. They need {'; and '.join(missing)}.")


class _Model:
    """The parameters are the curve's first voltage and its rises, eight of the circuit, and each session's start."""

    def __init__(self, sessions: list[Session], spec: PackSpec, capacity_ah: float, is_whole: bool) -> None:
        self.sessions, self.is_whole, self.rated_ah = sessions, is_whole, capacity_ah
        self.rows = [self._picked(each) for each in sessions]
        self.known_v = np.mean(KNOWN[spec.chemistry].curves_v[:2], axis=0)
        self.hysteresis = [
            low_pass(
                np.cumsum(np.abs(np.gradient(each.charge_ah))) / capacity_ah,
                np.sign(each.current_a),
                1 / _HYSTERESIS_RATE,
            )
            for each in sessions
        ]
        step_a, step_v = (
            np.concatenate([np.diff(getattr(each, name)) for each in sessions]) for name in ("current_a", "voltage_v")
        )
        large = np.abs(step_a) > 0.1 * capacity_ah
        ohm = (
            float(np.clip(np.nan_to_num(median(step_v[large] / step_a[large]), nan=1.0) * capacity_ah, 0.01, 0.12))
            / capacity_ah
        )
        circuit = [
            np.log(ohm),
            np.log(ohm / 3),
            np.log(ohm / 3),
            np.log(20.0),
            np.log(300.0),
            np.log(0.5),
            np.log(0.004),
            np.log(0.5),
        ]
        starts, are_full = zip(*(self._start(each, spec, ohm) for each in sessions), strict=True)
        self.first = np.concatenate([self.known_v[:1], np.log(np.diff(self.known_v)), circuit, starts])
        self.doubt = np.concatenate(
            [
                [1.0],
                np.full(len(_SOC) - 1, 1.5 if is_whole else 0.5),
                [2, 2, 2, 1, 1, 1.5, 2, 2],
                np.where(are_full, 0.002, 0.3),
            ]
        )

    @staticmethod
    def _picked(session: Session) -> Ints:
        """The rows to fit to: as many by how far the voltage moves as by time, so that the steep ends count."""
        along = np.cumsum(np.abs(np.gradient(low_pass(session.time_s, session.voltage_v - session.voltage_v[0], 20.0))))
        along = along / (along[-1] + 1e-9) + 2 * np.linspace(0, 1, len(along))
        rows = np.unique(np.searchsorted(along, np.linspace(0, along[-1], _POINTS)).clip(1, len(along) - 1))
        # Where a discharge meets its cut-off is its capacity at that load, which is what a short is known by.
        ends = [stop - 1 for first, stop in runs(session.current_a < 0) if stop - first > 30]
        at_cut_off = [row for row in ends if session.voltage_v[row] < session.voltage_v.min() + 0.03][-4:]
        return np.append(rows, np.repeat(at_cut_off, _POINTS // 10)).astype(int)

    def _start(self, session: Session, spec: PackSpec, ohm: float) -> tuple[float, bool]:
        """The charge at a session's start, in rated capacities, and whether a tapered charge makes that sure."""
        charge, rest_v = session.charge_ah / self.rated_ah, session.voltage_v - 1.6 * ohm * session.current_a
        if (
            self.is_whole
            and rest_v.max() > self.known_v[OCV_SOC.index(0.97)] - 0.05
            and charge[rest_v.argmax()] > charge.max() - 0.1
        ):
            before_a = session.current_a[max(int(charge.argmax()) - 3, 0)]
            return 1 - float(charge.max()), bool(0 < before_a < 0.25 * self.rated_ah)
        return float(
            np.clip(median(typical_soc(rest_v, spec.chemistry) - charge), -charge.min(), 1 - charge.max())
        ), False

    def cell_of(self, values: Floats, like: CellType) -> tuple[CellType, list[Floats]]:
        """The fitted cell, and each session's state of charge. Whole logs say where empty and full are."""
        count = len(_SOC)
        r0, r1, r2, tau1_s, tau2_s, when_empty, hysteresis_v, lag = np.exp(values[count : count + 8]).tolist()
        charges = [
            start + each.charge_ah / self.rated_ah
            for start, each in zip(values[count + 8 :], self.sessions, strict=True)
        ]
        low, high = (
            (min(each.min() for each in charges), max(each.max() for each in charges)) if self.is_whole else (0, 1)
        )
        rest_v = values[0] + np.append(0, np.cumsum(np.exp(values[1:count])))
        cell = replace(
            like,
            capacity_ah=float((high - low) * self.rated_ah),
            ocv_v=tuple(rest_v.tolist()),
            r0_ohm=r0,
            r1_ohm=r1,
            r2_ohm=r2,
            tau1_s=tau1_s,
            tau2_s=tau2_s,
            resistance_when_empty=when_empty,
            hysteresis_v=hysteresis_v,
            lag_per_v=lag,
        )
        return cell, [(each - low) / (high - low) for each in charges]

    def overvoltage_v(self, cell: CellType, soc: Floats, place: int) -> Floats:
        own = self.sessions[place]
        amps = own.current_a * (1 + cell.resistance_when_empty * np.exp(-np.maximum(soc, 0) / 0.1))
        fast_v, slow_v = (
            ohm * low_pass(own.time_s, amps, tau_s)
            for ohm, tau_s in ((cell.r1_ohm, cell.tau1_s), (cell.r2_ohm, cell.tau2_s))
        )
        surface_v, rest_v = (
            np.interp(each, TABLE_SOC, cell.ocv_table_v()) for each in (soc + cell.lag_per_v * slow_v, soc)
        )
        return cell.r0_ohm * amps + fast_v + slow_v + cell.hysteresis_v * self.hysteresis[place] + surface_v - rest_v

    def misses_v(self, values: Floats, like: CellType) -> Floats:
        cell, socs = self.cell_of(values, like)
        made_v = (
            np.interp(soc, TABLE_SOC, cell.ocv_table_v()) + self.overvoltage_v(cell, soc, place)
            for place, soc in enumerate(socs)
        )
        return self.at_rows([own_v - own.voltage_v for own_v, own in zip(made_v, self.sessions, strict=True)])

    def at_rows(self, values: Sequence[Floats]) -> Floats:
        return np.concatenate([own[rows] for own, rows in zip(values, self.rows, strict=True)])

    def starts(self) -> Iterator[Floats]:
        """Diffusion moves a discharge's end too far for the fit to find it from just anywhere."""
        for lag, slower in product((0.2, 1, 2.5, 6) if self.is_whole else (1,), (1, 3)):
            values = self.first.copy()
            values[len(_SOC) + np.array([4, 7])] += np.log([slower, lag])
            yield values


def fit_cell(sessions: list[Session], spec: PackSpec, name: str, *, is_whole: bool) -> CellFit:
    """A cell fitted to the logs. With `is_whole` they must run from full to empty, and its capacity is measured too."""
    from scipy.optimize import least_squares

    capacity_ah = spec.capacity_ah or 0.0
    _require_enough(sessions, spec, capacity_ah, is_whole)
    model = _Model(sessions, spec, capacity_ah, is_whole)
    seen_v = np.concatenate([each.voltage_v for each in sessions])
    low_v, high_v = (seen_v.min(), seen_v.max()) if is_whole else (model.known_v[1], model.known_v[-1] + 0.02)
    heat = Thermal.scaled_to(capacity_ah)
    like = CellType(name, spec.chemistry, capacity_ah, tuple(model.known_v), float(low_v), float(high_v), 1, 1, 1, heat)
    like, current_a = replace(like, resistance_per_c=0.0), model.at_rows([each.current_a for each in sessions])
    rest_v = model.at_rows([each.voltage_v for each in sessions]) - 1.6 * np.exp(model.first[len(_SOC)]) * current_a
    slope_v = np.interp(rest_v, model.known_v, np.gradient(model.known_v, _SOC))
    # On the steep ends, a little charge is all the error there is. The network reads discharges, so they count most.
    is_charge = is_whole & (current_a > 0)
    error_v = np.hypot(0.01, 0.003 * slope_v) * np.where(is_charge, 3, 1)

    def misses(own: Floats) -> Floats:
        return np.append(model.misses_v(own, like) / error_v, 2 * (own - model.first) / model.doubt)

    start, reach = min(model.starts(), key=lambda each: np.abs(misses(each)).sum()), np.minimum(3 * model.doubt, 3.5)
    bounds = (model.first - reach, model.first + reach)
    values = least_squares(misses, start, bounds=bounds, loss="soft_l1", x_scale="jac", max_nfev=60, ftol=1e-4).x
    (cell, socs), miss_v = model.cell_of(values, like), model.misses_v(values, like)
    counted = (slope_v <= max(2.0, float(median(slope_v)))) & ~is_charge
    overvoltage_v = [
        own.voltage_v - np.interp(soc, TABLE_SOC, cell.ocv_table_v()) for own, soc in zip(sessions, socs, strict=True)
    ]
    return CellFit(cell, float(np.sqrt(np.mean(miss_v[counted] ** 2))), overvoltage_v)
