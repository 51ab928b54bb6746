"""Tests that shocks and martingales have a mean of zero, without which they would bias a fit."""

import math

import numpy as np

from .._solvers.units import Units
from .._utils.typing import Array
from ..denoising._checks import Names, shock_fault
from ..denoising._sample import Sample

#: The shocks of all dates are tested together on about this many rows.
_POOLED_ROWS = 2**16
#: A moment that is off by this many standard errors is not chance, even among thousands of tests.
_SUSPECT = 5.0
#: A change below this share of a martingale's size is rounding.
_ROUNDING = 1e-6
#: A single date is tested only if this share of the paths rise, and this share fall.
_TWO_SIDED = 0.2


def check_shocks(shocks: Array, states: Array, rows: Array) -> None:
    """Require shocks that are standard normal and independent of the state before their step."""
    n_paths, (n_dates, n_features) = len(rows), states.shape[1:]
    names = Names(
        [f"{j} of the state at the date before" for j in range(n_features)],
        [f"in column {j}" for j in range(shocks.shape[2])],
        [],
    )
    pooled, n_each = [], max(_POOLED_ROWS // n_dates, 1)
    for date in range(1, n_dates):
        X, z = states[rows, date - 1], shocks[rows, date]
        X = Units.of(X).standard(X)
        moments = z.mean(axis=0), (z.var(axis=0) - 1) / 2, X.T @ z / n_paths
        is_suspect = max(np.abs(each).max() for each in moments) > _SUSPECT / math.sqrt(n_paths)
        if is_suspect and (fault := shock_fault(sample_of_step(X, z), names)):
            raise ValueError(f"At date {date}: {fault} shocks[:, k] must lead to states[:, k].")
        some = (date * n_each + np.arange(min(n_each, n_paths))) % n_paths
        pooled.append((X[some], z[some]))
    if pooled:
        X, z = map(np.concatenate, zip(*pooled, strict=True))
        if fault := shock_fault(sample_of_step(X, z), names):
            raise ValueError(fault)


def check_martingales(martingales: Array, states: Array, rows: Array) -> None:
    """Require changes that have a mean of zero, and cannot be foreseen from the state."""
    sums = np.zeros((len(rows), martingales.shape[2], states.shape[2] + 1))
    worst = np.zeros(martingales.shape[2])
    for date in range(1, states.shape[1]):
        X, before = states[rows, date - 1], martingales[rows, date - 1]
        changes = martingales[rows, date] - before
        changes *= np.abs(changes).max(axis=0) > _ROUNDING * np.abs(before).max(axis=0)
        # Relative changes have lighter tails, and bounded signals keep them so.
        sizes = np.abs(before) + np.abs(before).mean(axis=0) + changes.std(axis=0)
        changes /= np.where(sizes > 0, sizes, 1.0)
        # Drifts of different dates can cancel. Rare jumps are too skewed to test by date.
        is_testable = (
            np.minimum((changes > 0).mean(axis=0), (changes < 0).mean(axis=0)) > _TWO_SIDED
        )
        worst = np.maximum(worst, is_testable * _scores(changes))
        sums += changes[:, :, None] * np.tanh(Units.of(X).inputs(X)).T[:, None]
    scores = _scores(sums)
    scores[:, -1] = np.maximum(scores[:, -1], worst)
    column, signal = np.unravel_index(scores.argmax(), scores.shape)
    if scores.max() > _SUSPECT:
        fault = "has a drift" if signal == states.shape[2] else "can be foreseen from the state"
        raise ValueError(
            f"Column {column} of martingales {fault} ({scores.max():.0f} standard errors), so it "
            "would bias the values. Give prices times the discount factor, with any dividends or "
            "coupons reinvested, and on the same paths and dates as states."
        )


def _scores(terms: Array) -> Array:
    """Return by how many standard errors the mean over the paths differs from zero."""
    return np.abs(terms.sum(axis=0)) / np.linalg.norm(terms, axis=0).clip(min=1e-300)


def sample_of_step(X: Array, shocks: Array, controls: Array | None = None) -> Sample:
    """Return the start of one step of each path, in the form that denoising works with."""
    rows, controls = np.arange(len(X)), X[:, :0] if controls is None else controls
    return Sample(X, rows, np.zeros(len(X)), np.ones(len(X)), shocks, controls, rows)
