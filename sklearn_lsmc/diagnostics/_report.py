"""Compare a proxy with accurate valuations."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import check_factors, check_lengths, check_scenario_weight
from .._validation.frames import as_table, column_names
from .._validation.labels import paired, row_labels
from .._validation.learners import fitted_range, innermost, predicted_outputs, quiet_values, stages
from .._validation.outputs import paired_outputs
from .._validation.parameters import check_numbers

#: The most bins for the Kullback-Leibler divergence. It is a compromise between resolving the tails
#: and keeping enough scenarios in each bin.
_MOST_BINS = 50
#: The quantiles that separate the bands by default.
BANDS = 0.05, 0.25, 0.75, 0.95


@dataclass(frozen=True, eq=False, repr=False)
class ValidationReport:
    """The result of :func:`validation_report`.

    Each error is the proxy's prediction minus the accurate value. For a proxy of several outputs,
    the report is on their sum.

    Attributes
    ----------
    summary : Series
        Statistics over all scenarios: their number ``n``, the ``mean_error``, the
        ``mean_absolute_error``, the ``rmse`` and the largest absolute error, ``max_error``.
        ``bias_p_value`` is the p-value of a t-test that the mean error is zero. If standard errors
        were given, ``rms_z`` is the root mean square of the errors divided by their standard
        errors, and ``share_beyond_2`` is the share of errors above two standard errors. For a
        perfect proxy, these two are close to 1 and 0.05.
    bands : DataFrame
        The same statistics for each non-empty band of quantiles, with the ``lowest`` and
        ``highest`` accurate value in the band.
    scenarios : DataFrame
        One row per scenario, with the columns ``value``, ``predicted``, ``error``, ``band`` and
        ``outside``. The last says whether the scenario is outside the fitted range, and is NA if
        that range is unknown. If standard errors were given, there are also ``std_error`` and
        ``z``, which is the error divided by it.
    outside : DataFrame or None
        One row per factor that leaves its fitted range, with that range and the numbers of
        scenarios ``below`` and ``above`` it. It is None if the range is unknown.
    kl_divergence : float
        The Kullback-Leibler divergence of the distribution of the predictions from that of the
        accurate values. It is computed on about ``sqrt(n)`` bins, at most 50, which each hold about
        the same number of accurate values.
    outputs : dict or None
        A report like this one for each of several outputs, by name, if their accurate values were
        given. Their scenarios keep the bands of the sum.

    Examples
    --------
    >>> validation_report(lambda X: X[:, 0], np.eye(3), [1, 0, 1]).scenarios["error"].tolist()
    [0.0, 0.0, -1.0]
    """

    summary: pd.Series
    bands: pd.DataFrame
    scenarios: pd.DataFrame
    outside: pd.DataFrame | None
    kl_divergence: float
    outputs: "dict[str, ValidationReport] | None" = None

    def _parts(self) -> list[str | pd.DataFrame]:
        table = pd.concat([self.summary.to_frame("all").T, self.bands]).T
        table = table.map(lambda x: "" if pd.isna(x) else f"{x:.4g}")
        table.loc["n"] = [f"{n:,.0f}" for n in (self.summary["n"], *self.bands["n"])]
        parts: list[str | pd.DataFrame] = ["Proxy minus accurate value, by band of value", table]
        if self.outputs:
            by_output = pd.DataFrame({name: each.summary for name, each in self.outputs.items()})
            parts += ["The same for each output", by_output.T.drop(columns="n")]
        parts.append(f"Kullback-Leibler divergence: {self.kl_divergence:.3g}")
        if self.outside is None:
            return [*parts, "The fitted range is unknown; pass X_fit to check it."]
        if self.outside.empty:
            return [*parts, "All scenarios lie inside the fitted range."]
        count = f"{self.scenarios['outside'].sum():,} of {len(self.scenarios):,}"
        return [*parts, f"Outside the fitted range: {count} scenarios", self.outside]

    def __repr__(self) -> str:
        style = "{:.4g}".format
        parts = self._parts()
        return "\n".join(
            p if isinstance(p, str) else p.to_string(float_format=style) + "\n" for p in parts
        ).rstrip()

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{html.escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(escape=True, float_format="{:.4g}".format)
            for part in self._parts()
        )
        # The classes keep a notebook from typesetting dollar signs in column names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def validation_report(
    estimator: Any,
    X: Data,
    values: Data,
    *,
    std_error: Data = None,
    bands: Data = BANDS,
    X_fit: Data = None,
    scenarios: Data = None,
    scenario_weight: Data = None,
) -> ValidationReport:
    """Compare a proxy with accurate valuations.

    Parameters
    ----------
    estimator : regressor or callable
        A fitted proxy, Pipeline or search, or a function of ``X``.
    X : array-like of shape (n, n_features)
        The validation scenarios.
    values : array-like of shape (n,) or (n, n_outputs)
        The accurate values of those scenarios. If both have an index, they are paired by it. For a
        proxy of several outputs, give either a column for each or only their sum. The columns are
        paired by name if both sides have names.
    std_error : float or array-like of shape (n,) or (n, n_outputs), default=None
        The standard errors of ``values``, if they come from a simulation. A number or a single
        column is that of the sum. From a column for each output, the error of the sum is computed
        with the proxy's ``output_correlation_``, or as if they were independent if it has none.
    bands : sequence of float, default=(0.05, 0.25, 0.75, 0.95)
        The errors are also summarised by band of value, and these are the quantile levels that
        separate the bands. They refer to ``values``, unless ``scenarios`` is given.
    X_fit : array-like of shape (n_samples, n_features), default=None
        The fitting scenarios, which give the fitted range. They are only needed for regressors from
        other libraries, since this library's regressors record their range.
    scenarios : array-like of shape (n_scenarios, n_features), default=None
        Real-world scenarios. If they are given, the bands are those of the real-world distribution.
        Each row of ``X`` is then assigned to a band by comparing its prediction with the
        predictions for these scenarios.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each row of ``scenarios``. The weights need not sum to one.

    Returns
    -------
    ValidationReport
        The report. It prints as tables, which are also available as data frames.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> proxy = LSMCRegressor(1).fit([[0], [1], [2]], [0, 1, 2])
    >>> report = validation_report(proxy, [[1], [3]], [1.0, 3.5])
    >>> float(report.summary["max_error"].round(6)), report.scenarios["outside"].tolist()
    (0.5, [False, True])
    """
    with inner_step():
        table, outputs = predicted_outputs(estimator, X)
    values, errors = accurate_values(X, values, std_error, outputs=outputs)
    accurate, predicted = values.sum(axis=1), table.sum(axis=1)
    if scenarios is not None:
        real_world = quiet_values(estimator, scenarios, "estimator")
        weights = check_scenario_weight(scenario_weight, scenarios)
        # The bands use the predictions. Sorting by the noisy values would put the largest noise
        # into the outer bands, where it would look like a bias.
        band = assign_bands(predicted, bands, real_world, weights)
    elif scenario_weight is not None:
        raise ValueError("scenario_weight applies to the real-world scenarios; pass scenarios too.")
    else:
        band = assign_bands(accurate, bands, accurate)
    flags, outside = _outside(estimator, X, X_fit)

    def compare(accurate: Array, predicted: Array, std_error: Array | None) -> ValidationReport:
        columns = {"value": accurate, "predicted": predicted, "error": predicted - accurate}
        if std_error is not None:
            z = (predicted - accurate) / np.where(std_error > 0, std_error, np.nan)
            columns |= {"std_error": std_error, "z": z}
        rows = pd.DataFrame(columns | {"band": band, "outside": flags}, index=row_labels(X))
        summary, divergence = pd.Series(_statistics(rows)), _divergence(accurate, predicted)
        return ValidationReport(summary, _band_table(rows), rows, outside, divergence)

    error = None if errors is None else error_of_sum(errors, estimator)
    report = compare(accurate, predicted, error)
    if values.shape[1] == 1:
        return report
    own = errors.T if errors is not None and errors.shape == values.shape else [None] * len(outputs)
    reports = map(compare, values.T, table.T, own)
    return replace(report, outputs=dict(zip(outputs, reports, strict=True)))


def accurate_values(
    X: Data, values: Data, std_error: Data = None, *, outputs: Sequence[str], name: str = "values"
) -> tuple[Array, Array | None]:
    """Return values and their standard errors, which may be one number, in the order of ``X``.

    Each has a column for each of the proxy's ``outputs``, or a single column.
    """
    values = paired(values, row_labels(X), name)
    accurate, errors = paired_outputs(values, outputs, name), None
    if std_error is not None:
        labels = row_labels(X if row_labels(values) is None else values)
        std_error = paired(std_error, labels, "std_error")
        std_error = std_error if np.ndim(std_error) else np.full(len(X), std_error)
        if column_names(std_error) is None and np.shape(std_error) == accurate.shape:
            std_error = as_table(std_error, column_names(values))  # They are in the same order.
        errors = paired_outputs(std_error, outputs, "std_error")
        if errors.min() < 0:
            row = errors.min(axis=1).argmin()
            raise ValueError(f"std_error must not be negative; row {row} is below zero.")
    check_lengths(**{"X": X, name: accurate, "std_error": errors})
    return accurate, errors


def error_of_sum(errors: Array, proxy: Any) -> Array:
    """Return the standard error of each row's sum, taking its noise to be like that of the fit."""
    if errors.shape[1] == 1:
        return errors[:, 0]
    correlation = getattr(innermost(proxy), "output_correlation_", np.eye(errors.shape[1]))
    return np.sqrt(np.vecdot(errors @ correlation, errors).clip(min=0))


