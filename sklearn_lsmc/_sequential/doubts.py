"""Reasons to doubt a figure: runs that failed, and old runs or base values that are out of date."""

import math

import numpy as np

from .._uncertainty.near import errors_beyond
from .._uncertainty.sampling import scenario_error
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from ..measures import RiskMeasure, in_tail
from .allocation import FEWEST_ROWS
from .base_value import MATERIAL_GAP, change_at_base, line_base_values
from .earlier import Origin
from .engine import Engine
from .fit import Fit
from .regression import Repeats
from .tables import NOWHERE

#: The proxy can interpolate across failed scenarios if they make up at most this share of the tail.
TOLERATED_SHARE = 0.05
#: A scenario counts as part of the tail if it is within this many standard errors of it, because
#: the value of a failed scenario is only a prediction.
_TAIL_MARGIN = 2.0
#: A full study is advised once the proxy's error is this many times that of the last full study. A
#: study that was rolled forward has far fewer paths, so some increase is expected.
_MUCH_LARGER = 2.0
#: No full study is advised while the proxy's error is below this share of the sampling error of the
#: scenarios, because it then adds less than 8% to the total standard error.
_NEGLIGIBLE = 0.4
#: A warning needs a difference of the first number of standard errors, which chance very rarely
#: explains. Results or a model are refused only at the second.
WARNING_ERRORS, REFUSAL_ERRORS = 4.0, 6.0


def failed_share(fit: Fit, measure: RiskMeasure) -> float:
    """Return the share of the tail that has no value, among the scenarios that were tried."""
    ledger, values, inherited = fit.ledger, fit.figure.values, 0.0
    runs, weights = ledger.runs, ledger.weights
    if ledger.earlier:
        inherited = _share_still_unvalued(fit, ledger.earlier.origin, measure)
    if not len(failed := runs.failed_scenarios()):
        return inherited
    is_valued = runs.is_told & (runs.scenario != NOWHERE) & ~runs.is_cover
    tried = np.union1d(failed, runs.scenario[is_valued])
    tail = tried[errors_beyond(measure, values, fit.errors, weights)[tried] >= -_TAIL_MARGIN]
    mass = ledger.masses[tail].sum() or 1.0
    return max(float(ledger.masses[np.intersect1d(tail, failed)].sum() / mass), inherited)


def _share_still_unvalued(fit: Fit, origin: Origin, measure: RiskMeasure) -> float:
    """Return the share of the tail where the origin's runs failed, unless it has new runs."""
    ledger, is_failed = fit.ledger, origin.is_near_failure(fit.ledger.scenarios)
    valued = np.vstack([ledger.added.X, ledger.factors(ledger.runs.told())])
    if not is_failed.any() or origin.is_near_failure(valued).sum() >= FEWEST_ROWS:
        return 0.0
    masses = ledger.masses * in_tail(measure, fit.figure.values, ledger.weights)
    return float(masses[is_failed].sum() / (masses.sum() or 1))


def problem_with_old_runs(engine: Engine) -> str | None:
    """Explain why a full study would be better than rolling forward, or return None."""
    ledger, earlier = engine.ledger, engine.ledger.earlier
    if not earlier or not engine.rounds or not earlier.origin.can_be_repeated:
        return None
    advice = "A new, full study would be wiser."
    fallback = "The study therefore relies on its own runs."
    if not Repeats.of(ledger, earlier.origin).respects_seeds:
        return (
            "The repeated runs share little of their noise with the old ones. Either the model "
            f"ignores its seeds, or it has changed how it uses its random numbers. {fallback} "
            f"{advice}"
        )
    error, old = engine.fit().figure.error, earlier.origin.error
    is_large = error > _MUCH_LARGER * old * max(abs(engine.fit().proxy.slope), 1) > 0
    if not engine.done or not is_large or error < _NEGLIGIBLE * _scenario_error(engine):
        return None
    size = f"The proxy's error is {error / old:.1f} times that of the last full study."
    if earlier.is_outdated:
        return (
            "The old runs say less than new runs do about the scenarios that decide this "
            f"quarter's figure. {fallback} {size} {advice}"
        )
    return (
        f"{size} The portfolio or the scenarios have changed substantially since that study. "
        f"{advice}"
    )


