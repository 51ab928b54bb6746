"""Checks that compare the stated interval with other estimates of the figure."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._utils.limits import ROUNDING
from .._utils.rows import shuffled, some_rows
from .._validation.learners import fit_clone, innermost, quiet_values
from ..estimation import posterior_risk
from ..regressors import BayesianLSMCRegressor
from ._accuracy_checks import FEWEST_VALUATIONS, near_figure, not_validated, too_few
from ._evidence import Evidence, MeanError, Valuations
from ._numbers import amount, counted, with_error
from ._verdicts import (
    CONFIDENCE_TO_PASS,
    Check,
    FalseAlarms,
    Verdict,
    critical_value,
    statistical_verdict,
)

#: The proxy's own error is averaged over at most this many rows, as some draws are expensive.
_MOST_DRAWN = 200
#: Errors with a mean of zero can still move the true quantile, but hardly by more than this many
#: times their standard deviation.
_SCATTER_REACH = 3.0
#: Valuations that lie short of the tail test the figure only indirectly. The proxy's error may
#: change between them and the tail, by about this share of the distance.
_DRIFT_SHARE = 0.1
#: The second proxy needs at least this many rows to be of any use.
_FEWEST_FITTED = 100
#: The second proxy uses at most this many rows and posterior draws, so that it takes only seconds.
_MOST_FITTED, _N_DRAWS = 50_000, 60


class _Alternative(NamedTuple):
    """Another estimate of the figure, with which the stated one is compared.

    ``std_error`` is this estimate's own standard error. ``claimed`` is the part of the stated
    figure's standard error that applies to the comparison.
    """

    figure: float
    std_error: float
    claimed: float
    degrees_of_freedom: float = math.inf
    #: The signed amount by which this estimate may fall short of the true figure.
    shortfall: float = 0.0

    @property
    def combined_error(self) -> float:
        """The standard error of the difference from the stated figure."""
        return math.hypot(self.std_error, self.claimed)


def interval_checks(evidence: Evidence, small_errors: Check) -> list[Check]:
    """Return the checks against validation, the fitting residuals and a second fit."""
    checks = [_agrees_with_validation(evidence, small_errors), _agrees_with_residuals(evidence)]
    proxy = innermost(evidence.function.proxy)
    # A study's rounds have already tested its proxy. The second proxy is a BayesianLSMCRegressor,
    # so it would be no independent test of another one.
    if not evidence.request.study and not isinstance(proxy, BayesianLSMCRegressor):
        checks.append(_agrees_with_second_fit(evidence))
    return checks


def _agrees_with_validation(evidence: Evidence, small_errors: Check) -> Check:
    name = "Accurate valuations do not contradict the interval"
    if evidence.validation is None:
        return not_validated(name, evidence)
    rows = near_figure(evidence, evidence.validation)
    check = _agrees(name, evidence, rows, "accurate valuation", FalseAlarms.INTERVAL)
    if check.verdict is Verdict.PASSED and small_errors.verdict is Verdict.FAILED:
        caveat = (
            "However, the individual errors are large, and can move the figure even if their mean "
            "is small."
        )
        return Check(name, Verdict.INCONCLUSIVE, f"{check.detail} {caveat}")
    return check


def _agrees_with_residuals(evidence: Evidence) -> Check:
    name = "The fitting residuals do not contradict the interval"
    if evidence.fitting is None:
        return Check(name, Verdict.NOT_MADE, "The fitting data was not given.")
    # These values are noisy, and a poor fit shows most clearly far out in the tail.
    rows = near_figure(evidence, evidence.fitting, whole_tail=True)
    return _agrees(name, evidence, rows, "fitting valuation", FalseAlarms.RESIDUALS)


def _agrees(name: str, evidence: Evidence, rows: Valuations, noun: str, chance: float) -> Check:
    if len(rows) < FEWEST_VALUATIONS:
        return too_few(name, rows, noun)
    error, middle = rows.mean_error(), float(np.average(rows.predicted, weights=rows.weights))
    distance = max(evidence.measure.sign * (evidence.tail_start - middle), 0.0)
    found = f"Over {counted(len(rows), noun)} near the tail, {_in_words(error)}."
    if _DRIFT_SHARE * distance > error.std_error / 2:
        found += (
            f" Their mean value is {amount(distance)} short of the start of the tail, so they test "
            "the figure only indirectly."
        )
    found += " Corrected for the mean error, the figure is"
    return _compared(name, evidence, _corrected(evidence, rows, error, distance), chance, found)


def _in_words(error: MeanError) -> str:
    """Describe the size and the direction of the proxy's mean error."""
    precision = max(error.std_error, abs(error.value) / 100)
    size = with_error(abs(error.value), error.std_error, precision)
    return f"the proxy is on average {size} too {'high' if error.value > 0 else 'low'}"


