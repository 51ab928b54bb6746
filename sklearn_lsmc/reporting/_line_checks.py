"""Checks of each line of business, whose errors could cancel or be hidden in the firm's total."""

import math

from .._sequential.doubts import WARNING_ERRORS
from .._utils.rows import root_mean_square
from ._accuracy_checks import FEWEST_VALUATIONS, are_scattered, tolerated_error
from ._evidence import Evidence
from ._numbers import amount, percent
from ._request import LineErrors
from ._verdicts import Check, FalseAlarms, Verdict, critical_value, statistical_verdict

#: A bias below this share of the tolerance passes, however clearly it shows. At the default
#: tolerance that is 1% of the capital.
_HARMLESS_SHARE = 0.2


def line_checks(evidence: Evidence) -> list[Check]:
    """Return a check for each line that has accurate values, and one of the base values."""
    if (study := evidence.request.study) is None:
        return []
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
    is_precise = root_mean_square(line.noise) / math.sqrt(n_rows) <= limit / 2
    detail = (
        f"Over {n_rows:,} valuations, its proxy is on average {percent(mean, evidence.scale)} ± "
        f"{percent(line.error_of_mean, evidence.scale)} of {evidence.scale_name} too "
        f"{'high' if mean > 0 else 'low'}, and its typical error is "
        f"{percent(float(root_mean_square(line.errors)), evidence.scale)}."
    )
    if is_biased or is_scattered:
        detail += (
            " Its error bar does not explain that. Check that the fitting results and the accurate "
            "values hold the same line under this name, in the same unit and from the same model."
        )
    elif not is_precise:
        detail += " The valuations are too noisy to reveal a bias as large as the tolerance."
    return Check(name, statistical_verdict(is_biased or is_scattered, bool(is_precise)), detail)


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
