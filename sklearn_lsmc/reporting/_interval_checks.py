"""Checks that set the stated interval against other evidence of where the figure lies."""

import math
from typing import NamedTuple

import numpy as np

from .._validation.learners import last_stage
from ..regressors import BayesianLSMCRegressor
from ._accuracy_checks import describe_mean_error, has_small_errors
from ._evidence import Evidence
from ._near_tail import FEWEST_VALUATIONS, near_figure, too_few, why_no_validation
from ._numbers import amount, counted
from ._second_fit import FEWEST_FITTED, missed_pattern, rows_to_fit, second_figure
from ._valuations import Valuations
from ._verdicts import ASSURANCE, Check, FalseAlarms, Verdict, critical_value, weighed

#: The proxy's own error is averaged over at most this many rows, as some draws are expensive.
_MOST_DRAWN = 200
#: Errors that scatter by s can raise the true quantile by a few times s, but hardly more.
_SCATTER_REACH = 3.0
#: Valuations short of the tail test the figure only indirectly. The proxy's error may change on
#: the way there, by about this share of the distance.
_DRIFT = 0.1


class _Rival(NamedTuple):
    """Another estimate of the figure, and the error that the stated one claims against it."""

    figure: float
    std_error: float
    claimed: float
    degrees_of_freedom: float = math.inf
    #: By how much the rival may fall short of the truth, with the sign of the shortfall.
    shortfall: float = 0.0


def interval_checks(evidence: Evidence) -> list[Check]:
    """Return the checks against validation, the fitting residuals and a second fit."""
    checks = [_agrees_with_validation(evidence), _agrees_with_residuals(evidence)]
    proxy = last_stage(evidence.function.proxy, evidence.function.table(evidence.X[:1]))[0]
    # A study's rounds have tested its proxy already, and the blend is no rival to itself.
    if not evidence.request.study and not isinstance(proxy, BayesianLSMCRegressor):
        checks.append(_agrees_with_second_fit(evidence))
    return checks


def _agrees_with_validation(evidence: Evidence) -> Check:
    name = "Accurate valuations do not contradict the interval"
    if evidence.validation is None:
        return Check(name, Verdict.NOT_MADE, why_no_validation(evidence))
    rows = near_figure(evidence, evidence.validation)
    check = _agrees(name, evidence, rows, "accurate valuation", FalseAlarms.INTERVAL)
    if check.verdict is Verdict.PASSED and has_small_errors(evidence).verdict is Verdict.FAILED:
        doubt = (
            "However, the individual errors are large, and can move the figure whatever their mean."
        )
        return Check(name, Verdict.INCONCLUSIVE, f"{check.detail} {doubt}")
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
        return Check(name, Verdict.INCONCLUSIVE, too_few(rows, noun))
    found = (
        f"Over {counted(len(rows), noun)} near the tail, {describe_mean_error(rows.mean_error())}."
    )
    distance = _distance_to_tail(evidence, rows)
    if _DRIFT * distance > rows.mean_error().std_error / 2:
        found += (
            f" Their mean value is {amount(distance)} short of the start of the tail, so they test "
            "the figure only indirectly."
        )
    found += " Corrected for the mean error, the figure is"
    return _compared(name, evidence, _corrected_figure(evidence, rows), chance, found)


def _distance_to_tail(evidence: Evidence, rows: Valuations) -> float:
    middle = float(np.average(rows.predicted, weights=rows.weights))
    return max(evidence.measure.sign * (evidence.tail_start - middle), 0.0)


