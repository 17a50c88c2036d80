"""Least squares for one step in a short window. A real drive asks for thousands, each too small for NumPy."""

import numba
import numpy as np

from diagnostics.arrays import Floats


@numba.njit(cache=True)
def _project_out(values: Floats, basis: Floats) -> float:
    """Takes the basis out of the values, in place. Returns the sum of the squares that are left."""
    for vector in basis:
        share = 0.0
        for row in range(len(values)):
            share += vector[row] * values[row]
        for row in range(len(values)):
            values[row] -= share * vector[row]
    left = 0.0
    for value in values:
        left += value * value
    return left


@numba.njit(cache=True)
def orthonormal(terms: Floats) -> Floats:
    """One row for a constant, and one for each column that the ones before it do not explain."""
    basis, count = np.full((terms.shape[1] + 1, len(terms)), len(terms) ** -0.5), 1
    for column in range(terms.shape[1]):
        vector = basis[count]
        for row in range(len(terms)):
            vector[row] = terms[row, column]
        whole = _project_out(vector, basis[:1]) ** 0.5 + 1e-9
        left = _project_out(vector, basis[:count]) ** 0.5
        if left > 1.4e-3 * whole:
            for row in range(len(terms)):
                vector[row] /= left
            count += 1
    return basis[:count]


@numba.njit(cache=True)
def fit_step(values: Floats, basis: Floats, onset: int) -> tuple[Floats, float, Floats]:
    """What the basis leaves of a unit step at `onset`, that step's size in the values, and their residual."""
    shape, residual = np.empty(len(values)), np.empty(len(values))
    for row in range(len(values)):
        shape[row], residual[row] = row >= onset, values[row]
    power, size = _project_out(shape, basis) + 1e-12, 0.0
    _project_out(residual, basis)
    for row in range(len(values)):
        size += shape[row] * residual[row] / power
    for row in range(len(values)):
        residual[row] -= size * shape[row]
    return shape, size, residual


@numba.njit(cache=True)
def best_onset(values: Floats, basis: Floats, first: int, stop: int) -> int:
    """The onset, from `first` to before `stop`, whose step leaves the least."""
    best, least = first, np.inf
    for onset in range(first, stop):
        left = _project_out(fit_step(values, basis, onset)[2], basis[:0])
        if left < least:
            best, least = onset, left
    return best


@numba.njit(cache=True)
def polynomial_through(time_s: Floats, values: Floats, degree: int) -> tuple[Floats, Floats]:
    """The least-squares polynomial and its slope, at each time. By Forsythe's recurrence."""
    count, half_s = len(time_s), (time_s[-1] - time_s[0]) / 2
    smooth, slope = np.zeros(count), np.zeros(count)
    terms, slopes, power_before = np.zeros((2, count)), np.zeros((2, count)), 1.0
    for row in range(count):
        terms[0, row] = 1.0
    for order in range(degree + 1):
        now, other, power, share, centre = order % 2, 1 - order % 2, 0.0, 0.0, 0.0
        for row in range(count):
            power += terms[now, row] ** 2
            share += terms[now, row] * (values[row] - smooth[row])
            centre += terms[now, row] ** 2 * (time_s[row] - time_s[0]) / half_s
        for row in range(count):
            smooth[row] += share / power * terms[now, row]
            slope[row] += share / power * slopes[now, row] / half_s
            along = (time_s[row] - time_s[0]) / half_s - centre / power
            slopes[other, row] = terms[now, row] + along * slopes[now, row] - power / power_before * slopes[other, row]
            terms[other, row] = along * terms[now, row] - power / power_before * terms[other, row]
        power_before = power
    return smooth, slope
