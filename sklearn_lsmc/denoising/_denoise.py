"""The public ``denoise`` function, with its input checks and its conversion of the result."""

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.parallel import root_seed
from .._utils.typing import Array, Data, Seed
from .._validation.copies import find_copies, label_equal_rows
from .._validation.data import (
    check_factors,
    check_lengths,
    check_raw_weights,
    check_values,
    warn_if_misaligned,
)
from .._validation.frames import column_names, plain
from .._validation.paths import check_groups
from ._checks import Names, control_fault, shock_fault
from ._crossfit import cross_fit
from ._sample import PathSample, groups_of_paths


def denoise(
    X: Data,
    y: Data,
    *,
    shocks: Data = None,
    controls: Data = None,
    groups: Data = None,
    sample_weight: Data = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Data:
    """Return values with the same mean in every scenario as ``y``, and less noise.

    The noise of a path comes from the random numbers that drove it. This function predicts that
    noise and subtracts it. Each prediction has a mean of exactly zero and is fitted to other rows,
    so even a poor prediction adds no bias. Where it would not help, the values are left unchanged.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The risk factors.
    y : array-like of shape (n_samples,)
        The simulated values. With ``shocks``, each must be the value of one path.
    shocks : array-like of shape (n_samples, n_shocks), default=None
        The independent standard normal numbers that drove each path, the most important first.
        You may leave some out.
    controls : array-like of shape (n_samples, n_controls), default=None
        Quantities whose mean is zero in every scenario, such as a deflated index less its starting
        value. If ``y`` is a mean over several paths, give the controls' means over the same paths.
    groups : array-like of shape (n_samples,), default=None
        Group labels. Give the same label to rows that are not independent of each other, such as
        paths whose moments were matched together. Paths with equal or opposite shocks are grouped
        automatically.
    sample_weight : array-like of shape (n_samples,), default=None
        The number of paths that were averaged for each value.
    random_state : int, RandomState or Generator, default=None
        Seeds the split into halves and the fits.
    n_jobs : int, default=None
        The number of joblib workers. There are two fits, so more than two do not help.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    array-like of shape (n_samples,)
        The denoised values, of the same type as ``y`` and with its labels. With fewer than 40
        independent rows they equal ``y``.

    Raises
    ------
    ValueError
        If a shock is not an independent standard normal number, or a control's mean is not zero.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, shocks = rng.normal(size=(2, 2_000, 1))
    >>> y = np.maximum(X[:, 0] + 2 * shocks[:, 0], 0)
    >>> values = denoise(X, y, shocks=shocks, random_state=0)
    >>> from scipy.stats import norm
    >>> exact = X[:, 0] * norm.cdf(X[:, 0] / 2) + 2 * norm.pdf(X[:, 0] / 2)
    >>> bool(np.std(values - exact) < np.std(y - exact) / 20)
    True
    """
    if shocks is None and controls is None:
        raise ValueError("denoise needs shocks, controls or both, to predict the noise from.")
    warn_if_misaligned(
        X=X, y=y, shocks=shocks, controls=controls, groups=groups, sample_weight=sample_weight
    )
    paths = checked_paths(X, y, sample_weight, shocks=shocks, controls=controls, groups=groups)
    denoised = cross_fit(paths, root_seed(random_state), n_jobs=n_jobs, verbose=verbose)
    return _in_type_of(y, denoised.values)


def checked_paths(
    X: Data, y: Data, sample_weight: Data, *, shocks: Data, controls: Data, groups: Data
) -> PathSample:
    """Return the rows, once their shocks and controls have passed their tests."""
    factors, values = check_factors(X), check_values(y, "y")
    z, c = _columns(shocks, "shocks", len(values)), _columns(controls, "controls", len(values))
    given = None if groups is None else check_groups(groups, len(values))
    check_lengths(
        X=factors,
        y=values,
        shocks=None if shocks is None else z,
        controls=None if controls is None else c,
    )
    check_sizes(z.shape[1], c.shape[1])
    if z.size and len(z) > 1 and not z.any():
        raise ValueError(
            "The shocks are all zero, as their means over antithetic pairs are. Give each path a "
            "row of its own."
        )
    weights = check_raw_weights(sample_weight, len(values))
    rows = np.arange(len(values))
    group = groups_of_paths(z, given) if z.size else rows if given is None else given
    weights = np.ones(len(values)) if weights is None else weights
    sample = PathSample(factors, rows, values, weights, z, c, group)
    names = Names(_names(X, factors), _names(shocks, z), _names(controls, c))
    tested = sample
    if z.size and given is None:  # Rounding makes shocks equal in scenarios that are unrelated.
        tested = sample.regrouped(group * len(values) + label_equal_rows(factors))
    if fault := shock_fault(tested, names) or control_fault(sample, names):
        raise ValueError(fault)
    if copies := find_copies(z, continuous=True):
        copies.warn(
            "sets of shocks",
            "Rows with equal shocks share their noise, so an error bar that assumes independent "
            "rows will be too narrow.",
        )
    return sample


def check_sizes(n_shocks: int, n_controls: int) -> None:
    """Raise an error if there are more shocks or controls than denoising can use."""
    remedy = "Give only the most important ones, or sums of shocks scaled to unit variance."
    limits.SHOCKS.check(n_shocks, "Denoising", remedy)
    limits.CONTROLS.check(n_controls, "Denoising", "Give only the most important ones.")


def _columns(data: Data, name: str, n_rows: int) -> Array:
    if data is None:
        return np.empty((n_rows, 0))
    if np.ndim(plain(data)) == 1:
        return check_values(data, name)[:, None]
    return check_factors(data, name=name)


def _names(data: Data, array: Array) -> list[str]:
    labels = column_names(data) or [getattr(data, "name", None)] * array.shape[1]
    return [
        repr(name) if isinstance(name, str) else f"in column {j}" for j, name in enumerate(labels)
    ]


def _in_type_of(y: Data, values: Array) -> Data:
    if isinstance(y, pd.Series):
        return pd.Series(values, y.index, name=y.name)
    if isinstance(y, pd.DataFrame):
        return pd.DataFrame(values, y.index, y.columns)
    table = nw.from_native(y, allow_series=True, pass_through=True)
    if isinstance(table, nw.Series):
        return nw.new_series(table.name, values, backend=table.implementation).to_native()
    if isinstance(table, nw.DataFrame):
        return nw.from_dict({table.columns[0]: values}, backend=table.implementation).to_native()
    values = values.reshape(np.shape(y))
    return values.tolist() if isinstance(y, list) else values