def _corrected(
    evidence: Evidence, rows: Valuations, error: MeanError, distance: float
) -> _Alternative:
    """Return the proxy's figure without the mean error of rows at this distance from the tail."""

    def moved_by(shift: float) -> float:
        return evidence.measure.figure(evidence.values - error.value + shift, evidence.weights)

    def in_figure(std_error: float) -> float:
        return abs(moved_by(std_error) - moved_by(-std_error)) / 2

    # Away from the figure, the proxy's standard error may rightly be larger than the figure's.
    claimed = evidence.claimed_error(rows.take(some_rows(len(rows), _MOST_DRAWN)).X)
    claimed = max(in_figure(claimed), _error_apart_from_scenarios(evidence))
    # Errors with a mean of zero still make the true tail heavier than the proxy's. A stated figure
    # that allows for this must not fail because it differs from the corrected one.
    figure = moved_by(0.0)
    reach = moved_by(evidence.measure.sign * _SCATTER_REACH * rows.errors.std()) - figure
    allowed = _clipped(evidence.estimate.value - evidence.proxy_figure, 0.0, reach)
    std_error = math.hypot(error.std_error, _DRIFT_SHARE * distance)
    return _Alternative(figure, in_figure(std_error), claimed, error.degrees_of_freedom, allowed)


def _agrees_with_second_fit(evidence: Evidence) -> Check:
    name = "A second proxy does not contradict the interval"
    if evidence.fitting is None:
        return Check(name, Verdict.NOT_MADE, "The fitting data was not given.")
    if len(evidence.fitting) < _FEWEST_FITTED:
        detail = f"A second proxy needs at least {_FEWEST_FITTED} fitting valuations."
        return Check(name, Verdict.NOT_MADE, detail)
    rows = evidence.fitting.take(shuffled(len(evidence.fitting))[:_MOST_FITTED])
    options: dict[str, Any] = {"n_samples": _N_DRAWS, "scenario_weight": evidence.weights}
    try:
        other = posterior_risk(
            _blend(rows), evidence.X, evidence.measure, random_state=0, **options
        )
    except ValueError as error:  # BayesianLSMCRegressor limits the number of factors.
        return Check(name, Verdict.NOT_MADE, f"The second proxy could not be fitted. {error}")
    claimed = _error_apart_from_scenarios(evidence)
    alternative = _Alternative(other.value, other.sources["proxy"], claimed)
    data = "the same" if len(rows) == len(evidence.fitting) else f"{len(rows):,} of the same"
    found = (
        f"A second proxy (a BayesianLSMCRegressor), fitted to {data} valuations, puts the figure at"
    )
    check = _compared(name, evidence, alternative, FalseAlarms.SECOND_FIGURE, found)

    # If the figures differ, but not conclusively, held-out rows show which proxy to believe.
    low, high = evidence.estimate.interval
    margin = critical_value(1 - CONFIDENCE_TO_PASS) * alternative.combined_error
    differs = abs(other.value - evidence.estimate.value) > margin and not low <= other.value <= high
    if check.verdict is not Verdict.INCONCLUSIVE or not differs:
        return check
    if (score := missed_pattern(rows)) <= critical_value(FalseAlarms.MISSED_PATTERN):
        return check
    figure = with_error(other.value, alternative.std_error, alternative.std_error)
    detail = (
        f"{found} {figure}, which is outside the stated interval. On valuations that were held out "
        "of its fit, it also finds a pattern that the first proxy missed. That pattern is "
        f"significant at {score:.1f} standard errors."
    )
    return Check(name, Verdict.FAILED, detail)


