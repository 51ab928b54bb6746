"""Collecting what a study contributes to its report."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from ..._sequential.base_value import BaseValue, base_value, with_gap
from ..._sequential.doubts import (
    failed_share,
    problem_with_base_value,
    problem_with_constant,
    problem_with_old_runs,
)
from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger, Stream, may_share_paths
from ..._solvers.systematic import systematic_counts
from ..._solvers.units import Units
from ..._uncertainty.expressions import joint_draws
from ..._uncertainty.near import relevance
from ..._uncertainty.sampling import FEWEST_IN_TAIL
from ..._utils.rows import root_mean_square
from ..._utils.typing import Array
from ..._utils.warnings import ExtrapolationWarning
from ..._validation.base import check_base
from ..._validation.extrapolation import coverage
from ..._validation.region import Region
from ...measures import ExpectedShortfall, ThresholdMeasure, ValueAtRisk, in_tail
from ...reporting._evidence import without_data_warnings
from ...reporting._request import LineErrors, Request, StudyRecord, given_base_value
from .. import _tables
from . import allocation, figures, tables
from .bridge import bridge
from .change import change
from .figures import Reader
from .reverse_stress import reverse_stress
from .validation import Accurate, unseen, validation_data

_OPTIONS = (
    *("validation", "base", "base_value", "market", "previous", "totals"),
    *("title", "unit", "as_of", "groups", "tolerance"),
)
#: The report lists this many of the scenarios that decide the figure, which is few enough to value
#: again as an independent check.
_N_SHOWN = 10
#: A figure is tested on the runs that are among this many nearest to this many of the scenarios
#: that decide it. That gives a few hundred runs, which still lie close to the figure.
_NEIGHBOURS, _N_DECIDING = 3, 200


def study_request(engine: Engine, draw: Callable[[Any], Any], options: dict[str, Any]) -> Request:
    """Return the request for a study's report. The user's options override the study's data."""
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"report takes the options {', '.join(_OPTIONS)}; got {min(unknown)!r}.")
    options = {name: option for name, option in options.items() if option is not None}
    ledger, fit = engine.ledger, figures.current_fit(engine)
    runs, told, figure = ledger.runs, ledger.runs.told(), fit.figure
    own_base_value = base_value(fit)
    questions = {name: options.pop(name, None) for name in ("market", "previous", "totals")}
    base = _base_value(ledger, own_base_value, options)
    has_other_base = base != own_base_value
    if base is not None and (not has_other_base or "base" not in options):
        base = with_gap(base, fit, engine.widening())
    options["base_value"] = base
    options.setdefault("base", ledger.base)
    validation_paths, validated_lines = None, {}
    if "validation" not in options and (accurate := validation_data(engine)):
        errors = None if np.isnan(accurate.errors).any() else accurate.errors
        options["validation"] = ledger.named(accurate.X), accurate.values, errors
        validation_paths, validated_lines = accurate.paths, _line_errors(engine, accurate)
    failed = runs.failed_scenarios()
    fitted = runs.fitted().preferring_denoised()
    X = np.vstack([ledger.added.X, ledger.factors(fitted)])
    results = np.vstack([fit.results_of_parts(each) for each in (ledger.added, fitted)])
    paths, totals = np.append(ledger.added.n_inner, fitted.effective_paths), fit.totals(X, results)
    # The tables of lines and of the change add up only to the study's own capital.
    can_split = isinstance(ledger.measure, ValueAtRisk | ExpectedShortfall) and not has_other_base
    if not can_split and (asked := [name for name, e in questions.items() if e is not None]):
        raise ValueError(
            f"The option {asked[0]} needs the study's own base value, and a value at risk or an "
            "expected shortfall."
        )
    problem = problem_with_constant(fit) or problem_with_base_value(engine)
    record = StudyRecord(
        history=_tables.history(engine),
        budget=ledger.budget,
        spent=ledger.spent,
        done=engine.done,
        seed=ledger.entropy,
        fitting_paths=paths,
        validation_paths=validation_paths,
        lines=figures.line_proxies(engine) if ledger.has_lines else {},
        validated_lines=validated_lines,
        line_gaps={} if has_other_base else _line_gaps(engine),
        n_repeats=len(told) - len(set(zip(told.scenario, told.n_inner, strict=True))),
        is_exact=ledger.is_exact,
        may_share_paths=may_share_paths(runs),
        failed_share=failed_share(fit, ledger.measure),
        failed_scenarios=_tables.list_scenarios(ledger, failed) if len(failed) else "",
        has_failed_base=bool((runs.is_base & (runs.n_inner == 0)).any()),
        has_other_base=has_other_base,
        deciding=_deciding_scenarios(ledger, figure.values),
        known_X=np.vstack([ledger.old_runs.X, X]) if ledger.repeated_origin else X,
        **(_capital_tables(engine, **questions) if can_split else {}),
        covered=_covered_figures(engine, X, totals - fit.predict(X), paths),
        n_old_runs=int(fitted.is_repeat.sum()),
        problem_with_old_runs=problem_with_old_runs(engine),
        builds_on_old_runs=ledger.repeated_origin is not None,
        problem_with_base_value=None if has_other_base else problem,
        draw=draw,
    )
    return Request(
        fit.firm_proxy,
        ledger.named(ledger.scenarios),
        ledger.measure,
        fitting=(X, totals),
        estimate=Reader(engine).own_answer().estimate,
        scenario_weight=ledger.weights,
        study=record,
        **options,
    )


