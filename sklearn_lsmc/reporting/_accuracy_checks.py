"""Checks that the proxy's errors against accurate valuations are within the tolerance."""

import math

import numpy as np
from scipy import stats

from .._sequential.doubts import WARNING_ERRORS
from .._uncertainty.expressions import of_proxy, std_errors
from .._uncertainty.sampling import FEWEST_IN_TAIL
from .._utils.limits import ROUNDING
from .._utils.rows import root_mean_square
from .._utils.typing import Array
from ._evidence import Evidence, Valuations
from ._numbers import amount, counted
from ._request import LineErrors, StudyRecord
from ._verdicts import (
    CONFIDENCE_TO_PASS,
    Check,
    FalseAlarms,
    Verdict,
    critical_value,
    statistical_verdict,
)

#: Fewer valuations than this cannot show their own scatter.
FEWEST_VALUATIONS = 5
#: If too few valuations decide the figure for their mean to be of use, all those are used that lie
#: at least this share of the way from the median to the tail.
_MOST_OF_THE_WAY = 2 / 3
#: A proxy's errors move together, so their typical size can be this multiple of the stated one.
_CLAIM_MARGIN = 1.5
#: A line's bias below this share of the tolerance passes, however clearly it shows. At the default
#: tolerance that is 1% of the capital.
_HARMLESS_SHARE = 0.2
_UNDECIDED = " These valuations cannot show on which side of the tolerance the error lies."
_NO_STD_ERROR = (
    " The valuations have no standard errors, so the proxy's error cannot be separated from their "
    "noise."
)


def rms(errors: Array) -> float:
    """Return the root mean square, which the report calls the typical size."""
    return float(root_mean_square(errors))


def is_near_tail(evidence: Evidence, values: Array) -> Array:
    """Return whether each value is in the tail, or most of the way to it from the median."""
    (median,), (deciding, _) = evidence.quantiles([0.5]), evidence.deciding_losses
    edge, sign = median + _MOST_OF_THE_WAY * (evidence.tail_start - median), evidence.measure.sign
    return sign * values >= min(sign * edge, deciding, sign * evidence.tail_start)


def near_figure(evidence: Evidence, rows: Valuations, whole_tail: bool = False) -> Valuations:
    """Return the rows that decide the figure or, if those are few, all the rows near the tail.

    They are chosen by their predictions. Choosing by noisy values would create a bias.
    """
    sign = evidence.measure.sign
    low, high = evidence.deciding_losses
    losses, start = sign * rows.predicted, sign * evidence.tail_start
    if whole_tail or evidence.measure.averages_tail:
        high = np.max(sign * evidence.values)
    for least in (start, low) if evidence.measure.averages_tail else (low,):
        if (deciding := (losses >= least) & (losses <= high)).sum() >= FEWEST_IN_TAIL:
            return rows.take(deciding)
    return rows.take(is_near_tail(evidence, rows.predicted))


def too_few(name: str, rows: Valuations, noun: str, place: str = " near the tail") -> Check:
    """Return a check for which these rows do not suffice."""
    found = f"only {counted(len(rows), noun)}" if len(rows) else f"no {noun}s"
    verb = "is" if len(rows) == 1 else "are"
    detail = f"There {verb} {found}{place}, and the test needs at least {FEWEST_VALUATIONS}."
    return Check(name, Verdict.INCONCLUSIVE, detail)


def not_validated(name: str, evidence: Evidence) -> Check:
    """Return a check that lacks accurate valuations, and says why."""
    if not evidence.n_reused:
        return Check(name, Verdict.NOT_MADE, "No accurate valuations were given.")
    reason = "because the proxy was fitted to the same scenarios"
    return Check(name, Verdict.NOT_MADE, f"Every accurate valuation was left out, {reason}.")