def _clipped(value: float, one_end: float, other_end: float) -> float:
    """Return the point between the two ends that is nearest to the value."""
    return sorted([value, one_end, other_end])[1]


def _error_apart_from_scenarios(evidence: Evidence) -> float:
    """Return the stated standard error without the sampling error of the scenarios.

    An alternative estimate uses the same scenarios, so that error cancels in a comparison.
    """
    estimate = evidence.estimate
    return math.sqrt(max(estimate.std_error**2 - estimate.sources.get("scenarios", 0.0) ** 2, 0.0))


def _compared(
    name: str, evidence: Evidence, alternative: _Alternative, chance: float, found: str
) -> Check:
    """Compare the stated figure with an alternative estimate.

    The check fails if the alternative lies outside the interval, and further away than the two
    standard errors explain. It passes only if the alternative is precise enough to have revealed an
    error as large as the tolerance.
    """
    estimate, tolerance = evidence.estimate, evidence.request.tolerance
    low, high = estimate.interval
    figure, std_error, _, degrees_of_freedom, shortfall = alternative
    nearest = _clipped(estimate.value, figure, figure + shortfall)
    rounding = ROUNDING * abs(estimate.value)
    outside = max(low - nearest, nearest - high) - rounding
    # The degrees of freedom follow Satterthwaite's rule. The cap only keeps ratio**4 finite.
    ratio = min(alternative.combined_error / std_error, 1e3) if std_error else 1e3
    margin = critical_value(chance / 2, degrees_of_freedom * ratio**4) * alternative.combined_error
    noise = critical_value((1 - CONFIDENCE_TO_PASS) / 2, degrees_of_freedom) * std_error
    material_error = tolerance * (evidence.scale if evidence.is_value else abs(estimate.value))
    is_precise = noise <= max(material_error, (high - low) / 2, rounding)
    is_contradicted = outside > 0 and abs(nearest - estimate.value) > margin
    verdict = statistical_verdict(is_contradicted, is_precise and outside <= 0)

    precision = max(estimate.std_error, std_error)
    detail = f"{found} {with_error(figure, std_error, precision)}"
    interval = f"{amount(low, estimate.std_error)} to {amount(high, estimate.std_error)}"
    if verdict is Verdict.FAILED:
        detail += f", which is clearly outside the stated interval of {interval}."
    elif not is_precise:
        detail += ". This estimate is too uncertain to reveal an error as small as the tolerance."
    elif outside > 0:
        detail += f", which is outside the interval of {interval}, but perhaps only by chance."
    elif low - rounding <= figure <= high + rounding:
        detail += ", which is inside the interval."
    else:
        detail += (
            ". The stated figure is more prudent, because it allows for the scatter of the errors."
        )
    return Check(name, verdict, detail)


def missed_pattern(rows: Valuations) -> float:
    """Return a z-score for how well a second proxy predicts the first proxy's residuals.

    Each half of the rows is predicted from the other half. If the first proxy has missed nothing,
    its residuals are noise, and are unrelated to the difference between the two proxies.
    """
    products = np.empty(len(rows))
    is_even = np.arange(len(rows)) % 2 == 0
    for half in (is_even, ~is_even):
        held_out = rows.take(half)
        difference = quiet_values(_blend(rows.take(~half)), held_out.X) - held_out.predicted
        products[half] = -held_out.errors * difference
    spread = float(np.linalg.norm(products))
    return float(products.sum()) / spread if spread else 0.0


def _blend(rows: Valuations) -> BayesianLSMCRegressor:
    return fit_clone(BayesianLSMCRegressor(random_state=0), "proxy", rows.X, rows.values, None)[0]
