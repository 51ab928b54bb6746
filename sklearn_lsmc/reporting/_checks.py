"""The list of checks at the top of a report, and the checks that need no valuations."""

import numpy as np

from .._estimate import Estimate
from .._utils.limits import ROUNDING
from .._validation.base import remote_base
from ._accuracy_checks import has_small_errors, has_small_mean_error
from ._evidence import Evidence, without_data_warnings
from ._interval_checks import interval_checks
from ._line_checks import line_checks
from ._numbers import amount, listed, percent
from ._study_checks import study_checks
from ._verdicts import Check, Verdict, factual_check

#: With fewer scenarios in the tail, their share is uncertain by more than 14%, and the formula for
#: the sampling error is only a rough guide.
_FEWEST_IN_TAIL = 50
_SOURCES = {
    "proxy": "the proxy's error",
    "scenarios": "the limited number of scenarios",
    "inner paths": "the noise of the inner paths",
    "ranking": "errors in the ranking of the scenarios",
}
_FINDINGS = {
    "marker": "values or factors that look like the markers of failed runs",
    "scenario marker": "a value in the scenarios that looks like a marker for missing data",
    "id column": "a factor that looks like a row number",
    "range": "scenarios beyond the fitted range",
    "ridge": "factors that only move together in the fitting data",
    "gap": "a gap in the values of a factor",
}


def run_checks(evidence: Evidence) -> list[Check]:
    """Return the checks, the failed ones first."""
    with without_data_warnings():
        covers_proxy, small_errors = _covers_proxy(evidence), has_small_errors(evidence)
        checks = [
            _has_plausible_base(evidence),
            *([_has_positive_capital(evidence.capital)] if evidence.capital else []),
            covers_proxy,
            _is_precise(evidence, covers_proxy),
            *interval_checks(evidence, small_errors),
            has_small_mean_error(evidence),
            small_errors,
            _has_enough_tail_scenarios(evidence),
            _is_interpolated(evidence),
            _is_screened(evidence),
            *line_checks(evidence),
            *study_checks(evidence),
        ]
    return sorted(checks, key=lambda check: list(Verdict).index(check.verdict))


def _has_positive_capital(capital: Estimate) -> Check:
    detail = "The figure is worse than the base value."
    if capital.value <= 0:
        detail = (
            "The figure is no worse than the base value. Check the base value, and check that the "
            "measure treats the correct tail as the adverse one."
        )
    return factual_check("The capital is positive", capital.value > 0, detail)


def _has_plausible_base(evidence: Evidence) -> Check:
    name = "The base is not far from the scenarios"
    if fault := remote_base(evidence.base, evidence.X, evidence.function.names):
        remedy = (
            "The option base is for today's risk factors. Today's value belongs in the option "
            "base_value."
        )
        return Check(name, Verdict.FAILED, f"{fault} {remedy}")
    value, low, high = evidence.base_value.value, evidence.values.min(), evidence.values.max()
    unit = (high - low) / 10
    precision = evidence.capital.std_error if evidence.capital else unit
    detail = (
        f"The base value is {amount(value, precision)}, and the scenarios' "
        f"values range from {amount(low, unit)} to {amount(high, unit)}."
    )
    # A year's drift may move every scenario's value past today's, but not by more than their range.
    if max(low - value, value - high) > high - low + ROUNDING * abs(value):
        return Check(name, Verdict.FAILED, f"{detail} Check its sign and its unit.")
    return Check(name, Verdict.PASSED, detail)


def _covers_proxy(evidence: Evidence) -> Check:
    estimate = evidence.estimate
    covers = bool({"proxy", "ranking"} & set(estimate.sources))
    sources = [_SOURCES.get(source, source) for source in estimate.sources]
    detail = (
        f"The interval allows {'' if covers else 'only '}for "
        f"{listed(sources) or 'an error whose source is not stated'}."
    )
    if not covers:
        detail += " The true uncertainty is larger than the interval shows."
    return factual_check("The interval includes the proxy's error", covers, detail)


def _is_precise(evidence: Evidence, covers_proxy: Check) -> Check:
    name, tolerance = "The standard error is within the tolerance", evidence.request.tolerance
    estimate, noun = evidence.estimate, "capital" if evidence.capital else "figure"
    stated = evidence.capital or estimate
    is_small = stated.std_error <= tolerance * abs(stated.value)
    detail = (
        f"The standard error is {percent(stated.std_error, stated.value)} of the {noun}, and the "
        f"tolerance is {tolerance:.1%}."
    )
    if not is_small and evidence.capital and evidence.base_value.std_error > estimate.std_error:
        detail += (
            " Most of it comes from the base value, and would be removed by giving a known "
            "base_value."
        )
    if is_small and covers_proxy.verdict is Verdict.FAILED:
        return Check(name, Verdict.INCONCLUSIVE, f"{detail} However, it omits the proxy's error.")
    return factual_check(name, is_small, detail)


def _has_enough_tail_scenarios(evidence: Evidence) -> Check:
    count = int(evidence.tail.sum())
    detail = f"The tail holds {count:,} of the {len(evidence.X):,} scenarios"
    if evidence.weights is not None and count:
        masses = evidence.weights[evidence.tail]
        count = round(masses.sum() ** 2 / np.sum(masses**2))  # Kish's effective sample size.
        detail += f", which are equivalent to {count:,} equally weighted scenarios"
    name = f"The tail holds at least {_FEWEST_IN_TAIL} scenarios"
    return factual_check(name, count >= _FEWEST_IN_TAIL, f"{detail}.")


def _is_interpolated(evidence: Evidence) -> Check:
    name, found = "The fitted region covers most of the tail", evidence.coverage
    if not evidence.tail.any():
        return Check(name, Verdict.NOT_MADE, "No scenario lies in the tail.")
    if found is None:
        return Check(name, Verdict.NOT_MADE, "The region in which the proxy was fitted is unknown.")
    cause = f", {found.cause}" if found.cause else ""
    detail = f"{found.share:.1%} of the tail lies clearly outside that region{cause}."
    return factual_check(name, not found.matters, detail)


def _is_screened(evidence: Evidence) -> Check:
    name, findings = "Screening found no fault in the fitting data", evidence.findings
    if findings is None:
        return Check(name, Verdict.NOT_MADE, "The fitting data was not given.")
    if findings.empty:
        study = evidence.request.study
        sought = ["values that mark failed runs", "row numbers used as factors"]
        sought += [] if study and study.spent else ["gaps between the fitting scenarios"]
        return Check(name, Verdict.PASSED, f"The screening looked for {listed(sought)}.")
    kinds = listed([_FINDINGS.get(kind, kind) for kind in findings["kind"].unique()])
    return Check(
        name, Verdict.FAILED, f"The screening found {kinds}. See “The fitting data” below."
    )