def _corrected_figure(evidence: Evidence, rows: Valuations) -> _Rival:
    """Return the figure of the proxy's values after their mean error is taken out."""
    error = rows.mean_error()

    def moved_by(shift: float) -> float:
        return evidence.measure.figure(evidence.values - error.value + shift, evidence.weights)

    def in_figure(std_error: float) -> float:
        return abs(moved_by(std_error) - moved_by(-std_error)) / 2

    # Away from the figure itself, a proxy may rightly claim a larger error than the figure has.
    claimed = evidence.claimed_error(rows.X[:: len(rows) // _MOST_DRAWN + 1])
    claimed = max(in_figure(claimed), _error_apart_from_scenarios(evidence))
    # Errors that average zero still make the true tail heavier than the proxy's. An estimate that
    # has allowed for this is not contradicted by their mean.
    figure = moved_by(0.0)
    reach = moved_by(evidence.measure.sign * _SCATTER_REACH * rows.errors.std()) - figure
    allowed = _between(evidence.estimate.value - evidence.proxy_figure, 0.0, reach)
    std_error = math.hypot(error.std_error, _DRIFT * _distance_to_tail(evidence, rows))
    return _Rival(figure, in_figure(std_error), claimed, error.degrees_of_freedom, allowed)


def _agrees_with_second_fit(evidence: Evidence) -> Check:
    name = "A second proxy does not contradict the interval"
    if evidence.fitting is None:
        return Check(name, Verdict.NOT_MADE, "The fitting data was not given.")
    if len(evidence.fitting) < FEWEST_FITTED:
        return Check(name, Verdict.NOT_MADE, f"It needs {FEWEST_FITTED} fitting valuations.")
    rows = rows_to_fit(evidence.fitting)
    try:
        other = second_figure(evidence, rows)
    except ValueError as error:  # The blend takes fewer factors than other regressors do.
        return Check(name, Verdict.NOT_MADE, f"It could not be fitted. {error}")
    rival = _Rival(other.value, other.sources["proxy"], _error_apart_from_scenarios(evidence))
    data = "the same" if len(rows) == len(evidence.fitting) else f"{len(rows):,} of the same"
    found = f"A BayesianLSMCRegressor, fitted to {data} valuations, puts the figure at"
    check = _compared(name, evidence, rival, FalseAlarms.SECOND_FIGURE, found)

    # Where the figures differ but not beyond doubt, held-out rows show which proxy to believe.
    low, high = evidence.estimate.interval
    doubt = critical_value(1 - ASSURANCE, math.inf) * math.hypot(rival.std_error, rival.claimed)
    differs = (
        abs(rival.figure - evidence.estimate.value) > doubt and not low <= rival.figure <= high
    )
    if check.verdict is not Verdict.INCONCLUSIVE or not differs:
        return check
    if (score := missed_pattern(rows)) <= critical_value(FalseAlarms.MISSED_PATTERN, math.inf):
        return check
    figure, noise = amount(rival.figure, rival.std_error), amount(rival.std_error, rival.std_error)
    detail = (
        f"{found} {figure} ± {noise}, which is outside the stated interval. On held-out rows it "
        f"also finds a pattern that the proxy missed, by {score:.1f} standard errors."
    )
    return Check(name, Verdict.FAILED, detail)


def _between(value: float, one_end: float, other_end: float) -> float:
    """Return the point between the two ends that is nearest to the value."""
    return sorted([value, one_end, other_end])[1]


def _error_apart_from_scenarios(evidence: Evidence) -> float:
    """Return the part of the stated error that a rival, on the same scenarios, does not share."""
    estimate = evidence.estimate
    return math.sqrt(max(estimate.std_error**2 - estimate.sources.get("scenarios", 0.0) ** 2, 0.0))


def _compared(name: str, evidence: Evidence, rival: _Rival, chance: float, found: str) -> Check:
    """Fail if the rival lies outside the interval, and further away than both errors explain.

    Pass only if the rival is precise enough to have shown an error as large as the tolerance.
    """
    estimate, tolerance = evidence.estimate, evidence.request.tolerance
    low, high = estimate.interval
    nearest = _between(estimate.value, rival.figure, rival.figure + rival.shortfall)
    rounding = 1e-9 * abs(estimate.value)
    outside = max(low - nearest, nearest - high) - rounding
    both = math.hypot(rival.std_error, rival.claimed)
    # Satterthwaite's rule; the cap only keeps the power finite.
    ratio = min(both / rival.std_error, 1e3) if rival.std_error else 1e3
    margin = critical_value(chance / 2, rival.degrees_of_freedom * ratio**4) * both
    noise = critical_value((1 - ASSURANCE) / 2, rival.degrees_of_freedom) * rival.std_error
    matters = tolerance * (evidence.scale if evidence.is_value else abs(estimate.value))
    is_sharp = noise <= max(matters, (high - low) / 2, rounding)
    verdict = weighed(
        outside > 0 and abs(nearest - estimate.value) > margin, is_sharp and outside <= 0
    )

    precision = max(estimate.std_error, rival.std_error)
    detail = f"{found} {amount(rival.figure, precision)} ± {amount(rival.std_error, precision)}"
    interval = f"{amount(low, estimate.std_error)} to {amount(high, estimate.std_error)}"
    if verdict is Verdict.FAILED:
        detail += f", which is clearly outside the stated interval of {interval}."
    elif not is_sharp:
        detail += ". That is too uncertain to reveal an error as small as the tolerance."
    elif outside > 0:
        detail += f", which is outside the interval of {interval}, but perhaps only by chance."
    elif low - rounding <= rival.figure <= high + rounding:
        detail += ", which is inside the interval."
    else:
        detail += ". The stated figure is more prudent, as it allows for the errors' scatter."
    return Check(name, verdict, detail)