def assign_bands(
    values: Array, bands: Data, population: Array, weights: Array | None = None
) -> pd.Categorical:
    """Label each value with the quantiles of the population that it lies between."""
    levels = check_numbers(bands, "bands", None, minimum=0, maximum=1)
    cuts = np.unique(np.r_[0.0, levels, 1.0])
    labels = [f"{100 * a:g}-{100 * b:g}%" for a, b in pairwise(cuts)]
    method: Any = "linear" if weights is None else "inverted_cdf"
    edges = np.quantile(population, cuts[1:-1], weights=weights, method=method)
    codes = np.searchsorted(edges, values)
    return pd.Categorical.from_codes(codes.tolist(), pd.Index(labels))


def _band_table(rows: pd.DataFrame) -> pd.DataFrame:
    by_band = {
        band: {**_statistics(part), "lowest": part["value"].min(), "highest": part["value"].max()}
        for band, part in rows.groupby("band", observed=True)
    }
    return pd.DataFrame.from_dict(by_band, orient="index").rename_axis("band")


def _statistics(rows: pd.DataFrame) -> dict[str, float]:
    error = rows["error"]
    n = len(rows)
    spread = error.std() / math.sqrt(n)
    # Errors that are as small as the rounding of the values are no evidence of a bias.
    t = abs(error.mean()) / max(spread, 1e-12 * rows["value"].abs().max(), 1e-300)
    result = {
        "n": n,
        "mean_error": error.mean(),
        "mean_absolute_error": error.abs().mean(),
        "rmse": math.sqrt((error**2).mean()),
        "max_error": error.abs().max(),
        "bias_p_value": 2 * stats.t.sf(t, n - 1) if n > 1 else math.nan,
    }
    if "z" in rows:
        z = rows["z"].dropna()
        result |= {"rms_z": math.sqrt((z**2).mean()), "share_beyond_2": (z.abs() > 2).mean()}
    return result


