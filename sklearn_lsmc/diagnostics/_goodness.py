"""Hainaut and Akbaraly's goodness-of-fit indicators, and their grid of validation scenarios."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from .._utils import limits
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data, Seed
from .._validation.data import check_factors, check_lengths, warn_if_misaligned
from .._validation.frames import column_names
from .._validation.learners import (
    innermost,
    last_stage,
    output_proxies,
    predicted_outputs,
    predicted_values,
)
from .._validation.outputs import paired_outputs
from .._validation.parameters import check_integer, check_numbers
from ..regressors import FeatureClusteredRegressor, ResponseClusteredRegressor
from ..regressors._base import count_parameters
from ._report import accurate_values


def goodness_of_fit(
    estimator: Any, X: Data, y: Data, *, validation: tuple[Data, Data] | None = None
) -> pd.Series:
    """Compute the four goodness-of-fit indicators of Hainaut and Akbaraly.

    In least-squares Monte Carlo, most of the variance of ``y`` is often noise, so even a perfect
    proxy can have an ``r2`` of only 0.05. For several outputs, the indicators are those of their
    sum.

    Parameters
    ----------
    estimator : regressor
        A fitted proxy, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        The fitting scenarios.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The noisy values of those scenarios.
    validation : tuple (X, values), default=None
        Validation scenarios, such as those from :func:`quantile_grid`, and their accurate values.

    Returns
    -------
    Series
        The following indicators. Any that does not apply is NaN.

        - ``r2`` is the coefficient of determination on the fitting data.
        - ``r2_local`` is the same for a clustered regressor, with each row predicted by the
          model of its own cluster. It does not apply to a joint fit, whose local models are not
          fitted to the rows of their clusters.
        - ``mse`` is the sum of squared residuals, divided by the number of rows minus the number
          of parameters. A model without coefficients counts as having no parameters, and
          several outputs count as having the mean of their numbers.
        - ``validation_mse`` is the mean squared error on the validation scenarios.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> X, y = [[0], [1], [2], [3]], [0, 1, 1, 2]
    >>> goodness_of_fit(LSMCRegressor(1).fit(X, y), X, y).round(2).to_dict()
    {'r2': 0.9, 'r2_local': nan, 'mse': 0.1, 'validation_mse': nan}
    """
    warn_if_misaligned(X=X, y=y)
    table, outputs = predicted_outputs(estimator, X)
    columns = paired_outputs(y, outputs, "y")
    check_lengths(X=table, y=columns)
    y, predicted = columns.sum(axis=1), table.sum(axis=1)
    model, factors = last_stage(estimator, X)
    parts = list(output_proxies(model).values()) or [innermost(model)]
    result = pd.Series(np.nan, ["r2", "r2_local", "mse", "validation_mse"])
    result["r2"] = r2_score(y, predicted)
    if model is innermost(model):  # Otherwise the clusters are those of a transformed target.
        is_staged = all(isinstance(e, ResponseClusteredRegressor) and not e.joint_ for e in parts)
        if is_staged and columns.shape == table.shape:
            local = [
                part.predict_local(factors)[np.arange(len(y)), part.cluster_of(own)]
                for part, own in zip(parts, columns.T, strict=True)
            ]
            result["r2_local"] = r2_score(y, sum(local))
        elif isinstance(parts[0], FeatureClusteredRegressor):
            result["r2_local"] = result["r2"]
    if (degrees_of_freedom := len(y) - np.mean(list(map(count_parameters, parts)))) > 0:
        result["mse"] = np.square(y - predicted).sum() / degrees_of_freedom
    if validation is not None:
        if not isinstance(validation, tuple | list) or len(validation) != 2:
            raise ValueError("validation must be a pair (X, accurate values).")
        values, _ = accurate_values(*validation, outputs=outputs, name="validation values")
        predicted = predicted_values(estimator, validation[0], "estimator")
        result["validation_mse"] = np.square(values.sum(axis=1) - predicted).mean()
    return result


def quantile_grid(
    X: Data, probabilities: Data, *, max_points: int | None = None, random_state: Seed = None
) -> Data:
    """Build validation scenarios from all combinations of the factors' quantiles.

    The grid ignores correlation, so its corners may be far less likely than any scenario in ``X``.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The scenarios from which the quantiles are computed.
    probabilities : sequence of float
        The levels of the quantiles. Hainaut and Akbaraly use 1% to 5%, and 95% to 99%.
    max_points : int, default=None
        The largest number of scenarios to return. If there are more combinations, this many are
        sampled without replacement.
    random_state : int, RandomState or Generator, default=None
        The seed for that sample.

    Returns
    -------
    ndarray or DataFrame of shape (n_points, n_features)
        The validation scenarios, as a data frame if ``X`` is one.

    Examples
    --------
    >>> quantile_grid([[0, 10], [1, 20], [2, 30]], [0, 1]).tolist()
    [[0.0, 10.0], [0.0, 30.0], [2.0, 10.0], [2.0, 30.0]]
    """
    levels = check_numbers(probabilities, "probabilities", None, minimum=0, maximum=1)
    quantiles = np.quantile(check_factors(X), levels, axis=0)
    n_levels, n_features = quantiles.shape
    total = n_levels**n_features
    n = total if max_points is None else min(check_integer(max_points, "max_points"), total)
    limits.CELLS.check(3 * n * n_features, "The grid", "Set max_points, or lower it.")
    rng = stream(root_seed(random_state))
    if total < 2**63:
        chosen = np.arange(n) if n == total else np.sort(rng.choice(total, n, replace=False))
        picks: Array = chosen[:, None] // n_levels ** np.arange(n_features)[::-1] % n_levels
    else:  # With so many combinations, a repeated draw is practically impossible.
        picks = rng.integers(n_levels, size=(n, n_features))
    grid, names = np.take_along_axis(quantiles, picks, axis=0), column_names(X)
    return grid if names is None else pd.DataFrame(grid, columns=names)
