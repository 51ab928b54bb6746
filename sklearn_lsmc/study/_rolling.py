"""Starting next quarter's study from this one, and explaining why its capital moved."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._sequential import sizes
from .._sequential.base_value import base_draws, base_value
from .._sequential.engine import Engine
from .._sequential.fit import Fit
from .._sequential.inheritance import Inheritance, OldRuns, Origin, Previous
from .._sequential.ledger import Ledger
from .._sequential.posterior import Posterior
from .._sequential.repeats import rolled_proxy
from .._sequential.tables import Added, Runs
from .._sequential.twins import is_exact
from .._utils.typing import Array, Data
from .._validation.data import column_names
from .._validation.frames import plain
from ..estimation._scenario_error import scenario_error
from ..measures import ThresholdMeasure
from . import _figures, _setup
from ._scenarios import id_array, read_scenarios
from ._tables import factor_names

#: The sampling error of a change is estimated from its scatter over this many parts of the
#: scenarios. More parts would steady the estimate, but leave each with fewer tail scenarios.
_N_PARTS = 8


def rolled_ledger(
    engine: Engine, budget: int, scenarios: Data, weights: Data, base: Data, **settings: Any
) -> Ledger:
    """Return the ledger of the next quarter, before its first round."""
    old = engine.ledger
    if not engine.rounds or engine.is_open:
        raise ValueError(
            "A study can be rolled forward only if it has finished a round and is not waiting for "
            "the results of another. Pass the results of ask() to tell(), or call run(), first."
        )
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
    fits = [engine.fit(), *engine.fit().lines]
    origin = _origin(engine, fits) if old.inheritance is None else old.inheritance.origin
    n_rows = sizes.fewest_first_rows(old.scenarios.shape[1])
    n_rows += sizes.FEWEST_ROWS * (ledger.n_rounds - 1)
    if budget < (least := n_rows * int(origin.runs.n_inner.max())):
        raise ValueError(
            f"budget={budget:,} is too small: repeating {n_rows:,} of the old runs, with their "
            f"old numbers of paths, takes up to {least:,} paths."
        )
    bases = [base_value(fit.ledger, fit) for fit in fits]
    empty_ledger = _without_valuations(ledger, origin)
    proxy = fits[0].proxy if old.inheritance else _as_rolled(old, origin)
    before, after = (
        Fit(each, proxy).posterior() for each in (_without_valuations(old, origin), empty_ledger)
    )
    if old.inheritance is None:
        origin = replace(origin, offset=fits[0].posterior().figure - before.figure)
    capital = None
    if not isinstance(old.measure, ThresholdMeasure):
        capital = _figures.capital(engine, None, 0.95)
    previous = Previous(
        capital=(capital.value, capital.std_error) if capital else (math.nan, math.nan),
        scenario_effect=_scenario_effect(old, before, ledger, after, engine.widening()),
        values=after.values,
        figure_draws=after.of_draws,
        base_values=np.array([(b.value, b.std_error, b.origin != "proxy") for b in bases]),
        base_draws=np.array([_paired_base_draws(fit, origin, j) for j, fit in enumerate(fits)]),
    )
    inheritance = Inheritance(origin=origin, previous=previous, ids=_request_ids(origin, ledger))
    return replace(ledger, inheritance=inheritance)


def _scenario_entries(old: Ledger, scenarios: Data, weights: Data, base: Data) -> dict[str, Any]:
    """Return the ledger's entries about the scenarios. What is not given stays as it was."""
    names, id_column, n_old = factor_names(old), old.id_column, len(old.scenarios)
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


def _origin(engine: Engine, fits: list[Fit]) -> Origin:
    ledger, posterior = engine.ledger, fits[0].posterior()
    runs = ledger.runs.take(ledger.runs.is_told & ledger.runs.is_fitting)
    if not len(runs):
        raise ValueError(
            "The study has no runs of its own that could be repeated. Start a new study instead."
        )
    values = np.column_stack([runs.value, runs.lines])
    return Origin(
        runs=OldRuns(ledger.scenarios[runs.scenario], runs.round, runs.seed, runs.n_inner, values),
        ids=None if ledger.ids is None else ledger.ids[runs.scenario],
        proxies=tuple(fit.proxy for fit in fits),
        bounds=np.array([ledger.scenarios.min(axis=0), ledger.scenarios.max(axis=0)]),
        offset=0.0,
        error=posterior.error,
        widening=engine.widening(),
        shared_error=float(np.nan_to_num(runs.denoised["shared_error"]) @ runs.effective_paths)
        / float(runs.effective_paths.sum()),
        gain=float(runs.effective_paths.sum() / runs.n_inner.sum()),
        is_exact=is_exact(ledger.runs),
        entropy=ledger.entropy,
    )


