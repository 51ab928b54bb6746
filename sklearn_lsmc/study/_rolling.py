"""Checking the arguments of ``roll_forward``, and making the next quarter's ledger from them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.allocation import FEWEST_ROWS, fewest_first_rows
from .._sequential.cover import Cover
from .._sequential.earlier import Earlier, Origin
from .._sequential.engine import Engine
from .._sequential.ledger import Ledger, unused_ids
from .._sequential.rolling import origin_of, previous_quarter
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.frames import column_names, plain
from .._validation.functions import UserFunction
from ..measures import ThresholdMeasure
from . import _setup
from ._answers.figures import Reader
from ._cover import read_cover
from ._scenarios import id_array, read_scenarios


def rolled_ledger(
    engine: Engine, budget: int, scenarios: Data, weights: Data, base: Data, **settings: Any
) -> Ledger:
    """Return the ledger of the next quarter, before its first round."""
    old = engine.ledger
    if not (engine.rounds or old.is_of_table) or engine.is_open:
        raise ValueError(
            "A study can be rolled forward only if it has finished a round and is not waiting for "
            "the results of another. Pass the results of ask() to tell(), or call run(), first."
        )
    old.firm.checked()
    for name, held in old.firm.functions.items():
        settings[name] = held.function if settings[name] is None else settings[name]
    ledger = _setup.new_ledger(
        _scenario_entries(old, scenarios, weights, base),
        old.measure,
        budget,
        max_scenarios=old.max_scenarios,
        n_inner=old.path_counts,
        estimator=old.estimator,
        shocks=old.denoising.shock_names,
        controls=old.denoising.control_names,
        lines=old.lines,
        **settings,
    )
    ledger = replace(ledger, cover=_cover_of(old, ledger), base_gap=old.base_gap)
    origin = origin_of(engine)
    n_rows = fewest_first_rows(old.scenarios.shape[1])
    n_rows += FEWEST_ROWS * (ledger.n_rounds - 1)
    if origin.can_be_repeated and budget < (least := n_rows * int(origin.runs.n_inner.max())):
        raise ValueError(
            f"budget={budget:,} is too small: repeating {n_rows:,} of the old runs, with their "
            f"old numbers of paths, takes up to {least:,} paths."
        )
    capital = math.nan, math.nan
    if not isinstance(old.measure, ThresholdMeasure):
        estimate = Reader(engine).own_capital()
        capital = estimate.value, estimate.std_error
    previous = previous_quarter(engine, ledger, origin, capital)
    earlier = Earlier(origin=origin, previous=previous, ids=_request_ids(origin, ledger))
    return replace(ledger, earlier=earlier)


def _cover_of(old: Ledger, new: Ledger) -> Cover:
    """Return the old quarter's covered figures, with the stresses applied to the new scenarios."""
    functions = {k: each.function for k, each in old.cover.stresses.items() if each.function}
    for name, function in functions.items():
        _require_unchanged(old, name, function)
    if not new.knows_base:
        functions = {}
    if lost := [name for name in old.cover.stresses if name not in functions]:
        warn(
            f"The new quarter does not cover the stresses {lost}, because a stress needs a base "
            "scenario and its function, which a file cannot hold. Pass them to cover() again."
        )
    stresses = read_cover(new, (), functions, None).stresses if functions else {}
    return replace(old.cover, stresses=stresses)


def _require_unchanged(old: Ledger, name: Any, function: Any) -> None:
    before, names = (old.scenarios, old.base_scenario), old.factor_names
    after = np.vstack(old.cover.stresses[name].applied(*before))
    subject, probes = f"The stress {name!r}", (np.vstack(before),)
    UserFunction(lambda X: plain(function(X))[names], subject, names, None, probes, after).check()


def _scenario_entries(old: Ledger, scenarios: Data, weights: Data, base: Data) -> dict[str, Any]:
    """Return the ledger's entries about the scenarios. What is not given stays as it was."""
    names, id_column, n_old = old.factor_names, old.id_column, len(old.scenarios)
    if base is None and old.base is not None:
        base = dict(zip(names, old.base, strict=True))
        if old.ids is not None and (scenarios is None or old.ids[-1] not in old.ids[:n_old]):
            base[id_column] = old.ids[-1]
    if scenarios is None:
        weights = old.weights if weights is None else weights
        scenarios = old.named(old.scenarios)
        if old.ids is not None:
            scenarios = pd.DataFrame(old.scenarios, columns=names)
            scenarios[id_column] = old.ids[:n_old]
    scenarios = plain(scenarios)
    given = [name for name in column_names(scenarios) or [] if name != id_column]
    if old.names is not None and any(isinstance(name, str) for name in given):
        for name in [*given, *names]:
            if (name in given) != (name in names):
                fault = "has the new factor" if name in given else "lacks the factor"
                raise ValueError(
                    f"scenarios {fault} {name!r}. The old runs can be repeated only with the same "
                    "factors, so start a new study."
                )
        scenarios = scenarios[[*names, *(name for name in scenarios if name not in names)]]
    entries = read_scenarios(scenarios, weights, id_column, base)
    if (n_factors := entries["scenarios"].shape[1]) != len(names):
        raise ValueError(
            f"scenarios has {n_factors} factors, and the study has {len(names)}. The old runs can "
            "be repeated only with the same factors, so start a new study."
        )
    return entries | {"names": old.names}


def _request_ids(origin: Origin, ledger: Ledger) -> Array | None:
    """Return ids for the old runs that a model cannot confuse with those of other scenarios."""
    if origin.ids is None or ledger.ids is None:
        return None
    places = pd.Index(ledger.ids[: len(ledger.scenarios)].tolist()).get_indexer(origin.ids.tolist())
    is_kept = (places >= 0) & np.isclose(ledger.scenarios[places], origin.runs.X, 1e-9, 0).all(1)
    others = unused_ids(ledger.ids, origin.ids, "old_").tolist()
    pairs = zip(is_kept, origin.ids.tolist(), others, strict=True)
    return id_array([own if kept else other for kept, own, other in pairs])
