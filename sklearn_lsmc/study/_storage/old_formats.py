"""Converting the study files and pickles of earlier releases to the current format."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._sequential.firm import ONE_LINE
from ..._sequential.tables import (
    DENOISED,
    NOWHERE,
    OUTPUTS,
    VALIDATION_ROUND,
    Purpose,
    blank_outputs,
)
from .schema import QUARTER

#: The entries of format 5 that have since moved, by their names or by the names of their tables.
_MOVED = {
    "shocks": "denoising/shock_names",
    "controls": "denoising/control_names",
    "waiting_paths": "denoising/waiting",
    "past_paths": "denoising/past",
    "proxy": "baseline/proxy",
    "line_proxies": "baseline/line_proxies",
    "n_fitted": "baseline/n_valued",
    "covered_measures": "cover/measures",
    "known": "firm/known/function",
    "total": "firm/total/function",
    "request_ids": "earlier/ids",
    "old_runs": "earlier/origin/runs",
    **{f"origin_{e}": f"earlier/origin/{e}" for e in ("proxies", "ids", "bounds", "failed")},
    "previous": "earlier/previous",
    "previous_error": "earlier/previous/own_error",
    "previous_bases": "earlier/previous/bases",
    "quarter": QUARTER,
    **{f"quarter/{e}": f"{QUARTER}/markets/{e}" for e in ("scenarios", "weights", "base")},
}
#: Up to format 5, a file did not list its arrays of integers. Their names end in these ways.
OLD_INTEGERS = re.compile("/(round|scenario|seeds?|n_inner|purpose|old_run|batch|run|path)$")


class Attributes:
    """A stand-in for the classes named in an old pickle. Unpickling only sets its attributes."""


class PickledRound(NamedTuple):
    """A finished round, as an old pickle holds it."""

    figure: float
    error: float
    bias: float
    surprise: float


def contents_of_pickle(campaign: Attributes) -> dict[str, Any]:
    """Return an old pickle's contents, as they would be in a file of format 1."""
    contents = dict(vars(campaign))
    for table in ("runs", "added"):
        contents |= {f"{table}/{k}": column for k, column in vars(contents.pop(table)).items()}
    return contents | {"rounds": [list(each) for each in contents["rounds"]]}