def _without_valuations(ledger: Ledger, origin: Origin) -> Ledger:
    """Return the ledger with this origin and no valuations, so that none corrects a proxy."""
    none = np.empty(0)
    previous = Previous(
        capital=(0, 0),
        scenario_effect=(0, 0),
        values=none,
        figure_draws=none,
        base_values=none,
        base_draws=none,
    )
    return replace(
        ledger,
        runs=Runs.empty(),
        added=Added.empty(ledger.scenarios.shape[1]),
        inheritance=Inheritance(origin=origin, previous=previous, ids=None),
    )


def _as_rolled(ledger: Ledger, origin: Origin) -> Any:
    """Wrap the origin's proxy as a RolledProxy, so that its draws pair with later quarters'."""
    return rolled_proxy(ledger, origin, 1.0, None, True, origin.runs.X[:0])


def _paired_base_draws(fit: Fit, origin: Origin, column: int) -> Array:
    proxy = fit.proxy
    if fit.ledger.inheritance is None:
        proxy = _as_rolled(fit.ledger, replace(origin, proxies=origin.proxies[column:]))
    return base_draws(_without_valuations(fit.ledger, origin), proxy)


def _scenario_effect(
    old: Ledger, before: Posterior, new: Ledger, after: Posterior, widening: float
) -> tuple[float, float]:
    """Return the change of capital if only the scenarios are new, and its standard error."""
    if np.array_equal(old.scenarios, new.scenarios) and np.array_equal(old.masses, new.masses):
        return 0.0, 0.0
    errors = [
        scenario_error(old.measure, posterior.values, "Use more scenarios.", ledger.weights)
        for ledger, posterior in [(old, before), (new, after)]
    ]
    of_proxy = widening * float(np.std(after.of_draws - before.of_draws, ddof=1))
    return old.measure.sign * (after.figure - before.figure), math.hypot(*errors, of_proxy)


def _request_ids(origin: Origin, ledger: Ledger) -> Array | None:
    """Return ids for the old runs that a model cannot confuse with those of other scenarios."""
    if origin.ids is None or ledger.ids is None:
        return None
    known = ledger.ids.tolist()
    places = pd.Index(known[: len(ledger.scenarios)]).get_indexer(origin.ids.tolist())
    is_kept = (places >= 0) & np.isclose(ledger.scenarios[places], origin.runs.X, 1e-9, 0).all(1)
    if ledger.ids.dtype == object or origin.ids.dtype == object:
        prefix = "old_"
        while any(str(each).startswith(prefix) for each in known):
            prefix = f"old_{prefix}"
        others = [f"{prefix}{each}" for each in origin.ids.tolist()]
    else:
        others = (max(known) + 1 + np.unique(origin.ids, return_inverse=True)[1]).tolist()
    pairs = zip(is_kept, origin.ids.tolist(), others, strict=True)
    return id_array([own if kept else other for kept, own, other in pairs])


def change(engine: Engine) -> pd.DataFrame:
    """Return the steps from the previous capital to this one."""
    ledger = engine.ledger
    if ledger.inheritance is None:
        raise ValueError(
            "This study has no previous quarter to compare with. change() is available on a study "
            "that roll_forward() has returned."
        )
    previous, capital = ledger.inheritance.previous, _figures.capital(engine, None, 0.95)
    posterior, base = engine.fit().posterior(), base_value(ledger, engine.fit())
    of_base = math.hypot(base.std_error, previous.base_values[0, 1])
    if base.origin in ("proxy", "previous"):
        of_base = np.std(base_draws(ledger, engine.fit().proxy) - previous.base_draws[0])
    of_proxy = engine.widening() * np.std(posterior.of_draws - previous.figure_draws, ddof=1)
    of_scenarios = _sampling_error(ledger, previous.values, posterior.values)
    effect = capital.value - previous.capital[0] - previous.scenario_effect[0]
    rows = {
        "previous": previous.capital,
        "scenarios": previous.scenario_effect,
        "model": (effect, math.hypot(of_proxy, of_scenarios, of_base)),
        "current": (capital.value, capital.std_error),
    }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="step"), ["capital", "std_error"])


def _sampling_error(ledger: Ledger, before: Array, after: Array) -> float:
    """Return the sampling error of the difference between two figures on the same scenarios."""
    rows, figure = np.flatnonzero(ledger.masses), ledger.measure.figure
    changes = [
        figure(after[part], ledger.masses[part]) - figure(before[part], ledger.masses[part])
        for part in (rows[first::_N_PARTS] for first in range(min(_N_PARTS, len(rows))))
    ]
    return float(np.std(changes, ddof=1)) / math.sqrt(len(changes))
