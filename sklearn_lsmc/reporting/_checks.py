"""The checks that open a report, and those of them that need no valuations."""

import numpy as np

from .._validation.base import remote_base
from ._accuracy_checks import accuracy_checks
from ._evidence import Evidence, without_data_warnings
from ._interval_checks import interval_checks
from ._numbers import amount, listed, percent
from ._study_checks import study_checks
from ._verdicts import Check, Verdict, judged

#: With fewer scenarios in the tail, their share is uncertain by more than 14%, and the formula
#: for the error that they cause is only a rough guide.
_FEWEST_IN_TAIL = 50
_SOURCES = {
    "proxy": "the proxy's error",
    "scenarios": "the limited number of scenarios",
    "inner paths": "the noise of the inner paths",
    "ranking": "errors in the ranking of the scenarios",
}
_FINDINGS = {
    "marker": "values or factors that look like the markers of failed runs",
    "scenario marker": "a factor of the scenarios that looks like a marker",
    "id column": "a factor that looks like a row number",
    "range": "scenarios beyond the fitted range",
    "ridge": "factors that were fitted only as they move together",
    "gap": "a gap in a factor",
}


def run_checks(evidence: Evidence) -> list[Check]:
    """Return the checks, the failed ones first."""
    with without_data_warnings():
        checks = [
            *_capital_checks(evidence),
            _covers_proxy(evidence),
            _is_precise(evidence),
            *interval_checks(evidence),
            *accuracy_checks(evidence),
            _has_thick_tail(evidence),
            _is_interpolated(evidence),
            _is_screened(evidence),
            *study_checks(evidence),
        ]
    return sorted(checks, key=lambda check: list(Verdict).index(check.verdict))


def _capital_checks(evidence: Evidence) -> list[Check]:
    if evidence.capital is None:
        return [_has_plausible_base(evidence)]
    is_positive = evidence.capital.value > 0
    detail = "The figure is worse than the base value."
    if not is_positive:
        detail = (
            "The figure is no worse than the base value. Check the base value, and whether the "
            "measure has the right tail."
        )
    return [_has_plausible_base(evidence), judged("The capital is positive", is_positive, detail)]


def _has_plausible_base(evidence: Evidence) -> Check:
    name = "The base is not far from the scenarios"
    if fault := remote_base(evidence.base, evidence.X, evidence.function.names):
        remedy = "The option base takes today's risk factors; today's value goes in base_value."
        return Check(name, Verdict.FAILED, f"{fault} {remedy}")
    value, low, high = evidence.base_value.value, evidence.values.min(), evidence.values.max()
    unit = (high - low) / 10
    precision = evidence.capital.std_error if evidence.capital else unit
    detail = (
        f"The base value is {amount(value, precision)}, and the scenarios' "
        f"values range from {amount(low, unit)} to {amount(high, unit)}."
    )
    # As with the factors, a year's drift may carry every value past today's, but not this far.
    if max(low - value, value - high) > high - low + 1e-9 * abs(value):
        return Check(name, Verdict.FAILED, f"{detail} Check its sign and its unit.")
    return Check(name, Verdict.PASSED, detail)


def _covers_proxy(evidence: Evidence) -> Check:
    estimate = evidence.estimate
    covers = bool({"proxy", "ranking"} & set(estimate.sources))
    sources = [_SOURCES.get(source, source) for source in estimate.sources]
    detail = f"It allows {'' if covers else 'only '}for {listed(sources) or 'an unstated error'}."
    if not covers:
        detail += " The true uncertainty is larger than the interval shows."
    return judged("The interval includes the proxy's error", covers, detail)


def _is_precise(evidence: Evidence) -> Check:
    name, tolerance = "The standard error is within the tolerance", evidence.request.tolerance
    stated, noun = (
        evidence.capital or evidence.estimate,
        "capital" if evidence.capital else "figure",
    )
    estimate = evidence.estimate
    is_small = stated.std_error <= tolerance * abs(stated.value)
    detail = (
        f"It is {percent(stated.std_error, stated.value)} of the {noun}, and the tolerance is "
        f"{tolerance:.1%}."
    )
    if not is_small and evidence.capital and evidence.base_value.std_error > estimate.std_error:
        detail += " Most of it is the base value's error, which a known base_value would remove."
    if is_small and _covers_proxy(evidence).verdict is Verdict.FAILED:
        return Check(name, Verdict.INCONCLUSIVE, f"{detail} However, it omits the proxy's error.")
    return judged(name, is_small, detail)


def _has_thick_tail(evidence: Evidence) -> Check:
    count = int(evidence.tail.sum())
    detail = f"It holds {count:,} of the {len(evidence.X):,} scenarios"
    if evidence.weights is not None and count:
        masses = evidence.weights[evidence.tail]
        count = round(masses.sum() ** 2 / np.sum(masses**2))  # Kish's effective sample size.
        detail += f", which are worth {count:,} of equal weight"
    name = f"The tail holds at least {_FEWEST_IN_TAIL} scenarios"
    return judged(name, count >= _FEWEST_IN_TAIL, f"{detail}.")


def _is_interpolated(evidence: Evidence) -> Check:
    name, found = "The fitted region covers most of the tail", evidence.coverage
    if not evidence.tail.any():
        return Check(name, Verdict.NOT_MADE, "No scenario lies in the tail.")
    if found is None:
        return Check(name, Verdict.NOT_MADE, "The region in which the proxy was fitted is unknown.")
    cause = f", {found.cause}" if found.cause else ""
    detail = f"{found.share:.1%} of the tail lies clearly outside it{cause}."
    return judged(name, not found.matters, detail)


def _is_screened(evidence: Evidence) -> Check:
    name, findings = "Screening found no fault in the fitting data", evidence.findings
    if findings is None:
        return Check(name, Verdict.NOT_MADE, "The fitting data was not given.")
    if findings.empty:
        sought = ["values that mark failed runs", "row numbers used as factors"]
        sought += [] if evidence.request.study else ["gaps in the design"]
        return Check(name, Verdict.PASSED, f"It looked for {listed(sought)}.")
    kinds = listed([_FINDINGS.get(kind, kind) for kind in findings["kind"].unique()])
    return Check(name, Verdict.FAILED, f"It found {kinds}. See “The fitting data” below.")