def upgraded(contents: dict[str, Any], version: int) -> dict[str, Any]:
    """Convert the contents of any earlier format to the current format."""
    if version < 2:
        contents = _from_format_1(contents)
    if version < 3:
        contents = _from_format_2(contents)
    if version < 4:
        contents = _from_format_3(contents)
    if version < 6:  # Format 5 only allows more kinds of proxy than format 4.
        contents = _from_format_5(contents)
    return contents


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Turn the contents of format 1 into those of format 2."""
    renamed = {"settled": "proxy", "n_settled": "n_fitted"}
    for table in ("runs", "added"):
        renamed |= {f"{table}/{name}": f"{table}/outputs/{name}" for name in ("value", "std_error")}
    unset = dict.fromkeys(["id_column", "ids", "base_value", "n_inner", "n_inner_range"])
    new: dict[str, Any] = unset | {
        "extensions": [],
        "added/batch": np.ones(len(contents["added/n_inner"]), np.int64),
        "held_paths/run": np.empty(0, np.int64),
        "held_paths/path": np.empty(0, np.int64),
        "held_paths/value": np.empty(0),
    }
    rounds = contents["rounds"]
    new["rounds"] = [[*each, _widening(rounds[: k + 1])] for k, each in enumerate(rounds)]
    return {renamed.get(name, name): item for name, item in contents.items()} | new


def _widening(rounds: list[list[float]]) -> float:
    """Return the widening as release 0.2.0 computed it, so that stored intervals do not change."""
    checks = np.array([each[2:] for each in rounds if not np.isnan(each[2])])
    if not len(checks):
        return 1.3
    mean_squares = np.average(checks**2, axis=0, weights=2.0 ** np.arange(len(checks)))
    return float(np.sqrt(max(1.0, *mean_squares)))


def _from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Add the entries of format 3, for a study without denoising, lines or an earlier quarter."""
    new: dict[str, Any] = {"shocks": [], "controls": [], "network_steps": None}
    new |= {"lines": [], "origin": None}
    blank = blank_outputs(len(contents["runs/round"]), 0, DENOISED)
    new |= {f"runs/denoised/{name}": column for name, column in blank.items()}
    for name in ("shocks", "controls", "lines"):
        new[f"held_paths/{name}"] = np.empty((len(contents["held_paths/run"]), 0))
    for table in ("runs", "added"):
        new[f"{table}/outputs/lines"] = np.empty((len(contents[f"{table}/n_inner"]), 0))
    return contents | new


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Give the runs their purposes, and summarise the previous quarter's draws.

    Format 3 gave the base scenario the position -1, and the old runs the positions from -2 down.
    """
    scenario = contents["runs/scenario"]
    kinds = scenario == -1, scenario < -1, contents["runs/round"] == VALIDATION_ROUND
    new: dict[str, Any] = {
        "runs/purpose": np.select(kinds, [Purpose.BASE, Purpose.REPEAT, Purpose.VALIDATION]),
        "runs/old_run": np.where(scenario < -1, -2 - scenario, NOWHERE),
        "runs/scenario": scenario.clip(min=NOWHERE),
    }
    if contents["origin"] is None:
        return contents | new
    value, std_error, is_measured = contents["previous/base_values"].T
    draws = contents["previous/base_draws"]
    # The stored draws do not say how much of their spread came from the previous quarter's own
    # runs, so it is taken to be whatever exceeds the origin's error.
    excess = contents["previous/figure_draws"].var() - contents["origin"]["error"] ** 2
    zeros = np.zeros(len(value))
    bases = {"value": value, "move": zeros, "std_error": std_error, "predicted": draws[:, 0]}
    bases |= {"own_error": zeros, "is_predicted": 1 - is_measured, "can_be_carried": is_measured}
    new |= {
        "origin_failed": contents["origin_bounds"][:0],
        "previous_error": float(max(excess, 0.0)) ** 0.5,
        "previous/slopes": zeros + 1,
        "previous/seeds": np.empty(0, np.int64),
        "previous/results": np.empty(0),
    }
    return contents | new | {f"previous_bases/{name}": column for name, column in bases.items()}


def _from_format_5(old: dict[str, Any]) -> dict[str, Any]:
    """Name each entry by the field that it fills."""
    n_factors, counts = old["scenarios"].shape[1], old["n_inner_range"]
    new: dict[str, Any] = {"moved": np.empty((0, n_factors)), "baseline/line_proxies": ()}
    for name, item in old.items():
        table, slash, column = name.partition("/")
        new[_MOVED.get(name) or _MOVED.get(table, table) + slash + column] = item
    new |= {"runs/outputs": OUTPUTS, "runs/denoised": DENOISED, "added/outputs": OUTPUTS}
    new["path_counts"] = slice(*counts) if counts else old["n_inner"] and tuple(old["n_inner"])
    new["extensions"] = [tuple(each) for each in old["extensions"]]
    if old["proxy"] is None:
        new["baseline"] = None
    new |= _networks(old) | _cover(old) | _firm(new, "firm", old)
    return new if old["origin"] is None else _with_earlier(new, old)


def _networks(old: dict[str, Any]) -> dict[str, Any]:
    names, own = ("hidden", "output", "skip", "n_steps"), None
    if old["network_steps"] is not None:
        own = [*(old[f"network/{name}"] for name in names[:-1]), old["network_steps"]]
    networks = [own, *old.get("line_networks", ())]
    new: dict[str, Any] = {"denoising/networks": range(len(networks))}
    for j, network in enumerate(networks):
        paths = [f"denoising/networks/{j}/{name}" for name in names]
        new |= zip(paths, network, strict=True) if network else {f"denoising/networks/{j}": None}
    return new


def _cover(old: dict[str, Any]) -> dict[str, Any]:
    modules, stresses = old.get("covered_modules", {}), old.get("covered_stresses", {})
    new: dict[str, Any] = {"cover/modules": list(modules), "cover/stresses": list(stresses)}
    new |= {f"cover/modules/{j}": columns for j, columns in enumerate(modules.values())}
    for j, columns in enumerate(stresses.values()):
        new[f"cover/stresses/{j}/columns"] = columns
        new[f"cover/stresses/{j}/values"] = old[f"stresses/{j}"]
    return new


def _firm(new: dict[str, Any], path: str, old: dict[str, Any]) -> dict[str, Any]:
    """Take a firm's one entry out of ``new``, and return the entries of its functions."""
    firm, simulated = new.pop(path, None), tuple(old["lines"]) or ONE_LINE
    entries: dict[str, Any] = {"simulated_lines": simulated, "known": None, "total": None}
    if firm and (outputs := firm["known_lines"]):
        factors = old["names"] or [f"x{j}" for j in range(old["scenarios"].shape[1])]
        entries |= {"known/name": "known", "known/columns": factors, "known/outputs": outputs}
        results = firm["lines"][:, len(simulated) :]
        entries |= {"known/probes": [firm["X"]], "known/results": results}
        del entries["known"]
    if firm and firm["totals"] is not None:
        entries |= {"total/name": "total", "total/columns": (*simulated, *firm["known_lines"])}
        entries |= {"total/probes": [firm["lines"]], "total/results": firm["totals"][:, None]}
        del entries["total"]
    return {f"{path}/{name}": item for name, item in entries.items()}


def _with_earlier(new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    new |= {f"earlier/origin/{name}": fact for name, fact in old["origin"].items()}
    new["earlier/is_outdated"] = old["origin"]["is_outdated"]
    for name in ("previous/capital", "previous/scenario_effect"):
        new[f"earlier/{name}"] = old[name].tolist()
    if "quarter/updates" not in old:
        return new | {QUARTER: None}
    for name, function in zip(("known", "total"), old.get("quarter/functions", ()), strict=False):
        new[f"{QUARTER}/firm/{name}/function"] = function
    return new | _firm(new, f"{QUARTER}/firm", old)
