"""The list of checks at the top of a report, and those of the inputs and of a study's running."""

import numpy as np

from .._estimate import Estimate
from .._sequential.base_value import CLEAR_GAP, describe_gap
from .._sequential.doubts import TOLERATED_SHARE
from .._sequential.ledger import FEWEST_PAIRS
from .._utils.limits import ROUNDING
from .._validation.base import remote_base
from ._accuracy_checks import has_small_errors, has_small_mean_error, line_checks
from ._evidence import Evidence, without_data_warnings
from ._interval_checks import interval_checks
from ._numbers import amount, counted, listed, percent
from ._request import StudyRecord
from ._verdicts import Check, FalseAlarms, Verdict, critical_value, factual_check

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
        ]
        if study := evidence.request.study:
            checks += line_checks(evidence, study) + _study_checks(evidence, study)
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
    detail = f"The screening found {kinds}. See “The fitting data” below."
    return Check(name, Verdict.FAILED, detail)


def _study_checks(evidence: Evidence, study: StudyRecord) -> list[Check]:
    checks, capital = [], evidence.capital
    if capital:
        checks.append(_is_measured_from_today(evidence, capital, study.problem_with_base_value))
    checks += _cover_checks(evidence, study) if len(study.covered) else []
    if not study.budget:  # A table of results has no rounds.
        return checks
    rounds = counted(len(study.history), "round")
    progress = f"ran {rounds}" if study.done else f"has run {rounds}, and has more to run"
    spent = f"The study used {study.spent:,} of its {study.budget:,} paths."
    return [
        *checks,
        _rounds_agree(study),
        _has_valued_tail(study),
        *([_has_valued_base(evidence)] if study.has_failed_base else []),
        *(_rolling_checks(study) if study.n_old_runs else []),
        *([_has_own_paths(study)] if study.n_repeats or not study.n_old_runs else []),
        factual_check("The study is finished", study.done, f"The study {progress}."),
        factual_check("The study kept to its budget", study.spent <= study.budget, spent),
    ]


def _is_measured_from_today(evidence: Evidence, capital: Estimate, problem: str | None) -> Check:
    name, base = "The capital is measured from today's value", evidence.base_value
    if base.constant is not None and problem:
        return Check(name, Verdict.FAILED, problem)
    if base.constant is not None:
        detail = (
            f"Today's value is {amount(base.value + base.constant, capital.std_error)}. That "
            f"includes a constant of {amount(base.constant, capital.std_error)}, which does not "
            "change the capital. The values and the base value in this report leave it out."
        )
        return Check(name, Verdict.PASSED, detail)
    if base.gap_matters(capital.value):
        return Check(name, Verdict.FAILED, describe_gap(base, capital.value, evidence.measure))
    if base.gap and CLEAR_GAP * base.gap[1] > evidence.request.tolerance * abs(capital.value):
        detail = "The runs are too noisy to rule out a gap that matters. "
        detail += describe_gap(base, capital.value, evidence.measure)
        return Check(name, Verdict.INCONCLUSIVE, detail)
    if evidence.request.base is None and base.origin == "proxy":
        detail = (
            "It is measured from the mean scenario, so it leaves out any drift of the scenarios "
            "from today. Give base or base_value."
        )
        return Check(name, Verdict.NOT_MADE, detail)
    agrees = "The base value agrees with the model's own value in the base scenario."
    detail = agrees if base.gap else "Today's value or scenario is given."
    return Check(name, Verdict.PASSED, detail)


def _rounds_agree(study: StudyRecord) -> Check:
    name = "No round showed a bias in the earlier predictions"
    biases = study.history["bias"].dropna()
    if biases.empty:
        return Check(name, Verdict.NOT_MADE, "No round has tested the proxy yet.")
    limit = critical_value(FalseAlarms.ROUNDS / (2 * len(biases)))
    worst = biases.abs().idxmax()
    detail = (
        f"The largest bias, in round {worst}, is {abs(biases[worst]):.1f} standard errors, and "
        f"the limit is {limit:.1f}."
    )
    return factual_check(name, abs(biases[worst]) < limit, detail)


