"""Computing a study's values, its risk figure, its capital and its validation report."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ..._estimate import Estimate, from_sources
from ..._sequential.base_value import BaseValue, base_scenario, base_value
from ..._sequential.capital import loss_from
from ..._sequential.engine import Engine
from ..._sequential.errors import StudySource
from ..._sequential.failures import TOLERATED_SHARE, failed_share
from ..._sequential.fit import Fit, value_at, values_in
from ..._sequential.ledger import Ledger
from ..._sequential.rolling.change import steps_of_change
from ..._sequential.tables import Pooled
from ..._sequential.twins import is_exact, may_share_paths
from ..._uncertainty.expressions import Predicted
from ..._uncertainty.figures import estimate_of, figure_of, warn_if_extrapolated
from ..._uncertainty.values import UncertainValues
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.base import check_base
from ..._validation.parameters import check_choice, check_probability
from ..._validation.screening import is_fitted_scenario
from ...diagnostics import ValidationReport, validation_report
from ...measures import RiskMeasure, ThresholdMeasure, check_measure, describe
from .._scenarios import other_scenarios
from .._setup import check_reaches_tail
from .._tables import factor_names, list_scenarios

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


def line_fits(engine: Engine) -> dict[str, Fit]:
    """Return the fit to each line of business, by name."""
    ledger = engine.ledger
    if not ledger.lines:
        raise ValueError(
            "This study has no lines of business. To split the capital, create a RiskStudy with "
            "lines=[...]."
        )
    fit = current_fit(engine)
    if ledger.n_valued == np.isnan(ledger.added.lines[:, 0]).sum():
        raise ValueError(
            "No valuation includes the values of the lines yet. Call ask() and tell(), or run(), "
            "first."
        )
    return dict(zip(ledger.lines, fit.lines, strict=True))


def uncertain_values(
    engine: Engine, scenarios: Data, scenario_weight: Data, line: str | None
) -> UncertainValues:
    """Return the values of the total or of a line, in the study's scenarios or in others."""
    source = _checked_source(engine, engine.ledger.measure)
    if line is not None:
        check_choice(line, "line", tuple(line_fits(engine)))
        of_line = engine.fit().source_of_line(engine.ledger.lines.index(line))
        source = replace(of_line, widening=source.widening, omits=source.omits)
    X, weights, labels = other_scenarios(engine.ledger, scenarios, scenario_weight)
    values = values_in(source, X, tested=scenarios is None and bool(engine.rounds))
    return UncertainValues(values, weights, labels)


def estimate(
    engine: Engine,
    measure: RiskMeasure | None = None,
    scenarios: Data = None,
    scenario_weight: Data = None,
    confidence: float = 0.95,
) -> Estimate:
    """Return a figure, with the errors of the proxy and of the scenarios."""
    return _estimate(engine, measure, scenarios, scenario_weight, confidence, np.zeros(1))


def _estimate(
    engine: Engine,
    measure: RiskMeasure | None,
    scenarios: Data,
    scenario_weight: Data,
    confidence: float,
    move: Array,
) -> Estimate:
    """Return a figure minus ``move``, which holds a value and then its draws, if it has any."""
    ledger = engine.ledger
    measure = check_measure(measure, ledger.measure)
    confidence = check_probability(confidence, "confidence")
    X, weights, _ = other_scenarios(ledger, scenarios, scenario_weight)
    check_reaches_tail(measure, len(X), weights)
    # Once there are rounds, runs have covered the study's own scenarios.
    is_tested = scenarios is None and bool(engine.rounds)
    values = values_in(_checked_source(engine, measure), X, tested=is_tested)
    is_own = scenarios is None and scenario_weight is None and measure == ledger.measure
    figure = engine.fit().figure if is_own else figure_of(values, measure, weights)
    if len(move) > 1:
        moves = move[0] + move[1:] - move[1:].mean()
        figure = replace(
            figure, of_values=figure.of_values - move[0], of_draws=figure.of_draws - moves
        )
    return estimate_of(values, measure, weights, confidence, figure)


