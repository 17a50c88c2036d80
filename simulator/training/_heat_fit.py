"""A parallel string's heat capacity and cooling, fitted to its probes.

The coolant's temperature is seldom logged, so it is an unknown that may change whenever the load does.
"""

from dataclasses import dataclass

import numpy as np

from diagnostics.arrays import Floats, Ints, block_means, hold, starts_of
from simulator.cells import Thermal
from simulator.checks import ParameterError
from simulator.training._cell_fit import Session

_BIN_S, _LOAD_LASTS_S = 20.0, 400.0
_COOLANT_MOVES_C = (0.01, 0.1, 0.3, 1.5)  # from one load to the next: in a climate chamber, and on the road
_PROBE_OFF_C = 0.3  # against the others
_HEAT_SPREAD = 0.08  # between healthy cells, which share the current unevenly
_MOST_ERROR = 0.1


@dataclass(frozen=True)
class HeatFit:
    thermal: Thermal
    coolant_warming: float
    error_c: float  # RMS
    cooling_error: float  # as a share, and so also of every resistance that the network will give


@dataclass(frozen=True)
class _Run:
    heat_w: Floats  # of one cell, in even steps
    stretch: Ints  # of one load
    seen: Ints  # the steps that have readings
    probes_c: Floats
    source: int


