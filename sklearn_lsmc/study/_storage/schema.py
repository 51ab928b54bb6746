"""The entries of a stored study. Study files and pickles both follow this schema.

The manual's page on file formats describes each entry. To change one, increase ``FORMAT_VERSION``
and add a step to ``old_formats.upgraded``.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._sequential.engine import Baseline, Engine, Round
from ..._sequential.ledger import Ledger
from ..._sequential.tables import (
    DENOISED,
    NOWHERE,
    OUTPUTS,
    Added,
    OutputTable,
    Paths,
    Purpose,
    Runs,
    Table,
)
from ..._utils.typing import Array
from ..._validation.data import check_factors, check_raw_weights
from ..._validation.learners import posterior_draws
from ..._validation.parameters import check_integer, check_number, check_numbers
from ...denoising._network import ShockNetwork
from ...measures import check_measure
from .._results.frames import result_names
from .._scenarios import id_array
from .._setup import check_path_counts, new_denoising
from . import firm_schema, rolled_schema

FORMAT_VERSION = 5
_PATH_COLUMNS = "run", "path", "value", "shocks", "controls", "lines"
#: The columns of each table, besides the model's outputs.
_COLUMNS = {
    "runs": ("round", "scenario", "seed", "n_inner", "purpose", "old_run"),
    "added": ("X", "batch", "n_inner"),
    "held_paths": _PATH_COLUMNS,
    "waiting_paths": _PATH_COLUMNS,
    "past_paths": _PATH_COLUMNS,
}
_FLOAT_COLUMNS = "X", "value", "shocks", "controls", "lines"
_NETWORK_ARRAYS = "hidden", "output", "skip"


class Omitted(NamedTuple):
    """A placeholder for an object that could not be stored in the file."""

    class_name: str


def is_integer_array(name: str) -> bool:
    """Tell whether the array of this name holds integers. All the others hold floats."""
    table, _, column = name.partition("/")
    columns = _COLUMNS.get(table, ()) if table != "old_runs" else _COLUMNS["runs"]
    return (column in columns and column not in _FLOAT_COLUMNS) or name == "previous/seeds"


def contents_of(engine: Engine, *, with_functions: bool = False) -> dict[str, Any]:
    """Return every entry by its name. Only a pickle can hold the user's functions."""
    ledger, baseline = engine.ledger, engine.baseline
    network, *line_networks = ledger.denoising.networks or [None]
    counts: Any = ledger.path_counts
    is_range = isinstance(counts, range)
    contents = {
        "scenarios": ledger.scenarios,
        "names": ledger.names,
        "weights": ledger.weights,
        "id_column": ledger.id_column,
        "ids": None if ledger.ids is None else ledger.ids.tolist(),
        "base": ledger.base,
        "base_value": ledger.base_value and list(ledger.base_value),
        "lines": list(ledger.lines),
        "line_base_values": ledger.line_base_values,
        "measure": ledger.measure,
        "budget": ledger.budget,
        "n_rounds": ledger.n_rounds,
        "max_scenarios": ledger.max_scenarios,
        "n_inner": None if is_range or counts is None else list(counts),
        "n_inner_range": [counts.start, counts.stop, counts.step] if is_range else None,
        "extensions": [list(each) for each in ledger.extensions],
        "estimator": ledger.estimator,
        "entropy": str(ledger.entropy),  # It has more digits than some JSON readers keep.
        "n_corrections": ledger.n_corrections,
        "rounds": [list(each) for each in engine.rounds],
        "proxy": baseline.proxy if baseline else None,
        "line_proxies": list(baseline.line_proxies) if baseline else [],
        "n_fitted": baseline.n_valued if baseline else 0,
        "shocks": list(ledger.denoising.shock_names),
        "controls": list(ledger.denoising.control_names),
        "network_steps": network and network.n_steps,
        "line_networks": [each and list(vars(each).values()) for each in line_networks],
    }
    if network is not None:
        contents |= {f"network/{name}": getattr(network, name) for name in _NETWORK_ARRAYS}
    contents |= {f"runs/denoised/{name}": each for name, each in ledger.runs.denoised.items()}
    for name, table in _tables(ledger).items():
        contents |= {f"{name}/{column}": getattr(table, column) for column in _COLUMNS[name]}
        if isinstance(table, OutputTable):
            contents |= {f"{name}/outputs/{output}": table.outputs[output] for output in OUTPUTS}
    fit = baseline and baseline.as_fit(ledger)
    contents["firm"] = firm_schema.firm_contents(ledger.firm, ledger, fit)
    if with_functions and ledger.firm:
        contents |= {"known": ledger.firm.known, "total": ledger.firm.total}
    rolled = rolled_schema.contents_of(ledger, fit, with_functions)
    return contents | firm_schema.cover_contents(ledger) | rolled