def _divergence(accurate: Array, predicted: Array) -> float:
    n_bins = min(max(math.isqrt(len(accurate)), 2), _MOST_BINS)
    levels = np.unique(accurate)
    # Edges lie between distinct values, so that rounding cannot move a prediction across one.
    quantiles = np.quantile(accurate, np.arange(1, n_bins) / n_bins)
    below = np.searchsorted(levels, quantiles, side="right")
    below = np.unique(below[below < len(levels)])
    edges = (levels[below - 1] + levels[below]) / 2
    # Adding half a scenario to every bin stops an empty bin from making the divergence infinite.
    p, q = (
        np.bincount(np.searchsorted(edges, v), minlength=len(edges) + 1) + 0.5
        for v in (accurate, predicted)
    )
    return float(stats.entropy(p, q))


def _outside(estimator: Any, X: Data, X_fit: Data) -> tuple[Any, pd.DataFrame | None]:
    """Flag the scenarios outside the fitted range, and count them by factor."""
    if X_fit is not None:
        fitted = check_factors(X_fit, column_names(X), "X_fit")
        given, low, high = X, fitted.min(axis=0), fitted.max(axis=0)
    else:  # The range is that of the first step to record one.
        found = [(given, *ends) for e, given in stages(estimator, X) if (ends := fitted_range(e))]
        if not found:
            return pd.array([pd.NA] * len(X), dtype="boolean"), None
        given, low, high = found[0]
    factors = check_factors(given)
    if factors.shape[1] != len(low):
        raise ValueError(f"X_fit has {len(low)} columns, and X has {factors.shape[1]}.")
    below, above = factors < low, factors > high
    names, outside = column_names(given) or [f"x{j}" for j in range(len(low))], below | above
    columns = {"fitted_min": low, "fitted_max": high, "below": below.sum(0), "above": above.sum(0)}
    flags = pd.array(outside.any(axis=1), dtype="boolean")
    return flags, pd.DataFrame(columns, names)[outside.any(axis=0)]
