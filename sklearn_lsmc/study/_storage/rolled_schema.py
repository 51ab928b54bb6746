"""The entries of a stored study that hold what it inherited from earlier quarters."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..._sequential.fit import Fit
from ..._sequential.ledger import Ledger
from ..._sequential.prior import OldRuns
from ..._sequential.regression import Valuations, fit_proxy
from ..._sequential.rolling.inheritance import Inheritance
from ..._sequential.rolling.records import Markets, Origin, Previous, PreviousBases, Quarter, Update
from ..._validation.data import check_factors, check_raw_weights
from ..._validation.learners import quiet_values
from ..._validation.parameters import check_flag, check_integer, check_number, check_numbers
from .._scenarios import id_array
from .._tables import factor_names
from .firm_schema import WrongFunction, firm_contents, firm_from

_NUMBERS = "offset", "error", "widening", "shared_error", "gain"
_PAIRS = "capital", "scenario_effect"
_ARRAYS = "values", "slopes", "seeds", "results"


def contents_of(ledger: Ledger, fit: Fit | None, with_functions: bool) -> dict[str, Any]:
    """Return every entry by its name."""
    if not isinstance(prior := ledger.prior, Inheritance):
        return {"origin": None}
    origin, previous = prior.origin, prior.previous
    facts = {name: getattr(origin, name) for name in (*_NUMBERS, "is_exact")}
    return {
        "origin": facts | {"entropy": str(origin.entropy), "is_outdated": prior.is_outdated},
        "origin_proxies": list(origin.proxies),
        "origin_ids": None if origin.ids is None else origin.ids.tolist(),
        "request_ids": None if prior.ids is None else prior.ids.tolist(),
        "origin_bounds": origin.bounds,
        "origin_failed": origin.failed,
        "previous_error": previous.own_error,
        **{f"old_runs/{name}": column for name, column in vars(origin.runs).items()},
        **{f"previous/{name}": np.array(getattr(previous, name)) for name in _PAIRS + _ARRAYS},
        **{f"previous_bases/{name}": column for name, column in vars(previous.bases).items()},
        **(
            _quarter_contents(previous.quarter, ledger, fit, with_functions)
            if previous.quarter
            else {}
        ),
    }


def _quarter_contents(
    quarter: Quarter, ledger: Ledger, fit: Fit | None, with_functions: bool
) -> dict[str, Any]:
    contents = {f"quarter/{name}": item for name, item in quarter.markets._asdict().items()}
    if with_functions and quarter.firm:
        contents["quarter/functions"] = quarter.firm.known, quarter.firm.total
    return contents | {
        "quarter/updates": [list(each) for each in quarter.updates],
        "quarter/widening": quarter.widening,
        "quarter/firm": firm_contents(quarter.firm, ledger, fit),
    }


def _quarter_from(contents: dict[str, Any], ledger: Ledger) -> Quarter | None:
    """Rebuild the previous quarter, unless its proxies or its functions are not available."""
    if not isinstance(updates := contents.get("quarter/updates"), list):
        return None
    functions = contents.get("quarter/functions", (contents.get("known"), contents.get("total")))
    try:
        firm = contents["quarter/firm"] and firm_from(contents["quarter/firm"], ledger, *functions)
    except WrongFunction:
        return None
    X = check_factors(contents["quarter/scenarios"], factor_names(ledger), "its previous scenarios")
    weights = check_raw_weights(contents["quarter/weights"], len(X), "its previous weights")
    markets = Markets(X, weights, check_numbers(contents["quarter/base"], "its base", X.shape[1]))
    widening = check_number(contents["quarter/widening"], "its previous widening")
    return Quarter(markets, [Update(*each) for each in updates], firm, widening)


def inheritance_from(contents: dict[str, Any], ledger: Ledger) -> Inheritance | None:
    """Rebuild the inheritance, and refuse entries that do not fit the rest of the study."""
    if (facts := contents["origin"]) is None:
        return None
    runs = OldRuns(*(contents[f"old_runs/{each.name}"] for each in fields(OldRuns)))
    bases = PreviousBases(*(contents[f"previous_bases/{e.name}"] for e in fields(PreviousBases)))
    ids, request_ids = (
        None if ledger.ids is None else id_array(contents[name])
        for name in ("origin_ids", "request_ids")
    )
    entries = {name: contents[f"previous/{name}"] for name in _ARRAYS}
    entries |= {name: tuple(contents[f"previous/{name}"].reshape(2).tolist()) for name in _PAIRS}
    own_error = check_number(contents["previous_error"], "previous_error")
    quarter = _quarter_from(contents, ledger)
    previous = Previous(**entries, bases=bases, own_error=own_error, quarter=quarter)
    n_outputs, n_factors, n_runs = 1 + len(ledger.lines), ledger.scenarios.shape[1], len(runs)
    bounds, failed = contents["origin_bounds"], contents["origin_failed"]
    shapes = [
        (runs.X, (n_runs, n_factors)),
        (runs.values, (n_runs, n_outputs)),
        *((column, (n_runs,)) for column in (runs.round, runs.seed, runs.n_inner)),
        (bounds, (2, n_factors)),
        (failed, (len(failed), n_factors)),
        (previous.values, (len(ledger.scenarios),)),
        (previous.seeds, previous.results.shape),
        *((column, (n_outputs,)) for column in (previous.slopes, *vars(bases).values())),
    ]
    is_sound = all(each.shape == shape and np.isfinite(each).all() for each, shape in shapes)
    has_ids = all(each is None or len(each) == n_runs for each in (ids, request_ids))
    if not is_sound or not has_ids or runs.n_inner.min() < 1:
        raise ValueError("its earlier quarter contradicts its other entries")
    for name in ("is_exact", "is_outdated"):
        check_flag(facts[name], name)
    proxies = contents["origin_proxies"]
    if not isinstance(proxies, list):  # The file could not store them, so they are refitted.
        rows = (Valuations(runs.X, values, runs.n_inner) for values in runs.values.T)
        proxies = [fit_proxy(ledger, each, None, 0) for each in rows]
    for _, proxy in zip(range(n_outputs), proxies, strict=True):
        quiet_values(proxy, ledger.named(runs.X[:1]))
    origin = Origin(
        runs=runs,
        ids=ids,
        proxies=tuple(proxies),
        bounds=bounds,
        failed=failed,
        is_exact=facts["is_exact"],
        entropy=check_integer(int(facts["entropy"]), "entropy", 0),
        **{name: check_number(facts[name], name) for name in _NUMBERS},
    )
    is_outdated = facts["is_outdated"]
    return Inheritance(origin=origin, previous=previous, ids=request_ids, is_outdated=is_outdated)
