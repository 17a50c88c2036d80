"""A short makes a prediction, and later data tests it.

A short of R ohm must drain V/R from the moment that it is found. Most other things that look like one happen once:
a part is swapped, a sensor shifts, a charge is misread. No list of them is complete, but none of them goes on.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from diagnostics.arrays import Floats

_KEPT_SHARE = 0.5  # of the predicted loss. A first estimate runs high, as it is the one that passed a threshold
_HELD_SIGMAS, _FAILED_SIGMAS = 2.0, 3.0  # one cell is tested, so these need not lie far out
_REPEATED_SIGMAS = 5.0  # the later data would then have raised the suspicion by itself
_LEAST_AROUND_A_STEP = 5  # readings: one is left out, three fix the broken line, and one tests it
_TESTED_DAYS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 120)  # of use, after which it is tested


class Prediction(IntEnum):
    """How it has fared."""

    FAILED = -1  # the loss did not go on
    UNTESTED = 0  # too little data has come since
    HELD = 1
    REPEATED = 2  # later data alone shows the loss beyond doubt


def outcome(predicted: Floats | float, lost: Floats | float, error: Floats | float, least: float = 0.0) -> Prediction:
    """The outcome, from what was predicted and what was lost over ever longer spans of later data.

    A short can close again, so the best span counts. Only a loss of `least` or more can repeat the finding.
    Where a span can be read in several ways, each way is a row, and all must bear the prediction out.
    """
    predicted, lost, error = np.broadcast_arrays(*np.atleast_2d(predicted, lost, error))
    went_on = lost >= _KEPT_SHARE * predicted
    if (went_on & (lost >= np.maximum(_REPEATED_SIGMAS * error, least))).all(axis=0).any():
        return Prediction.REPEATED
    if (went_on & (lost >= _HELD_SIGMAS * error)).all(axis=0).any():
        return Prediction.HELD
    has_failed = ~went_on & (predicted - lost > _FAILED_SIGMAS * error)
    return Prediction.FAILED if has_failed[:, -1:].any() else Prediction.UNTESTED


def outcome_of_readings(times: Floats, levels: Floats, errors: Floats, rate: float, least: float) -> Prediction:
    """The outcome for a cell whose SOC deviations, from the first of these on, should drop at `rate`."""
    weight, since = errors**-2.0, times - times[:1]
    total, of_time, of_level, of_square, of_both = (
        np.cumsum(weight * each)[1:] for each in (1, since, levels, since**2, since * levels)
    )
    leverage = np.maximum(of_square - of_time**2 / total, 1e-30)
    fitted_rate = -(of_both - of_time * of_level / total) / leverage
    return outcome(rate * since[1:], fitted_rate * since[1:], since[1:] / np.sqrt(leverage), least)


def outcome_without_a_step(
    times: Floats,
    levels: Floats,
    errors: Floats,
    rate: float,
    least: float,
    *,
    rivals: Sequence[Floats] = (),
    alike: float = 1.0,
) -> Prediction:
    """As `outcome_of_readings`, for readings that may hold the very event that raised the suspicion.

    One step is no loss that goes on, however large it is. So each span is fitted with a line that breaks once, and its
    slope must hold wherever the break is put. The reading at the break is left out, as it can straddle the step.

    That event may have changed more than the level. Each of the `rivals` is what another change of usual size would
    add to the readings, and is fitted along with the line.

    Readings that stray from the best line by more than their errors are held to their own scatter. They stray in
    runs, so `alike` of them count as one.
    """
    if len(times) < _LEAST_AROUND_A_STEP:
        return Prediction.UNTESTED
    since = times - times[0]
    # A row for each place of the break, and a column for each count of readings in a span
    counts = np.arange(_LEAST_AROUND_A_STEP, len(times) + 1)[None]
    breaks = np.minimum(np.arange(len(times))[:, None], counts - 1)
    terms = np.array([np.ones(len(times)), since, levels - levels[0], *rivals])
    sums = np.pad(np.cumsum(terms[:, None] * terms / errors**2, axis=2), ((0, 0), (0, 0), (1, 0)))
    before, after = sums[:, :, breaks], sums[:, :, counts] - sums[:, :, breaks + 1]
    products: Floats = _without_term(before, 0) + _without_term(after, 0)
    for _ in rivals:
        products = _without_term(products, -1, prior=1.0)
    (leverage, together), (_, scatter) = products
    leverage = np.maximum(leverage, 1e-30)
    misfit = (scatter - together**2 / leverage).min(axis=0)
    excess, spans = np.maximum(misfit / (counts - _LEAST_AROUND_A_STEP + 1) - 1, 0.0), since[counts - 1]
    variance = 1 + alike * excess
    return outcome(rate * spans, -together / leverage * spans, np.sqrt(variance / leverage) * spans, least)


def _without_term(products: Floats, term: int, prior: float = 0.0) -> Floats:
    """The other terms' weighted sums of products, once this one is fitted. `prior` holds its size back."""
    others = np.delete(np.arange(len(products)), term)
    shared = products[others, term]
    return products[others][:, others] - shared[:, None] * shared / np.maximum(products[term, term] + prior, 1e-30)


def outcome_by_day(
    days: Floats, levels: Floats, whitener: Callable[[slice], Floats], first: int, rate: float, least: float
) -> Prediction:
    """As `outcome_of_readings`, from the day at `first` on, for deviations whose errors last from day to day.

    `whitener` gives the matrix that makes a healthy cell's deviations on some days independent and of size one.
    """
    spans = []
    for count in sorted({min(each, len(days) - 1 - first) for each in _TESTED_DAYS} - {0}):
        later = slice(first, first + count + 1)
        took, turn = days[later][-1] - days[first], whitener(later)
        ramp = turn @ (days[later] - days[first]) / took
        spans.append((rate * took, -(ramp @ turn @ levels[later]) / (ramp @ ramp), 1 / np.sqrt(ramp @ ramp)))
    predicted, lost, error = np.array(spans).reshape(-1, 3).T
    return outcome(predicted, lost, error, least)


def outcome_of_repeats(count: int) -> Prediction:
    """The outcome for a method that has measured a short so many times, each time on data of its own."""
    return Prediction.REPEATED if count > 1 else Prediction.UNTESTED