def _run_of(session: Session, heat_w: Floats) -> _Run:
    time_s, step = session.time_s - session.time_s[0], max(float(np.median(np.diff(session.time_s))), _BIN_S)
    grid_s = np.arange(0, time_s[-1], _BIN_S)
    # A reading holds until the next one.
    spent_j = np.append(0, np.cumsum(heat_w[:-1] * np.diff(time_s)))
    on_grid_w = np.diff(np.interp(np.append(grid_s, grid_s[-1] + _BIN_S), time_s, spent_j)) / _BIN_S
    kind = np.sign(session.current_a)
    starts = starts_of(kind)
    lasting = np.diff(time_s[starts], append=time_s[-1]) >= _LOAD_LASTS_S
    edges_s = np.unique(np.concatenate([time_s[starts][lasting], np.append(time_s[starts], np.inf)[1:][lasting]]))
    bins = starts_of(time_s // (3 * step))
    means = block_means(np.column_stack([time_s, hold(session.temperature_c)]), bins)
    means = means[np.isfinite(means).all(axis=1)]
    seen = np.minimum(np.rint(means[:, 0] / _BIN_S).astype(int), len(grid_s) - 1)
    stretch = np.unique(np.searchsorted(edges_s, grid_s, side="right"), return_inverse=True)[1]
    return _Run(on_grid_w, stretch, seen, means[:, 1:], session.source)


def _response(thermal: Thermal, warming: float, cells: int, run: _Run) -> Floats:
    """The probes at each reading: for the heat, for each stretch's coolant, and for how the string started."""
    from scipy.linalg import expm

    inner, outer, share = 1 / thermal.core_to_surface_k_per_w, 1 / thermal.surface_to_coolant_k_per_w, warming / cells
    places, one = np.arange(cells), np.eye(cells)
    upstream = np.tril(share * (1 - share) ** np.maximum(places[:, None] - places - 1, 0), -1)
    rates = np.zeros((2 * cells + 2, 2 * cells + 2))
    rates[:cells, : 2 * cells + 1] = np.column_stack([-inner * one, inner * one, np.ones(cells)]) / thermal.core_j_per_k
    surface = [inner * one, outer * upstream - (inner + outer) * one, np.zeros(cells), outer * (1 - share) ** places]
    rates[cells : 2 * cells] = np.column_stack(surface) / thermal.surface_j_per_k
    step = expm(rates * _BIN_S)[: 2 * cells]
    stretches = run.stretch[-1] + 1
    state, states = np.zeros((2 * cells + 2, stretches + 3)), np.empty((len(run.heat_w), cells, stretches + 3))
    state[: 2 * cells, -2], state[: 2 * cells, -1] = 1.0, np.tile(places / cells - 0.5, 2)
    inputs = np.zeros((len(run.heat_w), 2, stretches + 3))
    inputs[:, 0, 0], inputs[np.arange(len(inputs)), 1, 1 + run.stretch] = run.heat_w, 1.0
    for row, own in enumerate(inputs):
        states[row], state[-2:] = state[cells : 2 * cells], own
        state[: 2 * cells] = step @ state
    return states[run.seen]


def _misses_c(
    thermal: Thermal, warming: float, runs: list[_Run], noise_c: float, moves_c: float
) -> tuple[Floats, float]:
    """What is left once the coolant, the starts and each cell's own ways are fitted, and the price of that freedom."""
    cells, lefts, offsets, price = runs[0].probes_c.shape[1], [], [], 0.0
    sources = sorted({run.source for run in runs})
    for run in runs:
        response = _response(thermal, warming, cells, run)
        design, stretches = response[..., 1:].reshape(-1, response.shape[2] - 1), response.shape[2] - 3
        links = np.diff(np.eye(stretches + 2)[:stretches], axis=0) * noise_c / moves_c
        basis, sizes = np.linalg.qr(np.vstack([design, links]))
        price += 2 * (np.log(np.abs(np.diag(sizes)) + 1e-12).sum() + len(links) * np.log(moves_c))
        own = np.tile(np.eye(cells), (len(response), 1))
        warmer = (own - 1 / cells) * response[..., 0].reshape(-1, 1)
        wanted = np.column_stack([(run.probes_c - response[..., 0]).ravel(), _PROBE_OFF_C * own, _HEAT_SPREAD * warmer])
        wanted = np.pad(wanted, ((0, len(links)), (0, 0)))
        left = wanted - basis @ (basis.T @ wanted)
        lefts.append(left[:, 0])
        offsets.append(np.kron(np.equal(sources, run.source), left[:, 1:]))
    left_c = np.concatenate([*lefts, np.zeros(2 * cells * len(sources))])
    by_offset = np.vstack([*offsets, np.eye(2 * cells * len(sources)) * noise_c])
    return left_c - by_offset @ np.linalg.lstsq(by_offset, left_c)[0], price


def fit_heat(sessions: list[Session], heats_w: list[Floats], usual: Thermal) -> HeatFit:
    """`heats_w` is one cell's, in each session."""
    from scipy.optimize import least_squares

    cells = max(each.temperature_c.shape[1] for each in sessions)
    pairs = [pair for pair in zip(sessions, heats_w, strict=True) if pair[0].temperature_c.shape[1] == cells]
    runs = [run for pair in pairs if np.ptp(pair[0].time_s) > 1500 and len((run := _run_of(*pair)).seen) >= 10]
    if not runs:
        raise ParameterError(
            "The logs are too poor to fit a string to. They need 25 minutes with every cell's temperature."
        )

    def of(values: Floats) -> tuple[Thermal, float]:
        cooling, mass, inner, warming = np.exp(values).tolist()
        sizes = zip(vars(usual).values(), (mass, mass, inner, cooling), strict=True)
        return Thermal(*(value * factor for value, factor in sizes)), min(0.4 * warming, cells / 1.5)

    values, noise_c, moves_c = np.zeros(4), 0.1, _COOLANT_MOVES_C[-1]

    def misses(own: Floats) -> Floats:
        # Surface probes hardly show what lies within, so that stays near the usual.
        return np.append(_misses_c(*of(own), runs, noise_c, moves_c)[0] / noise_c, own / [1.5, 1.0, 0.25, 1.0])

    def cost(tried_c: float) -> float:
        left_c, price = _misses_c(*of(values), runs, noise_c, tried_c)
        return float(left_c @ left_c) / noise_c**2 + price

    for round_ in range(3):
        moves_c = min(_COOLANT_MOVES_C, key=cost) if round_ else moves_c
        result = least_squares(misses, values, bounds=(-3, 3), loss="soft_l1", f_scale=2, max_nfev=30, ftol=1e-6)
        left_c = _misses_c(*of(values := result.x), runs, noise_c, moves_c)[0]
        scale, noise_c = float(left_c.std()) / noise_c, max(float(left_c.std()), 0.005)
    # Errors that last from one reading to the next do not average out.
    memory = float(np.clip(left_c[cells:] @ left_c[:-cells] / (left_c @ left_c), 0, 0.98))
    error = scale * float(np.sqrt(np.linalg.inv(result.jac.T @ result.jac)[0, 0] * (1 + memory) / (1 - memory)))
    thermal, warming = of(values)
    rise_c = max(float(np.quantile(run.heat_w, 0.9)) for run in runs) * thermal.surface_to_coolant_k_per_w
    if error > _MOST_ERROR or rise_c < 0.15:
        raise ParameterError(
            "The logs are too poor to fit the cooling to. They need a load that warms the cells by a degree or more, "
            "such as an hour at 1C, and a rest after it."
        )
    return HeatFit(thermal, warming, noise_c, error)
