"""The entries of a stored study, which follow from the fields of its dataclasses.

Files and pickles hold the same entries. Each is named by its path from the ledger, such as
``runs/outputs/value``. A new field with a default needs nothing more. After any other change to a
field, increase ``FORMAT_VERSION`` and add a step to ``old_formats.upgraded``.
"""

from dataclasses import fields, is_dataclass, replace
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np

from ..._sequential.engine import Baseline, Engine, Round
from ..._sequential.ledger import Ledger
from ..._sequential.regression import FittingRows, fit_proxy
from ..._utils.typing import Array
from ..._validation.data import check_factors, check_raw_weights
from ..._validation.learners import posterior_draws
from ...measures import check_measure
from .._scenarios import id_array

FORMAT_VERSION = 6
QUARTER = "earlier/previous/quarter"


class Omitted(NamedTuple):
    """A placeholder for an object that could not be stored in the file."""

    class_name: str


def contents_of(engine: Engine) -> dict[str, Any]:
    """Return every entry by its name."""
    contents = _entries(engine.ledger, Ledger, "") | _entries(engine.baseline, Baseline, "baseline")
    return contents | {"rounds": [list(each) for each in engine.rounds]}


def engine_from(contents: dict[str, Any]) -> Engine:
    """Rebuild a study's engine, and refuse entries that contradict each other."""
    omitted = {name for name, item in contents.items() if isinstance(item, Omitted)}
    contents = contents | dict.fromkeys(omitted, ())
    if f"{QUARTER}/updates" in omitted:
        contents[QUARTER] = None
    ledger, baseline = _built(contents, Ledger, ""), _built(contents, Baseline, "baseline")
    if "earlier/origin/proxies" in omitted:
        ledger = _with_origin_refitted(ledger)
    engine = Engine(ledger, [Round(*map(float, each)) for each in contents["rounds"]], baseline)
    _check_consistent(engine)
    if omitted & {"baseline/proxy", "baseline/line_proxies"}:
        engine.refit_baseline(baseline.n_valued)
    elif baseline:
        for proxy in (baseline.proxy, *baseline.line_proxies):
            posterior_draws(proxy, ledger.named(ledger.scenarios[:1]), 1, np.random.default_rng(0))
    return engine


def _entries(value: Any, kind: Any, name: str) -> dict[str, Any]:
    """Return the entries of a value whose declared type is ``kind``."""
    kind, entries = _without_none(kind), dict[str, Any]()
    if value is not None and is_dataclass(kind):
        for key, field_kind, path in _fields(kind, name):
            entries |= _entries(getattr(value, key), field_kind, path)
    elif _is_nested(kind):
        entries[name] = keys = list(value if isinstance(value, dict) else range(len(value)))
        for key, item_kind, path in _items(kind, name, keys):
            entries |= _entries(value[key], item_kind, path)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        entries[name] = value.tolist()
    elif isinstance(value, range):
        entries[name] = slice(value.start, value.stop, value.step)
    else:  # A seed has more digits than some JSON readers keep.
        entries[name] = str(value) if name.endswith("entropy") else value
    return entries


def _built(contents: dict[str, Any], kind: Any, name: str) -> Any:
    """Undo ``_entries``. A field without any entry gets its default."""
    kind, value = _without_none(kind), contents.get(name, ...)
    if value is None:
        return None
    if isinstance(kind, type) and is_dataclass(kind):
        parts = {
            key: _built(contents, field_kind, path)
            for key, field_kind, path in _fields(kind, name)
            if any(f"{each}/".startswith(f"{path}/") for each in contents)
        }
        return kind(**parts)
    if _is_nested(kind):
        items = {key: _built(contents, *rest) for key, *rest in _items(kind, name, contents[name])}
        return items if get_origin(kind) is dict else tuple(items.values())
    if kind == Array and not isinstance(value, np.ndarray):
        return id_array(value)
    if isinstance(value, slice):
        return range(value.start, value.stop, value.step)
    plain = get_origin(kind) or kind
    return plain(value) if plain in (bool, int, float, str, tuple) else value


def _without_none(kind: Any) -> Any:
    if get_origin(kind) in (UnionType, Union):
        (kind,) = set(get_args(kind)) - {NoneType}
    return kind


def _is_nested(kind: Any) -> bool:
    """Return whether this is a mapping or a tuple of dataclasses, whose items get entries."""
    if get_origin(kind) is tuple:
        return is_dataclass(_without_none(get_args(kind)[0]))
    return get_origin(kind) is dict


def _fields(kind: Any, name: str) -> list[tuple[str, Any, str]]:
    """Return the name, the type and the path of each stored field of a dataclass."""
    kinds = get_type_hints(kind)
    keys = (each.name for each in fields(kind) if each.metadata.get("is_stored", True))
    return [(key, kinds[key], f"{name}/{key}".lstrip("/")) for key in keys]


def _items(kind: Any, name: str, keys: list[Any]) -> list[tuple[Any, Any, str]]:
    """Return the key, the type and the path of each item. Users' own keys stay out of paths."""
    first, second = get_args(kind)
    item_kind = first if second is ... else second
    return [(key, item_kind, f"{name}/{key if first is str else j}") for j, key in enumerate(keys)]


def _with_origin_refitted(ledger: Ledger) -> Ledger:
    assert ledger.earlier is not None
    runs = ledger.old_runs
    rows = (FittingRows(runs.X, values, runs.n_inner) for values in runs.values.T)
    proxies = tuple(fit_proxy(ledger, each, None, 0) for each in rows)
    origin = replace(ledger.earlier.origin, proxies=proxies)
    return replace(ledger, earlier=replace(ledger.earlier, origin=origin))


def _check_consistent(engine: Engine) -> None:
    ledger, runs, state = engine.ledger, engine.ledger.runs, engine.ledger.denoising
    n_scenarios, n_factors = check_factors(ledger.scenarios, name="scenarios").shape
    check_raw_weights(ledger.weights, n_scenarios, "weights")
    check_measure(ledger.measure)
    if len(set(ledger.factor_names)) != n_factors:
        raise ValueError("its names do not match its factors")
    if ledger.ids is not None and len(ledger.ids) != n_scenarios + (ledger.base is not None):
        raise ValueError("its ids do not match its scenarios")
    paths = ledger.held_paths, state.waiting, state.past
    for table in (runs, ledger.added, ledger.old_runs, *paths):
        table.take(np.ones(len(table), bool))  # This fails unless the columns have one length.
    ledger.factors(runs)  # This fails for a run that has no scenario.
    n_closed, n_planned = len(engine.rounds), runs.round.max(initial=0)
    if not n_closed <= n_planned <= min(n_closed + 1, ledger.n_rounds):
        raise ValueError("its rounds contradict its runs")
    if engine.baseline and engine.baseline.n_valued > ledger.n_valued:
        raise ValueError("its proxy contradicts its runs")
