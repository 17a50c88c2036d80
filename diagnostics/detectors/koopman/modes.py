"""The stages of Ghosh et al. 2024, for many windows at once. Arrays are windows x modules x time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diagnostics.arrays import Floats

_GRID_POINTS = 48


def predict(learning: Floats, steps: int, delay: int) -> Floats:
    """Hankel DMD (Eqs. 6 to 8): fit each module's linear model on its delays, and run it forward."""
    hankel = sliding_window_view(learning, delay + 1, axis=-1)
    products = hankel.swapaxes(-1, -2) @ hankel
    gram, ridge = products[..., :-1, :-1], 1e-9 * products[..., :1, :1] + 1e-30
    # The operator only shifts the delays, apart from its last row.
    last_row = np.linalg.solve(gram + ridge * np.eye(delay), products[..., :-1, -1:])[..., 0]
    series = np.concatenate([learning[..., -delay:], np.empty((*learning.shape[:-1], steps))], axis=-1)
    reach = 10 * np.abs(learning).max(axis=-1)  # an unstable fit must not overflow
    for step in range(steps):
        series[..., delay + step] = np.clip((series[..., step : step + delay] * last_row).sum(axis=-1), -reach, reach)
    return series[..., delay:]


def arnoldi_modes(error: Floats, order: int, *, shared: bool) -> Floats:
    """The error's Ritz vectors (Eq. 9), real parts, from one companion matrix for all modules or one for each."""
    snapshots = sliding_window_view(error, order + 1, axis=-1)
    products = snapshots.swapaxes(-1, -2) @ snapshots
    if shared:
        products = products.sum(axis=1, keepdims=True)
    coefficients = np.linalg.solve(
        products[..., :-1, :-1] + (1e-9 * products[..., :1, :1] + 1e-30) * np.eye(order), products[..., :-1, -1:]
    )
    companion = np.concatenate(
        [np.broadcast_to(np.eye(order)[:, 1:], (*coefficients.shape[:-1], order - 1)), coefficients], axis=-1
    )
    vandermonde = np.linalg.eigvals(companion)[..., None] ** np.arange(order)
    return (snapshots[..., :-1] @ np.linalg.pinv(vandermonde)).real


def mean_divergence(modes: Floats, *, shared: bool) -> Floats:
    """Kernel densities of each module's modes, and its mean KL divergence to all modules (Eqs. 12 and 13)."""
    windows, modules, count, order = modes.shape
    # The Ritz values have scales of their own, so each gets its own density. Their divergences add.
    samples = np.moveaxis(modes, 3, 1).reshape(windows * order, modules, count).astype(np.float32)
    low, high = samples.min(axis=(1, 2), keepdims=True), samples.max(axis=(1, 2), keepdims=True)
    samples = (samples - low) / (high - low + 1e-30)
    sigma = samples.std(axis=-1, keepdims=True)
    if shared:
        sigma = np.median(sigma, axis=1, keepdims=True)
    width = np.maximum(1.06 * sigma * samples.shape[-1] ** -0.2, 0.5 / _GRID_POINTS)  # Silverman's rule
    grid = np.linspace(0, 1, _GRID_POINTS, dtype=np.float32)
    # The samples are first counted on the grid, which makes the cost independent of their number.
    rows = np.arange(samples.shape[0] * samples.shape[1]).reshape(*samples.shape[:2], 1)
    places = rows * _GRID_POINTS + np.rint(samples * (_GRID_POINTS - 1)).astype(int)
    counts = np.bincount(places.ravel(), minlength=rows.size * _GRID_POINTS).reshape(*samples.shape[:2], 1, -1)
    kernel = np.exp(-0.5 * ((grid[:, None] - grid) / width[..., None]) ** 2)
    density = (counts.astype(np.float32) @ kernel)[..., 0, :]
    density = density / density.sum(axis=-1, keepdims=True) + 1e-6
    logs = np.log(density)
    # The mean over modules moves inside the sum, so the cost grows with their number and not its square.
    return (
        (density * (logs - logs.mean(axis=1, keepdims=True)))
        .sum(axis=-1)
        .reshape(windows, order, modules)
        .sum(axis=1, dtype=float)
    )