def typical_error_verdict(evidence: Evidence, rows: Valuations) -> Verdict:
    """Test whether the proxy's root mean square error is within the tolerance.

    If the error were exactly at the tolerance, each squared error would average the squared
    tolerance plus the variance of its noise. The proxy fails if the errors are too large for that
    even with the highest estimate of the noise. It passes if they are too small for that even with
    the lowest estimate.
    """
    if len(rows) < FEWEST_VALUATIONS:
        return Verdict.INCONCLUSIVE
    limit, total = tolerated_error(evidence) ** 2, np.sum(rows.errors**2)
    high = _sum_of_squares(limit + rows.noise**2, FalseAlarms.TYPICAL_ERROR)
    low = _sum_of_squares(limit + rows.std_error**2, CONFIDENCE_TO_PASS)
    # Errors that are smaller than the noise are due to chance, and are not evidence of accuracy.
    return statistical_verdict(total > high, max(total, np.sum(rows.std_error**2)) <= low)


def are_scattered(errors: Array, noise: Array, claimed: Array, least: float, chance: float) -> bool:
    """Return whether errors clearly exceed both ``least`` and the proxy's ``claimed`` errors."""
    allowed = np.maximum(least, _CLAIM_MARGIN * claimed) ** 2 + noise**2
    return bool(np.sum(errors**2) > _sum_of_squares(allowed, chance))


def _sum_of_squares(variances: Array, chance: float) -> float:
    """Return the value that a sum of squared normal errors exceeds with probability ``chance``.

    The distribution of the sum is approximated by Satterthwaite's rule.
    """
    degrees_of_freedom = 1 / np.sum((variances / variances.sum()) ** 2)
    return float(variances.sum() * stats.chi2.isf(chance, degrees_of_freedom) / degrees_of_freedom)


def tolerated_error(evidence: Evidence) -> float:
    """Return the tolerance as an amount. Errors within the rounding of the values always pass."""
    rounding = ROUNDING * float(np.abs(evidence.values).max()) + 1e-100
    return max(evidence.request.tolerance * evidence.scale, rounding)


def has_small_mean_error(evidence: Evidence) -> Check:
    """Check the mean error of the proxy near the tail."""
    name = "The proxy's mean error near the tail is within the tolerance"
    if evidence.validation is None:
        return not_validated(name, evidence)
    rows = near_figure(evidence, evidence.validation)
    if len(rows) < FEWEST_VALUATIONS:
        return too_few(name, rows, "accurate valuation")
    error, limit = rows.mean_error(), tolerated_error(evidence)
    to_fail, to_pass = (
        critical_value(chance, error.degrees_of_freedom) * error.std_error
        for chance in (FalseAlarms.MEAN_ERROR, 1 - CONFIDENCE_TO_PASS)
    )
    verdict = statistical_verdict(
        abs(error.value) - to_fail > limit, abs(error.value) + to_pass <= limit
    )
    detail = (
        f"Over {len(rows):,} accurate valuations, the mean error is {evidence.share(error.value)} "
        f"± {evidence.share(error.std_error)} of {evidence.scale_name}. The tolerance is "
        f"{evidence.request.tolerance:.1%}."
    )
    if verdict is Verdict.INCONCLUSIVE:
        detail += _UNDECIDED
    return Check(name, verdict, detail)