def _tables(ledger: Ledger) -> dict[str, Table]:
    return {
        "runs": ledger.runs,
        "added": ledger.added,
        "held_paths": ledger.held_paths,
        "waiting_paths": ledger.denoising.waiting,
        "past_paths": ledger.denoising.past,
    }


def engine_from(contents: dict[str, Any]) -> Engine:
    """Rebuild a study's engine, and refuse entries that contradict each other."""
    ledger = ledger_from(contents)
    engine = Engine(ledger, [Round(*map(float, each)) for each in contents["rounds"]])
    n_fitted, proxy = check_integer(contents["n_fitted"], "n_fitted", 0), contents["proxy"]
    n_closed, n_planned = len(engine.rounds), ledger.runs.round.max(initial=0)
    if not n_closed <= n_planned <= min(n_closed + 1, ledger.n_rounds):
        raise ValueError("its rounds contradict its runs")
    if n_fitted > ledger.n_valued:
        raise ValueError("its proxy contradicts its runs")
    line_proxies = contents.get("line_proxies", [])
    if isinstance(proxy, Omitted) or isinstance(line_proxies, Omitted):
        engine.refit_baseline(n_fitted)
    elif proxy is not None:
        if len(line_proxies) != len(ledger.lines) * ledger.needs_lines:
            raise ValueError("its proxies do not match its lines")
        for each in (proxy, *line_proxies):
            posterior_draws(each, ledger.named(ledger.scenarios[:1]), 1, np.random.default_rng(0))
        engine.baseline = Baseline(proxy, tuple(line_proxies), n_fitted)
    return engine


def ledger_from(contents: dict[str, Any]) -> Ledger:
    """Rebuild the ledger alone."""
    scenarios = check_factors(contents["scenarios"], name="scenarios")
    base, base_value = contents.get("base"), contents["base_value"]
    ids, counts_range = contents["ids"], contents["n_inner_range"]
    ledger = Ledger(
        **firm_schema.cover_from(contents, *scenarios.shape),
        scenarios=scenarios,
        names=contents["names"],
        weights=check_raw_weights(contents.get("weights"), len(scenarios), "weights"),
        id_column=contents["id_column"],
        ids=None if ids is None else id_array(ids),
        base=None if base is None else check_numbers(base, "base", scenarios.shape[1]),
        base_value=base_value
        and (
            check_number(base_value[0], "base_value"),
            check_number(base_value[1], "The error of base_value", minimum=0),
        ),
        lines=result_names(contents["lines"], "lines"),
        line_base_values=contents.get("line_base_values"),
        measure=check_measure(contents["measure"]),
        budget=check_integer(contents["budget"], "budget"),
        n_rounds=check_integer(contents["n_rounds"], "n_rounds"),
        max_scenarios=check_integer(contents["max_scenarios"], "max_scenarios"),
        path_counts=check_path_counts(
            range(*counts_range) if counts_range else contents["n_inner"]
        ),
        extensions=tuple((int(paths), int(rounds)) for paths, rounds in contents["extensions"]),
        estimator=contents["estimator"],
        entropy=check_integer(int(contents["entropy"]), "entropy", 0),
        n_corrections=check_integer(contents["n_corrections"], "n_corrections", 0),
        runs=Runs(
            **_columns(contents, "runs"),
            outputs=_outputs(contents, "runs"),
            denoised={name: contents[f"runs/denoised/{name}"] for name in DENOISED},
        ),
        added=Added(**_columns(contents, "added"), outputs=_outputs(contents, "added")),
        held_paths=Paths(**_columns(contents, "held_paths")),
        denoising=replace(
            new_denoising(contents["shocks"], contents["controls"]),
            waiting=Paths(**_columns(contents, "waiting_paths")),
            past=Paths(**_columns(contents, "past_paths")),
            networks=_networks(contents),
        ),
    )
    functions = contents.get("known"), contents.get("total")
    ledger = replace(ledger, firm=firm_schema.firm_from(contents.get("firm"), ledger, *functions))
    ledger = replace(ledger, prior=rolled_schema.inheritance_from(contents, ledger))
    _check_consistent(ledger)
    _check_denoising(ledger)
    return ledger


def _networks(contents: dict[str, Any]) -> tuple[ShockNetwork | None, ...]:
    own = None
    if contents["network_steps"] is not None:
        own = [
            *(contents[f"network/{name}"] for name in _NETWORK_ARRAYS),
            contents["network_steps"],
        ]
    return tuple(
        _network(*each) if each else None for each in (own, *contents.get("line_networks", ()))
    )


