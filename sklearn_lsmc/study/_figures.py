"""Computing a study's risk figure, its capital and its validation report."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._estimate import Estimate, from_sources
from .._sequential.base_value import BaseValue, base_value
from .._sequential.capital import loss_from
from .._sequential.engine import Engine
from .._sequential.failures import TOLERATED_SHARE, failed_share
from .._sequential.fit import Fit
from .._sequential.ledger import Ledger
from .._sequential.tables import Pooled
from .._sequential.twins import is_exact, may_share_paths
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.parameters import check_probability
from .._validation.screening import is_fitted_scenario
from ..diagnostics import ValidationReport, validation_report
from ..estimation._scenario_error import scenario_error
from ..measures import RiskMeasure, ThresholdMeasure, check_measure, describe, in_tail
from ._setup import check_reaches_tail
from ._tables import list_scenarios

#: Today's value may lie outside the range of the scenarios' values by the width of that range, plus
#: this share of their size. The share allows for a year's interest or run-off on a riskless value.
_MOST_DRIFT = 0.25


def current_fit(engine: Engine) -> Fit:
    """Return the fit to every valuation so far, or raise NotFittedError if there are none."""
    if not engine.ledger.n_valued:
        raise NotFittedError(
            "The study has no valuations yet. Call ask() and tell(), add(), or run() first."
        )
    return engine.fit()


def estimate(engine: Engine, measure: RiskMeasure | None, confidence: float) -> Estimate:
    """Return a figure, with the errors of the proxy and of the scenarios."""
    ledger = engine.ledger
    measure = check_measure(measure, ledger.measure)
    confidence = check_probability(confidence, "confidence")
    check_reaches_tail(measure, len(ledger.scenarios), ledger.weights)
    fit = current_fit(engine)
    posterior = fit.posterior(measure)
    if not engine.rounds:  # Once there are rounds, the tail scenarios themselves are valued.
        tail = in_tail(measure, posterior.values, ledger.weights)
        warn_if_tail_is_extrapolated(
            fit.proxy, ledger.named(ledger.scenarios), tail, ledger.weights
        )
    sources = {
        "proxy": posterior.error * engine.widening(),
        "scenarios": scenario_error(
            measure, posterior.values, "Use more scenarios.", ledger.weights
        ),
    }
    omits = "losses in regions that no valuation reached"
    if (share := failed_share(ledger, posterior, measure)) > TOLERATED_SHARE:
        omits += f", including {share:.0%} of the tail, where the model failed"
        warn(
            f"About {share:.0%} of the tail could not be valued, because its runs were withdrawn "
            f"({list_scenarios(ledger, ledger.runs.failed_scenarios())}). No valuation supports "
            "the proxy there, so the true figure can be far outside the interval. Fix the model "
            "for those scenarios, and pass their values to add().",
            DataWarning,
        )
    if may_share_paths(ledger.runs):
        omits += ", and the error of inner paths that all rows may share"
    return from_sources(posterior.figure, sources, omits, confidence, possible=measure.bounds)


def capital(engine: Engine, measure: RiskMeasure | None, confidence: float) -> Estimate:
    """Return the loss from the base value to the figure of a measure."""
    measure = check_measure(measure, engine.ledger.measure)
    if isinstance(measure, ThresholdMeasure):
        raise ValueError(
            f"Capital is not defined for the {describe(measure)}, because that figure is not a "
            "value of the portfolio. Use estimate() for this measure, or pass a ValueAtRisk or an "
            "ExpectedShortfall."
        )
    figure, runs = estimate(engine, measure, confidence), engine.ledger.runs
    has_failed = (runs.is_base & (runs.n_inner == 0)).any()
    if has_failed and base_value(engine.ledger, engine.fit()).origin == "proxy":
        warn(
            "The runs of the base scenario were withdrawn, so capital is measured from the "
            "proxy's value in that scenario, which no run has confirmed. Fix the model for the "
            "base scenario, and pass those runs to tell() with their n_inner and with "
            "replace=True.",
            DataWarning,
        )
    base = base_value(engine.ledger, engine.fit())
    warn_if_base_is_far_off(base, engine.fit().posterior(measure).values, "The base value")
    return loss_from(base, figure, measure)


def warn_if_base_is_far_off(base: BaseValue, values: Array, subject: str) -> None:
    """Warn if a base value that the user gave is nowhere near the values of the scenarios."""
    low, high = values.min(), values.max()
    allowed = high - low + _MOST_DRIFT * max(abs(low), abs(high))
    if base.origin == "given" and max(low - base.value, base.value - high) > allowed > 0:
        warn(
            f"{subject} is {base.value:.6g}, but the values of the scenarios range from {low:.6g} "
            f"to {high:.6g}. Check the sign and the unit of base_value.",
            DataWarning,
        )


def base_estimate(engine: Engine) -> Estimate:
    """Return the base value, with a 95% interval."""
    base = base_value(engine.ledger, current_fit(engine))
    return from_sources(
        base.value,
        {"proxy": base.std_error},
        "any error in the cash-flow model",
        0.95,
        degrees_of_freedom=base.degrees_of_freedom,
    )


def validation_data(ledger: Ledger) -> tuple[Array, Data, Array, Array | None] | None:
    """Return the validation scenarios' positions, factors, values and any standard errors."""
    runs = ledger.runs.take(ledger.runs.is_validation & ledger.runs.is_told)
    if not len(runs):
        return None
    pooled = Pooled.of_told(runs)
    errors = np.sqrt(pooled.path_variance / pooled.paths)
    # The model's standard errors use every path, so they are preferred to the scatter of a few
    # runs.
    _, group = np.unique(runs.scenario, return_inverse=True)
    # An error cannot be estimated from one path, so a stated zero counts only for an exact model.
    own = np.where((runs.n_inner > 1) | is_exact(ledger.runs), runs.std_error, np.nan)
    stated = np.sqrt(np.bincount(group, (runs.n_inner * own) ** 2)) / pooled.paths
    errors = np.where(np.isnan(stated), errors, stated)
    X = ledger.named(ledger.scenarios[pooled.scenario])
    return pooled.scenario, X, pooled.value, None if np.isnan(errors).any() else errors


def validation(engine: Engine) -> ValidationReport:
    """Compare the proxy with the results of the validation runs."""
    ledger = engine.ledger
    if (data := validation_data(ledger)) is None:
        raise NotFittedError(
            "The study has no validation results yet. Call ask_validation(), and pass the model's "
            "results to tell()."
        )
    scenarios, X, values, errors = data
    runs = ledger.runs
    is_fitted = runs.is_told & runs.enters_fit
    fitted = np.vstack([ledger.added.X, ledger.factors(runs.scenario[is_fitted])])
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
        engine.fit().proxy,
        X,
        values,
        std_error=errors,
        scenarios=ledger.named(ledger.scenarios),
        scenario_weight=ledger.weights,
    )
    labels = scenarios if ledger.ids is None else ledger.ids[scenarios]
    index = pd.Index(labels, name=ledger.id_column or "scenario")
    return replace(report, scenarios=report.scenarios.set_axis(index))