def _checked_source(engine: Engine, measure: RiskMeasure) -> StudySource:
    """Return the total's draws with their widening, and warn of a tail that has no values."""
    ledger, fit = engine.ledger, current_fit(engine)
    omits = fit.source.omits
    if (share := failed_share(ledger, fit.figure, measure)) > TOLERATED_SHARE:
        omits += f", including {share:.0%} of the tail, where the model failed"
        failed = ledger.runs.failed_scenarios()
        where = list_scenarios(ledger, failed) if len(failed) else "in the last full study"
        warn(
            f"About {share:.0%} of the tail could not be valued, because its runs were withdrawn "
            f"({where}). No valuation supports the proxy there, so the true figure can be far "
            "outside the interval. Fix the model for those scenarios, and pass their values to "
            "add().",
            DataWarning,
        )
    if may_share_paths(ledger.runs):
        omits += ", and the error of inner paths that all rows may share"
    return replace(fit.source, widening=engine.widening(), omits=omits)


def capital(
    engine: Engine,
    measure: RiskMeasure | None = None,
    scenarios: Data = None,
    scenario_weight: Data = None,
    new_base: Data = None,
    confidence: float = 0.95,
) -> Estimate:
    """Return the loss from the base value to the figure of a measure."""
    ledger, measure = engine.ledger, check_measure(measure, engine.ledger.measure)
    if isinstance(measure, ThresholdMeasure):
        raise ValueError(
            f"Capital is not defined for the {describe(measure)}, because that figure is not a "
            "value of the portfolio. Use estimate() for this measure, or pass a ValueAtRisk or an "
            "ExpectedShortfall."
        )
    if measure.tail != ledger.measure.tail:
        warn(
            f"The measure is in the {measure.tail} tail, but the study's losses are in the "
            f"{ledger.measure.tail} tail. The result is therefore a gain, although it is positive. "
            f"Give the measure tail={ledger.measure.tail!r}, or use estimate() for this figure."
        )
    base, runs = base_value(current_fit(engine)), ledger.runs
    move = np.zeros(1) if new_base is None else _move_of_base(engine.fit(), base, new_base)
    figure = _estimate(engine, measure, scenarios, scenario_weight, confidence, move)
    if base.origin == "proxy" and (runs.is_base & (runs.n_inner == 0)).any():
        warn(
            "The runs of the base scenario were withdrawn, so capital is measured from the "
            "proxy's value in that scenario, which no run has confirmed. Fix the model for the "
            "base scenario, and pass those runs to tell() with their n_inner and with "
            "replace=True.",
            DataWarning,
        )
    warn_if_base_is_far_off(base, engine.fit().figure.values, "The base value")
    if new_base is not None and base.origin == "proxy":  # Its error is already in the move's.
        base = base._replace(std_error=0.0)
    return loss_from(base, figure, measure)


def _move_of_base(fit: Fit, base: BaseValue, new_base: Data) -> Array:
    """Return the change in value from the study's base scenario to another, and its draws."""
    ledger = fit.ledger
    if ledger.base is None and base.origin != "proxy":
        raise ValueError(
            "This study has a base_value but no base, so that value cannot be moved to another "
            "base scenario. Give the study both, or subtract the new base value from estimate()."
        )
    scenario = check_base(new_base, list(factor_names(ledger)))
    there = Predicted.of(fit.source, ledger.named(scenario[None]))
    warn_if_extrapolated(there, np.ones(1, bool), None, "the base scenario")
    old = base.value if base.origin == "proxy" else value_at(fit.source, base_scenario(ledger))
    return value_at(fit.source, scenario) - old


def change(engine: Engine) -> pd.DataFrame:
    """Return the steps from the previous capital to this one."""
    if engine.ledger.prior is None:
        raise ValueError(
            "This study has no previous quarter to compare with. change() is available on a study "
            "that roll_forward() has returned."
        )
    rows = steps_of_change(engine, capital(engine))
    return pd.DataFrame(rows.values(), pd.Index(rows, name="step"), ["capital", "std_error"])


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
    base = base_value(current_fit(engine))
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