def _network(hidden: Array, output: Array, skip: Array, n_steps: int) -> ShockNetwork:
    check_integer(n_steps, "network_steps", 0)
    is_finite = math.isfinite(hidden.sum() + output.sum() + skip.sum())
    if hidden.shape != (*output.shape, *skip.shape) or output.ndim != 1 or not is_finite:
        raise ValueError("its network is damaged")
    return ShockNetwork(hidden, output, skip, n_steps)


def _columns(contents: dict[str, Any], table: str) -> dict[str, Array]:
    return {name: contents[f"{table}/{name}"] for name in _COLUMNS[table]}


def _outputs(contents: dict[str, Any], table: str) -> dict[str, Array]:
    return {name: contents[f"{table}/outputs/{name}"] for name in OUTPUTS}


def _check_shapes(table: Table, name: str, n_factors: int, n_lines: int) -> None:
    columns: dict[str, Array] = {each: getattr(table, each) for each in _COLUMNS[name]}
    denoised = {f"denoised {name}": each for name, each in getattr(table, "denoised", {}).items()}
    for column, array in (columns | getattr(table, "outputs", {}) | denoised).items():
        width = {"X": (n_factors,), "shocks": array.shape[-1:], "controls": array.shape[-1:]}
        of_lines = (n_lines,) if len(table) or not isinstance(table, Paths) else array.shape[-1:]
        width |= {"lines": of_lines, "denoised lines": of_lines}
        if array.shape != (len(table), *width.get(column, ())):
            raise ValueError(f"the columns of its table {name!r} differ in length")


def _check_consistent(ledger: Ledger) -> None:
    runs, added, names = ledger.runs, ledger.added, ledger.names
    n_scenarios, n_factors = ledger.scenarios.shape
    if names is not None and (len({name + "" for name in names}), type(names)) != (n_factors, list):
        raise ValueError("its names do not match its factors")
    for name, table in _tables(ledger).items():
        _check_shapes(table, name, n_factors, len(ledger.lines))
    n_base = int(ledger.base is not None)
    has_ids = isinstance(ledger.id_column, str)
    if np.shape(ledger.ids) != ((n_scenarios + n_base,) if has_ids else ()):  # type: ignore[arg-type]
        raise ValueError("its ids do not match its scenarios")
    bases, has_scenario = ledger.line_base_values, runs.is_fitting | runs.is_validation
    n_lines = len(ledger.firm.lines if ledger.firm else ledger.lines)
    is_sound = (
        np.isin(runs.purpose, list(Purpose)).all()
        and _are_positions(runs.scenario, has_scenario, n_scenarios + len(ledger.moved))
        and (runs.is_cover | (runs.scenario < n_scenarios)).all()
        and _are_positions(runs.old_run, runs.is_repeat, len(ledger.old_runs))
        and (n_base or not runs.is_base.any())
        and np.where(runs.is_validation, runs.round == 0, runs.round > 0).all()
        and np.isin(ledger.held_paths.run, np.flatnonzero(runs.is_pending)).all()
        and (runs.n_inner >= runs.is_told).all()
        and not np.isinf(runs.value).any()
        and math.isfinite(added.X.sum() + added.value.sum())
        and (added.n_inner >= 1).all()
        and np.isfinite(runs.preferring_denoised().lines[runs.is_told]).all()
        and (bases is None or (bases.shape == (n_lines, 2) and not np.isinf(bases).any()))
    )
    if not is_sound:
        raise ValueError("its runs contradict each other")


def _are_positions(places: Array, has_place: Array, size: int) -> bool:
    return bool(np.where(has_place, (places >= 0) & (places < size), places == NOWHERE).all())


def _check_denoising(ledger: Ledger) -> None:
    runs, state, held = ledger.runs, ledger.denoising, ledger.held_paths
    denoised, widths = runs.take(runs.is_denoised), (held.shocks.shape[1], held.controls.shape[1])
    is_sound = (
        (denoised.is_told & (denoised.denoised["gain"] >= 1)).all()
        and all(np.isfinite(denoised.denoised[name]).all() for name in ("value", "gain"))
        and (not len(held) or widths == (len(state.shock_names), len(state.control_names)))
        and all(
            np.isin(paths.run, np.flatnonzero(runs.is_told)).all()
            and math.isfinite(paths.value.sum() + paths.shocks.sum() + paths.controls.sum())
            for paths in (state.waiting, state.past)
        )
    )
    if not is_sound:
        raise ValueError("its denoised values contradict its runs")