def problem_with_base_value(engine: Engine) -> str | None:
    """Describe a base value that was not updated although the runs show a change, if any."""
    ledger, earlier = engine.ledger, engine.ledger.earlier
    if not earlier or ledger.base_value is None or not engine.done:
        return None
    if ledger.base_gap == "constant":  # The capital does not depend on base_value.
        return None
    old, lines = earlier.previous.bases.value, ledger.line_base_values
    fits = {"base_value": engine.fit()} if ledger.base_value[0] == old[0] else {}
    for j in np.flatnonzero(lines[: len(old) - 1, 0] == old[1:]) if lines is not None else ():
        fits[f"The base_value of the line {ledger.lines[j]!r}"] = engine.fit().lines[j]
    for subject, fit in fits.items():
        change, error = _change_in_base_value(fit)
        if abs(change) > max(WARNING_ERRORS * error, _scenario_error(engine)):
            return (
                f"{subject} is the same as in the previous quarter, but the value in the base "
                f"scenario seems to have changed by {change:.3g}. If it is out of date, the "
                "capital or its allocation is wrong by the same amount. Give this quarter's value, "
                "or leave base_value out to have it estimated."
            )
    return None


def problem_with_constant(fit: Fit) -> str | None:
    """Describe constants in single lines that would change the capital if ``total`` saw them."""
    ledger, firm = fit.ledger, fit.ledger.firm
    if ledger.base_gap != "constant" or ledger.line_base_values is None or firm.total is None:
        return None
    own, errors = np.transpose([base[:2] for base in line_base_values(fit)])
    gaps = np.nan_to_num(ledger.line_base_values[:, 0] - own)
    gaps *= np.abs(gaps) > WARNING_ERRORS * np.hypot(errors, ledger.line_base_values[:, 1])
    if not gaps.any():
        return None
    lines = np.column_stack(
        [*(e.predicted for e in fit.parts), firm.known_values(ledger.scenarios)]
    )
    totals = (firm.value(np.vstack([own, lines]) + shift) for shift in (0, gaps))
    outside, inside = (abs(ledger.measure.figure(e[1:], ledger.weights) - e[0]) for e in totals)
    if abs(inside - outside) <= MATERIAL_GAP * outside:
        return None
    return (
        f"The base value of {firm.lines[np.abs(gaps).argmax()]!r} differs from the model's. A "
        f"constant is added after total, which gives a capital of about {outside:.4g}. If it "
        f"belongs to that line in every scenario, the capital is about {inside:.4g}. In that case "
        "add it to the line within total, and give the model's own base value. Otherwise give one "
        "base_value for the whole firm."
    )


def warn_if_stale(engine: Engine, was_repeating: bool) -> None:
    """Warn of outdated runs or base values after a round. Ignored seeds are reported once."""
    if not (earlier := engine.ledger.earlier):
        return
    problems = [problem_with_base_value(engine)]
    if was_repeating or Repeats.of(engine.ledger, earlier.origin).respects_seeds:
        problems.append(problem_with_old_runs(engine))
    for problem in filter(None, problems):
        warn(problem, DataWarning)


def warn_of_old_results(engine: Engine, rows: Array) -> None:
    """Warn if the results at these positions are the previous quarter's, run for run."""
    if not (earlier := engine.ledger.earlier):
        return
    old, new = earlier.previous, engine.ledger.runs.take(rows)
    if len(rows) < FEWEST_ROWS or rows.max() >= len(old.seeds):
        return
    if (new.seed == old.seeds[rows]).all() and (new.value == old.results[rows]).all():
        warn(
            "Every one of these values equals last quarter's result for the same run. Unless the "
            "model and the portfolio are unchanged, these are last quarter's files. They have been "
            "recorded, so pass the right ones to tell() with replace=True. Give each quarter a "
            "random_state of its own, so that its request differs from the last.",
            DataWarning,
        )


def _change_in_base_value(fit: Fit) -> tuple[float, float]:
    earlier = fit.ledger.earlier
    assert earlier is not None
    change, error = change_at_base(fit, earlier)
    bases = earlier.previous.bases
    return change + bases.move[0], math.hypot(error, bases.std_error[0])


def _scenario_error(engine: Engine) -> float:
    ledger, values = engine.ledger, engine.fit().figure.values
    return scenario_error(ledger.measure, values, ledger.weights)
