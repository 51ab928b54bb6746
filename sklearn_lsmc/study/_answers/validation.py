"""Comparing a study's proxy with accurate values, from validation runs or from the user."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._sequential.engine import Engine
from ..._sequential.fit import Fit
from ..._sequential.ledger import Ledger
from ..._sequential.tables import Added, Pooled
from ..._utils.correlation import correlation_of
from ..._utils.typing import Array
from ..._utils.warnings import warn
from ..._validation.learners import quiet_values
from ..._validation.screening import is_fitted_scenario, list_numbers
from ...diagnostics import ValidationReport, validation_report

#: A line's result is taken at face value as far as it misses its prediction by more than this many
#: standard deviations of its noise. A real miss then shows even where the total is flat.
_NOISE_REACH = 3.0


class Accurate(NamedTuple):
    """Accurate valuations with their labels. Standard errors are NaN where they are unknown."""

    labels: pd.Index
    X: Array
    #: The firm's values.
    values: Array
    errors: Array
    #: The number of paths behind each, which is infinite for the user's own accurate values.
    paths: Array
    #: These have a column for each simulated line, and are NaN where only the sum was given.
    lines: Array
    line_errors: Array

    def take(self, rows: Array) -> "Accurate":
        """Return some of the valuations."""
        return Accurate._make(column[rows] for column in self)


def validation_data(engine: Engine) -> Accurate | None:
    """Return the results of the validation runs, followed by the user's own accurate values."""
    ledger = engine.ledger
    labels, table, paths = _pooled_runs(ledger)
    if ledger.accurate is not None:
        labels += [f"added {k + 1}" if labels else k for k in range(len(ledger.accurate))]
        table = table.extended(ledger.accurate)
        paths = np.append(paths, np.full(len(ledger.accurate), np.inf))
    if not len(table):
        return None
    fit, values, line_errors = engine.fit(), table.value, table.outputs["line_errors"]
    errors = np.where(np.isinf(paths), np.nan_to_num(table.std_error), table.std_error)
    if ledger.lines:  # The lines' noise is taken to be related as it is in the fitting data.
        covariance = _path_covariance(fit, fit.lines)
        sizes = np.sqrt(covariance.diagonal() / (covariance.sum() or 1.0))
        of_sum = np.sqrt(np.vecdot(line_errors @ correlation_of(covariance), line_errors))
        errors = np.where(np.isnan(of_sum), errors, of_sum)
        line_errors = np.where(np.isnan(line_errors), np.outer(errors, sizes), line_errors)
    if ledger.firm.functions:
        covariance, results = _path_covariance(fit, fit.parts), fit.results_of_parts(table)
        noise = np.sqrt(covariance.diagonal() / paths[:, None]) * (not ledger.is_exact)
        stated = line_errors if ledger.firm.needs_lines else errors[:, None]
        noise = np.where(np.isinf(paths)[:, None], stated, noise)
        predicted = fit.predict_parts(table.X)
        values, slopes = ledger.firm.implied_totals(
            table.X, predicted, results, _NOISE_REACH * noise
        )
        effects = slopes * stated
        errors = np.sqrt(np.vecdot(effects @ correlation_of(covariance), effects).clip(min=0))
    index = pd.Index(labels, name=ledger.id_column or "scenario")
    return Accurate(index, table.X, values, errors, paths, table.lines, line_errors)


def _pooled_runs(ledger: Ledger) -> tuple[list[Any], Added, Array]:
    """Return the label, the mean results and the number of paths of each validation scenario."""
    runs = ledger.runs.take(ledger.runs.is_validation & ledger.runs.is_told)
    pooled, group = Pooled.of(runs), np.unique(runs.scenario, return_inverse=True)[1]
    # The model's standard errors use every path, so they are preferred to the scatter of a few
    # runs. An error cannot be estimated from one path, so a stated zero counts only for an exact
    # model.
    own = np.where((runs.n_inner > 1) | ledger.is_exact, runs.std_error, np.nan)
    stated = np.sqrt(np.bincount(group, (runs.n_inner * own) ** 2)) / pooled.paths
    errors = np.where(np.isnan(stated), np.sqrt(pooled.path_variance / pooled.paths), stated)
    lines = np.zeros((len(pooled), len(ledger.lines)))
    np.add.at(lines, group, runs.lines * (runs.n_inner / pooled.paths[group])[:, None])
    outputs = {"value": pooled.value, "std_error": errors, "lines": lines}
    outputs["line_errors"] = np.full(lines.shape, np.nan)
    labels = pooled.scenario if ledger.ids is None else ledger.ids[pooled.scenario]
    table = Added(ledger.scenarios[pooled.scenario], pooled.scenario, pooled.paths, outputs)
    return labels.tolist(), table, pooled.paths


def _path_covariance(fit: Fit, parts: list[Fit]) -> Array:
    """Return the covariance of the noise of one path in some parts, before any denoising."""
    ledger = fit.ledger
    runs = ledger.runs.fitted()
    rows = Added(ledger.factors(runs), runs.round, runs.n_inner, runs.outputs) or ledger.added
    results = rows.value[:, None] if parts[0] is fit else rows.lines
    residuals = results.T - [quiet_values(each.proxy, ledger.named(rows.X)) for each in parts]
    residuals = np.nan_to_num(residuals)
    return (residuals * rows.n_inner) @ residuals.T / len(rows)


def unseen(ledger: Ledger, data: Accurate) -> Array:
    """Return whether each validation scenario has stayed out of the fit."""
    fitted = np.vstack([ledger.added.X, ledger.factors(ledger.runs.fitted())])
    return ~is_fitted_scenario(data.X, fitted)


def validation(engine: Engine) -> ValidationReport:
    """Compare the firm's proxy, and that of each line, with the accurate values."""
    ledger = engine.ledger
    if (data := validation_data(engine)) is None:
        raise NotFittedError(
            "The study has no validation results yet. Call ask_validation() and pass the "
            "model's results to tell(), or pass accurate values to add_validation()."
        )
    if not (is_new := unseen(ledger, data)).any():
        raise NotFittedError(
            "Every validation scenario has since entered the fit, so none of them can test the "
            "proxy. Pass others to add_validation(), or call ask_validation() for new ones."
        )
    if not is_new.all():
        seen = list_numbers(data.labels.to_numpy()[~is_new], "scenario")
        warn(f"The validation leaves out {seen}, which the proxy has since been fitted to.")

    def compare(proxy: Any, rows: Accurate, values: Array, errors: Array) -> ValidationReport:
        report = validation_report(
            proxy,
            ledger.named(rows.X),
            values,
            std_error=errors if not np.isnan(errors).any() else None,
            scenarios=ledger.named(ledger.scenarios),
            scenario_weight=ledger.weights,
        )
        return replace(report, scenarios=report.scenarios.set_axis(rows.labels))

    fit, data = engine.fit(), data.take(is_new)
    rows = data.take(~np.isnan(data.lines.sum(axis=1)))
    columns = zip(ledger.lines, fit.lines, rows.lines.T, rows.line_errors.T, strict=True)
    outputs = {k: compare(e.proxy, rows, *own) for k, e, *own in columns if len(rows.X)}
    return replace(compare(fit.firm_proxy, data, data.values, data.errors), outputs=outputs or None)
