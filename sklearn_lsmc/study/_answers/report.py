"""Collecting what a study contributes to its report."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._sequential.base_value import BaseValue, base_value
from ..._sequential.engine import Engine
from ..._sequential.failures import failed_share
from ..._sequential.ledger import Ledger
from ..._sequential.rolling import staleness
from ..._sequential.rolling.inheritance import Inheritance
from ..._sequential.tables import Pooled
from ..._sequential.twins import is_exact, may_share_paths
from ..._utils.typing import Array
from ..._utils.warnings import ExtrapolationWarning
from ..._validation.base import check_base
from ...measures import ExpectedShortfall, ValueAtRisk
from ...reporting._request import Request, StudyRecord, given_base_value
from ...reporting._write import render
from .. import _tables
from . import allocation, figures, tables
from .covered import covered_figures
from .validation import validation_data

_OPTIONS = (
    *("validation", "base", "base_value", "market"),
    *("title", "unit", "as_of", "groups", "tolerance"),
)
#: The report lists this many of the scenarios that decide the figure, which is few enough to value
#: again as an independent check.
_N_SHOWN = 10
#: The distribution leaves out a level with fewer scenarios beyond it, whose error is unreliable.
_FEWEST_BEYOND = 10


def write_study_report(
    engine: Engine,
    draw: Callable[[Any], Any],
    path: str | os.PathLike[str],
    options: dict[str, Any],
) -> None:
    """Write the report of the study's proxy, with its rounds."""
    render(path, study_request(engine, draw, options))


def study_request(engine: Engine, draw: Callable[[Any], Any], options: dict[str, Any]) -> Request:
    """Return the request for a study's report. The user's options override the study's data."""
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"report takes the options {', '.join(_OPTIONS)}; got {min(unknown)!r}.")
    options = {name: option for name, option in options.items() if option is not None}
    ledger, fit = engine.ledger, figures.current_fit(engine)
    runs, told, figure = ledger.runs, ledger.runs.told(), fit.figure
    own_base_value, market = base_value(fit), options.pop("market", None)
    options["base_value"] = _base_value(ledger, own_base_value, options)
    options.setdefault("base", ledger.base)
    validation_paths = None
    if "validation" not in options and (validated := validation_data(engine)):
        options["validation"] = validated[1:]
        validation_paths = Pooled.of_told(runs.take(runs.is_validation & runs.is_told)).paths
    failed, earlier = runs.failed_scenarios(), ledger.prior
    fitted = runs.take(runs.is_told & runs.enters_fit).preferring_denoised()
    X = np.vstack([ledger.added.X, ledger.factors(fitted)])
    results = np.vstack([fit.results_of_parts(each) for each in (ledger.added, fitted)])
    paths, totals = np.append(ledger.added.n_inner, fitted.effective_paths), fit.totals(X, results)
    has_other_base = options["base_value"] != own_base_value
    # The tables of lines and of the change add up only to the study's own capital.
    can_split = isinstance(ledger.measure, ValueAtRisk | ExpectedShortfall) and not has_other_base
    record = StudyRecord(
        history=_tables.history(engine),
        budget=ledger.budget,
        spent=ledger.spent,
        done=engine.done,
        seed=ledger.entropy,
        fitting_paths=paths,
        validation_paths=validation_paths,
        n_repeats=len(told) - len(set(zip(told.scenario, told.n_inner, strict=True))),
        is_exact=is_exact(runs),
        may_share_paths=may_share_paths(runs),
        failed_share=failed_share(fit, ledger.measure),
        failed_scenarios=_tables.list_scenarios(ledger, failed) if len(failed) else "",
        has_failed_base=bool((runs.is_base & (runs.n_inner == 0)).any()),
        has_other_base=has_other_base,
        deciding=_deciding_scenarios(ledger, figure.values),
        known_X=np.vstack([ledger.old_runs.X, X]) if ledger.active_prior else X,
        **(_capital_tables(engine, market) if can_split else {}),
        covered=covered_figures(engine, X, totals - fit.predict(X), paths),
        n_old_runs=int(fitted.is_repeat.sum()),
        problem_with_old_runs=staleness.problem_with_old_runs(engine),
        builds_on_old_runs=ledger.active_prior is not None,
        previous_base_value=earlier.previous.bases.value[0]
        if isinstance(earlier, Inheritance)
        else None,
        problem_with_base_value=None
        if has_other_base
        else staleness.problem_with_base_value(engine),
        draw=draw,
    )
    return Request(
        fit.firm_proxy,
        ledger.named(ledger.scenarios),
        ledger.measure,
        fitting=(X, totals),
        estimate=figures.estimate(engine),
        scenario_weight=ledger.weights,
        study=record,
        **options,
    )


def _capital_tables(engine: Engine, market: Any) -> dict[str, pd.DataFrame]:
    """Return the tables that the study has. The report's checks say what their warnings would."""
    ledger, found = engine.ledger, {}
    cover, names = ledger.cover, _tables.factor_names(ledger)
    measures = (e for e in (ledger.measure, *cover.measures) if isinstance(e, ValueAtRisk))
    levels = {each.level for each in measures if each.tail == ledger.measure.tail}
    levels |= {*tables.default_levels(len(ledger.scenarios), ledger.weights, _FEWEST_BEYOND)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        warnings.filterwarnings("ignore", "Only .* scenarios lie in the tail")
        found["distribution"] = tables.distribution(engine, sorted(levels))
        if ledger.lines or ledger.firm:
            found["allocation"] = allocation.allocate(engine, None, None)
        if cover.modules:
            modules = {k: [names[j] for j in columns] for k, columns in cover.modules.items()}
            found["modules"] = allocation.allocate(engine, None, modules)
        if cover.stresses:
            found["stresses"] = tables.stress_test(engine, None)
    if ledger.prior or market:
        found["change"] = tables.change(engine, market)
    return found


def _base_value(ledger: Ledger, own: BaseValue, options: dict[str, Any]) -> BaseValue | None:
    """Return the report's base value, or None for the proxy's value in another base scenario."""
    if "base_value" in options:
        return given_base_value(options["base_value"])
    if "base" not in options or own.origin == "given":
        return own
    base = check_base(options["base"], _tables.factor_names(ledger))
    return own if ledger.base is not None and np.array_equal(base, ledger.base) else None


def _deciding_scenarios(ledger: Ledger, values: Array) -> pd.Series:
    """Return the values of the scenarios nearest to the start of the tail, by id or position."""
    distances = np.abs(values - ledger.measure.tail_start(values, ledger.weights))
    nearest = np.argsort(np.where(ledger.masses > 0, distances, np.inf), kind="stable")[:_N_SHOWN]
    nearest = nearest[np.argsort(-ledger.measure.sign * values[nearest], kind="stable")]
    labels = nearest if ledger.ids is None else ledger.ids[nearest]
    return pd.Series(values[nearest], pd.Index(labels, name=ledger.id_column or "Position"))