def _line_errors(engine: Engine, accurate: Accurate) -> dict[str, LineErrors]:
    """Compare each simulated line with those of its accurate values that were never fitted."""
    ledger, found = engine.ledger, {}
    rows = accurate.take(unseen(ledger, accurate) & ~np.isnan(accurate.lines).any(axis=1))
    if not rows.lines.size:
        return {}
    lines = figures.line_values(engine, rows.X)
    for name, values, noise in zip(ledger.lines, rows.lines.T, rows.line_errors.T, strict=True):
        errors = lines[name].value - values
        (draws,) = joint_draws([lines[name]], np.arange(len(values)))
        moves = engine.widening() * (draws - lines[name].value)
        # Where no standard error is known, the errors themselves bound the noise.
        noise = np.where(np.isnan(noise), errors.std(), noise)
        of_mean = np.hypot(root_mean_square(moves.mean(axis=1)), np.linalg.norm(noise) / len(noise))
        found[name] = LineErrors(errors, noise, root_mean_square(moves), float(of_mean))
    return found


def _line_gaps(engine: Engine) -> dict[str, tuple[float, float]]:
    """Return the unexplained gap in each line's given base value, and the error of that gap."""
    ledger = engine.ledger
    if not ledger.lines or ledger.line_base_values is None:
        return {}
    fits = figures.line_fits(engine).items()
    gaps = {name: with_gap(base_value(e), e, engine.widening()).gap for name, e in fits}
    return {name: gap for name, gap in gaps.items() if gap}


