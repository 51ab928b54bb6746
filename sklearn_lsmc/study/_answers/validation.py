"""Comparing a study's proxy with the results of its validation runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._sequential.engine import Engine
from ..._sequential.fit import Fit
from ..._sequential.tables import Pooled, Runs
from ..._utils.typing import Array, Data
from ..._utils.warnings import warn
from ..._validation.screening import is_fitted_scenario
from ...diagnostics import ValidationReport, validation_report
from .._tables import list_scenarios

#: A line's result is taken at face value as far as it misses its prediction by more than this many
#: standard deviations of its noise. A real miss then shows even where the total is flat.
_NOISE_REACH = 3.0


def validation_data(engine: Engine) -> tuple[Array, Data, Array, Array | None] | None:
    """Return the validation scenarios' positions, factors, values and any standard errors."""
    ledger = engine.ledger
    runs = ledger.runs.take(ledger.runs.is_validation & ledger.runs.is_told)
    if not len(runs):
        return None
    pooled = Pooled.of(runs)
    errors = np.sqrt(pooled.path_variance / pooled.paths)
    # The model's standard errors use every path, so they are preferred to the scatter of a few
    # runs.
    _, group = np.unique(runs.scenario, return_inverse=True)
    # An error cannot be estimated from one path, so a stated zero counts only for an exact model.
    own = np.where((runs.n_inner > 1) | ledger.is_exact, runs.std_error, np.nan)
    stated = np.sqrt(np.bincount(group, (runs.n_inner * own) ** 2)) / pooled.paths
    errors = np.where(np.isnan(stated), errors, stated)
    X, values = ledger.scenarios[pooled.scenario], pooled.value
    if ledger.firm.functions:
        values, ratios = _totals(engine.fit(), X, runs, group)
        errors = errors * ratios
    return pooled.scenario, ledger.named(X), values, None if np.isnan(errors).any() else errors


def _totals(fit: Fit, X: Array, runs: Runs, group: Array) -> tuple[Array, Array]:
    """Return the firm's value in each scenario, and its noise as a share of the lines' sum's."""
    ledger, paths = fit.ledger, np.bincount(group, runs.n_inner)
    sums = [np.bincount(group, runs.n_inner * each) for each in fit.results_of_parts(runs).T]
    # Validation runs are not denoised, so their noise is that of the other runs before denoising.
    others = ledger.runs.fitted() or runs
    residuals = fit.results_of_parts(others) - fit.predict_parts(ledger.factors(others))
    covariance = (residuals.T * others.n_inner) @ residuals / len(others)
    noise = _NOISE_REACH * np.sqrt(covariance.diagonal() / paths[:, None])
    noise *= not ledger.is_exact
    results = np.transpose(sums) / paths[:, None]
    totals, slopes = ledger.firm.implied_totals(X, fit.predict_parts(X), results, noise)
    return totals, np.sqrt(np.vecdot(slopes @ covariance, slopes) / (covariance.sum() or 1.0))


def validation(engine: Engine) -> ValidationReport:
    """Compare the proxy with the results of the validation runs."""
    ledger = engine.ledger
    if (data := validation_data(engine)) is None:
        raise NotFittedError(
            "The study has no validation results yet. Call ask_validation(), and pass the model's "
            "results to tell()."
        )
    scenarios, X, values, errors = data
    runs = ledger.runs
    is_fitted = runs.is_told & runs.enters_fit
    fitted = np.vstack([ledger.added.X, ledger.factors(runs.take(is_fitted))])
    if (is_seen := is_fitted_scenario(ledger.scenarios[scenarios], fitted)).all():
        raise NotFittedError(
            "Every validation scenario has since entered the fit, so none of them can test the "
            "proxy. Call ask_validation() for new ones."
        )
    if is_seen.any():
        warn(
            f"The validation leaves out {list_scenarios(ledger, scenarios[is_seen])}, which the "
            "proxy has since been fitted to."
        )
        scenarios, X, values = scenarios[~is_seen], X[~is_seen], values[~is_seen]
        errors = None if errors is None else errors[~is_seen]
    report = validation_report(
        engine.fit().firm_proxy,
        X,
        values,
        std_error=errors,
        scenarios=ledger.named(ledger.scenarios),
        scenario_weight=ledger.weights,
    )
    labels = scenarios if ledger.ids is None else ledger.ids[scenarios]
    index = pd.Index(labels, name=ledger.id_column or "scenario")
    return replace(report, scenarios=report.scenarios.set_axis(index))