def has_small_errors(evidence: Evidence) -> Check:
    """Check the root mean square error of the proxy."""
    # A study spends its paths on the tail, and does not claim to be accurate elsewhere.
    place = " near the tail" if evidence.request.study else ""
    name, rows = f"The proxy's typical error{place} is within the tolerance", evidence.validation
    # A table's paths are spread thinly, so each value is less certain than the figure. What matters
    # is then that the error bar, on which the capital's interval rests, states those errors.
    if is_of_table := evidence.request.study and not evidence.request.study.budget:
        name += " or its error bar"
    if rows is None:
        return not_validated(name, evidence)
    if place:  # A scenario also counts if its accurate value is clearly near the tail.
        margin = critical_value((1 - CONFIDENCE_TO_PASS) / 2) * rows.noise
        at_least = rows.values - evidence.measure.sign * margin
        rows = rows.take(is_near_tail(evidence, rows.predicted) | is_near_tail(evidence, at_least))
        # A wide design has rows that are worse than any real-world scenario, and decide nothing.
        losses = evidence.measure.sign * np.array([rows.predicted, rows.values])
        rows = rows.take(losses.min(axis=0) <= np.max(evidence.measure.sign * evidence.values))
    if len(rows) < FEWEST_VALUATIONS:
        return too_few(name, rows, "accurate valuation", place)
    verdict, noise = typical_error_verdict(evidence, rows), rms(rows.noise)
    claim = ""
    if is_of_table:
        claimed = std_errors(of_proxy(evidence.function.proxy, evidence.function.table(rows.X), 0))
        limit, chance = tolerated_error(evidence), FalseAlarms.TYPICAL_ERROR
        is_large = are_scattered(rows.errors, rows.noise, claimed, limit, chance)
        verdict = statistical_verdict(is_large, noise <= limit)
        claim = f" Its error bar states {evidence.share(rms(claimed))}."
    detail = (
        f"Over {len(rows):,} accurate valuations, the root mean square error is "
        f"{evidence.share(rms(rows.errors))} of {evidence.scale_name}"
    )
    if noise:
        about = "" if rows.std_error.any() else "about "
        detail += f", where their noise alone would give {about}{evidence.share(noise)}"
    detail += f".{claim} The tolerance is {evidence.request.tolerance:.1%}."
    if verdict is Verdict.INCONCLUSIVE:
        is_inferred = noise and not rows.std_error.any()
        detail += _NO_STD_ERROR if is_inferred else _UNDECIDED
    return Check(name, verdict, detail)


def line_checks(evidence: Evidence, study: StudyRecord) -> list[Check]:
    """Check each line's accurate values and base value, as the total can hide their errors."""
    checks = [line_check(evidence, name, line) for name, line in study.validated_lines.items()]
    return checks + ([_base_values_agree(evidence, study.line_gaps)] if study.line_gaps else [])


def line_check(evidence: Evidence, line_name: str, line: LineErrors) -> Check:
    """Check that a line has no bias beyond its error bar, and no large errors."""
    name, n_rows = f"The line {line_name!r} agrees with its accurate values", len(line.errors)
    if n_rows < FEWEST_VALUATIONS:
        detail = f"It has only {n_rows}, and the test needs at least {FEWEST_VALUATIONS}."
        return Check(name, Verdict.INCONCLUSIVE, detail)
    assert evidence.request.study is not None
    chance = FalseAlarms.LINES / (2 * len(evidence.request.study.validated_lines))
    limit, mean = tolerated_error(evidence), float(line.errors.mean())
    margin = critical_value(chance / 2, n_rows - 1) * line.error_of_mean
    is_biased = abs(mean) > max(margin, _HARMLESS_SHARE * limit)
    is_scattered = are_scattered(line.errors, line.noise, line.claimed, limit / 2, chance)
    is_precise = rms(line.noise) / math.sqrt(n_rows) <= limit / 2
    side = "high" if mean > 0 else "low"
    detail = (
        f"Over {n_rows:,} valuations, its proxy is on average {evidence.share(mean)} ± "
        f"{evidence.share(line.error_of_mean)} of {evidence.scale_name} too "
        f"{side}, and its typical error is {evidence.share(rms(line.errors))}."
    )
    if is_biased or is_scattered:
        detail += (
            " Its error bar does not explain that. Check that the fitting results and the accurate "
            "values hold the same line under this name, in the same unit and from the same model."
        )
    elif not is_precise:
        detail += " The valuations are too noisy to reveal a bias as large as the tolerance."
    return Check(name, statistical_verdict(is_biased or is_scattered, is_precise), detail)


def _base_values_agree(evidence: Evidence, gaps: dict[str, tuple[float, float]]) -> Check:
    name, least = "Each line's base value agrees with the model", tolerated_error(evidence)
    faults = [
        f"The base value of {line!r} is {amount(abs(gap), error)} ± {amount(error, error)} "
        f"{'above' if gap > 0 else 'below'} the model's own value in the base scenario."
        for line, (gap, error) in gaps.items()
        if abs(gap) > max(WARNING_ERRORS * error, _HARMLESS_SHARE * least)
    ]
    if faults:
        return Check(name, Verdict.FAILED, " ".join([*faults, "Correct it, or set base_gap."]))
    return Check(name, Verdict.PASSED, "Each is within the error of the model's own value.")