def _has_valued_tail(study: StudyRecord) -> Check:
    name, detail = "The model could value the tail", "No scenario had to be withdrawn."
    if study.failed_scenarios:
        detail = (
            f"About {study.failed_share:.0%} of the tail could not be valued, and the limit is "
            f"{TOLERATED_SHARE:.0%}. The runs of {study.failed_scenarios} were withdrawn."
        )
    return factual_check(name, study.failed_share <= TOLERATED_SHARE, detail)


def _cover_checks(evidence: Evidence, study: StudyRecord) -> list[Check]:
    """Check the precision, the range and the residuals of the further figures."""
    covered = study.covered
    tolerance, scales = evidence.request.tolerance, covered["figure"].abs()
    errors = covered["std_error"] / scales.mask(covered["is_value"], evidence.scale)
    worst = errors.fillna(0).idxmax()
    precision = (
        f"The largest is that of {worst}, at {percent(errors[worst], 1)} of "
        f"{evidence.scale_name if covered['is_value'][worst] else 'that figure'}. The tolerance is "
        f"{tolerance:.1%}."
    )
    outside = list(covered.index[covered["is_extrapolated"]])
    reach = f"All {counted(len(covered), 'figure')} rest on scenarios within the range of the runs."
    if outside:
        remedy = "Extend the study to reach there" if study.budget else "Do not rely on it there"
        reach = f"The proxy is extrapolated for {listed(outside)}. {remedy}."
    limit = critical_value(FalseAlarms.COVERED / (2 * len(covered)))
    margins = limit * covered["bias_error"] + covered["std_error"].where(covered["is_value"], 0)
    biased = list(covered.index[covered["bias"].abs() > margins + 1e-9 * evidence.scale])
    fit = "Near each figure, the mean residual is within what noise and its standard error explain."
    if biased:
        fit = f"The runs near {listed(biased)} are clearly above or below the proxy."
    return [
        factual_check(
            "The covered figures are precise enough", not errors[worst] > tolerance, precision
        ),
        factual_check("The runs reach every covered figure", not outside, reach),
        factual_check("The residuals do not contradict the covered figures", not biased, fit),
    ]


def _has_valued_base(evidence: Evidence) -> Check:
    is_valued = evidence.base_value.origin in ("given", "runs")
    detail = (
        "Some runs of the base scenario were withdrawn, but the base value does not depend on them."
    )
    if not is_valued:
        detail = (
            "The runs of the base scenario were withdrawn, so no run confirms the proxy's value "
            "in it."
        )
    return factual_check("The base scenario has a value", is_valued, detail)


def _rolling_checks(study: StudyRecord) -> list[Check]:
    detail = (
        f"The study repeated {counted(study.n_old_runs, 'run')} of the last full study, and found "
        "no sign that the model ignores its seeds."
    )
    if not study.builds_on_old_runs:
        detail += (
            " New runs were then expected to be more precise than further repeats, so the study "
            "relies on its own runs."
        )
    problem = study.problem_with_old_runs
    checks = [factual_check("Rolling forward was adequate", not problem, problem or detail)]
    if problem := study.problem_with_base_value:
        checks.append(Check("The base value is up to date", Verdict.FAILED, problem))
    return checks


def _has_own_paths(study: StudyRecord) -> Check:
    name = "Repeated runs show no sign of shared inner paths"
    if study.may_share_paths:
        detail = (
            "Runs with different seeds gave equal values. Either the model ignores the seed, or "
            "it has no noise and should report a standard error of zero."
        )
        return Check(name, Verdict.FAILED, detail)
    if study.is_exact:
        return Check(name, Verdict.PASSED, "The model's results have no noise.")
    detail = f"{counted(study.n_repeats, 'run')} repeated a scenario with another seed."
    if study.n_repeats < FEWEST_PAIRS:
        return Check(name, Verdict.INCONCLUSIVE, f"{detail} That is too few to tell.")
    return Check(name, Verdict.PASSED, detail)