def _capital_tables(engine: Engine, market: Any, previous: Any, totals: Any) -> dict[str, Any]:
    """Return the tables that the study has. The report's checks say what their warnings would."""
    ledger, found = engine.ledger, dict[str, Any]()
    cover, names = ledger.cover, ledger.factor_names
    measures = (e for e in (ledger.measure, *cover.measures) if isinstance(e, ValueAtRisk))
    levels = {each.level for each in measures if each.tail == ledger.measure.tail}
    levels |= {*tables.default_levels(len(ledger.scenarios), ledger.weights, FEWEST_IN_TAIL)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        warnings.filterwarnings("ignore", "Only .* scenarios lie in the tail")
        warnings.filterwarnings("ignore", "The base value is .* the model's own")
        found["distribution"] = tables.distribution(engine, sorted(levels))
        warnings.filterwarnings("ignore", "None of the scenarios has a loss near")
        found["reverse_stress"] = reverse_stress(engine, None)
        if ledger.has_lines:
            found["allocation"] = allocation.allocate(engine, None, None)
        if totals is not None or ledger.firm.total:
            plain = {"Sum of the lines": lambda lines: lines.sum(axis=1)}
            found["bridge"] = bridge(engine, plain if totals is None else totals, None)
        if cover.modules:
            modules = {k: [names[j] for j in columns] for k, columns in cover.modules.items()}
            found["modules"] = allocation.allocate(engine, None, modules)
        if cover.stresses:
            found["stresses"] = tables.stress_test(engine, None)
        if ledger.earlier or market or previous:
            found["change"] = change(engine, market, previous)
    return found


def _base_value(ledger: Ledger, own: BaseValue, options: dict[str, Any]) -> BaseValue | None:
    """Return the report's base value, or None for the proxy's value in another base scenario."""
    if given := given_base_value(options.get("base_value")):
        return given if own.constant is None else own._replace(constant=given.value - own.value)
    if "base" not in options or own.origin == "given":
        return own
    base = check_base(options["base"], ledger.factor_names)
    return own if ledger.base is not None and np.array_equal(base, ledger.base) else None


def _deciding_scenarios(ledger: Ledger, values: Array) -> pd.Series:
    """Return the values of the scenarios nearest to the start of the tail, by id or position."""
    distances = np.abs(values - ledger.measure.tail_start(values, ledger.weights))
    nearest = np.argsort(np.where(ledger.masses > 0, distances, np.inf), kind="stable")[:_N_SHOWN]
    nearest = nearest[np.argsort(-ledger.measure.sign * values[nearest], kind="stable")]
    labels = nearest if ledger.ids is None else ledger.ids[nearest]
    return pd.Series(values[nearest], pd.Index(labels, name=ledger.id_column or "Position"))


def _covered_figures(engine: Engine, X: Array, residuals: Array, paths: Array) -> pd.DataFrame:
    """Return a row for each covered figure, given the fitted valuations' factors and residuals.

    ``is_extrapolated`` says whether its tail leaves the region of the runs. ``bias`` is the mean
    residual of the runs near it, and ``bias_error`` is the standard error of that mean.
    """
    ledger, rows = engine.ledger, {}
    if not ledger.cover:
        return pd.DataFrame()
    standard = Units.of(ledger.scenarios).standard
    region = Region.of(np.vstack([X, ledger.old_runs.X]))
    neighbours = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(X))).fit(standard(X))
    with without_data_warnings():
        reader = Reader(engine)
        for aim in ledger.cover.aims(ledger.measure, ledger.scenarios, ledger.base_scenario):
            answer = reader.answer(aim, ledger.weights)
            figure, is_value = answer.figure, not isinstance(aim.measure, ThresholdMeasure)
            values, masses = figure.values[figure.rows], figure.masses
            scenarios = (ledger.scenarios if aim.scenarios is None else aim.scenarios)[figure.rows]
            tail = in_tail(aim.measure, values, masses)
            weights = masses * relevance(aim.measure, values, figure.errors, masses)
            deciding = systematic_counts(weights, _N_DECIDING, ledger.stream(Stream.COVER)) > 0
            near = np.unique(neighbours.kneighbors(standard(scenarios[deciding]))[1])
            shares = paths[near] / paths[near].sum()
            bias = shares @ residuals[near]
            stated = reader.capital(answer) if is_value else answer.estimate
            rows[aim.name] = {
                "figure": answer.estimate.value + answer.move.value,
                "std_error": stated.std_error,
                "is_value": is_value,
                "is_extrapolated": tail.any()
                and coverage(region, scenarios[tail], ledger.factor_names, masses[tail]).matters,
                "bias": bias,
                "bias_error": np.linalg.norm(shares * (residuals[near] - bias)),
                "is_measure": aim.scenarios is None,
            }
    return pd.DataFrame.from_dict(rows, "index")
