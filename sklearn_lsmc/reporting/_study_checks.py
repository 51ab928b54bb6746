"""Checks on how a study was run."""

import math

from .._estimate import Estimate
from .._sequential.base_value import CLEAR_GAP, describe_gap
from .._sequential.doubts import TOLERATED_SHARE
from .._sequential.ledger import FEWEST_PAIRS
from ._evidence import Evidence
from ._numbers import amount, counted, listed, percent
from ._request import StudyRecord
from ._verdicts import Check, FalseAlarms, Verdict, critical_value, factual_check


def study_checks(evidence: Evidence) -> list[Check]:
    """Return the checks of a study, and none for another report."""
    study = evidence.request.study
    if study is None:
        return []
    checks = (
        [_is_measured_from_today(evidence, evidence.capital, study.problem_with_base_value)]
        if evidence.capital
        else []
    )
    checks += _cover_checks(evidence, study) if len(study.covered) else []
    if not study.budget:  # A table of results has no rounds.
        return checks
    rounds = counted(len(study.history), "round")
    progress = (
        f"The study ran {rounds}."
        if study.done
        else f"The study has run {rounds}, and has more to run."
    )
    spent = f"The study used {study.spent:,} of its {study.budget:,} paths."
    return [
        *checks,
        _rounds_agree(study),
        _has_valued_tail(study),
        *([_has_valued_base(evidence)] if study.has_failed_base else []),
        *(_rolling_checks(study) if study.n_old_runs else []),
        *([_has_own_paths(study)] if study.n_repeats or not study.n_old_runs else []),
        factual_check("The study is finished", study.done, progress),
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
    return Check(
        name, Verdict.PASSED, agrees if base.gap else "Today's value or scenario is given."
    )


def _rounds_agree(study: StudyRecord) -> Check:
    name = "No round showed a bias in the earlier predictions"
    biases = study.history["bias"].dropna()
    if biases.empty:
        return Check(name, Verdict.NOT_MADE, "No round has tested the proxy yet.")
    limit = critical_value(FalseAlarms.ROUNDS / (2 * len(biases)), math.inf)
    worst = biases.abs().idxmax()
    detail = (
        f"The largest bias, in round {worst}, is {abs(biases[worst]):.1f} standard errors, and "
        f"the limit is {limit:.1f}."
    )
    return factual_check(name, abs(biases[worst]) < limit, detail)


def _has_valued_tail(study: StudyRecord) -> Check:
    detail = "No scenario had to be withdrawn."
    if study.failed_scenarios:
        detail = (
            f"About {study.failed_share:.0%} of the tail could not be valued, and the limit is "
            f"{TOLERATED_SHARE:.0%}. The runs of {study.failed_scenarios} were withdrawn."
        )
    return factual_check(
        "The model could value the tail", study.failed_share <= TOLERATED_SHARE, detail
    )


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
    limit = critical_value(FalseAlarms.COVERED / (2 * len(covered)), math.inf)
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
    if study.problem_with_base_value:
        checks.append(
            factual_check("The base value is up to date", False, study.problem_with_base_value)
        )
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
