"""Converting the study files and pickles of earlier releases to the current format."""

from typing import Any, NamedTuple

import numpy as np

from ..._sequential.tables import DENOISED, NOWHERE, VALIDATION_ROUND, Paths, Purpose, blank_outputs


class _Attributes:
    """A stand-in for the classes named in an old pickle. Unpickling only sets its attributes."""


Campaign = Runs = Added = Outlook = _Attributes


class Round(NamedTuple):
    """A finished round, as an old pickle holds it."""

    figure: float
    error: float
    bias: float
    surprise: float


def contents_of_pickle(campaign: _Attributes) -> dict[str, Any]:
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
    # Format 5 only allows more kinds of proxy, so the contents of format 4 need no change.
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
    for table in ("waiting_paths", "past_paths"):
        new |= {f"{table}/{name}": column for name, column in vars(Paths.empty()).items()}
    return contents | new


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Give the runs their purposes, and summarise the previous quarter's draws.

    Format 3 gave the base scenario the position -1, and the old runs the positions from -2 down.
    """
    scenario = contents["runs/scenario"]
    kinds = scenario == -1, scenario < -1, contents["runs/round"] == VALIDATION_ROUND
    new = {
        "runs/purpose": np.select(kinds, [Purpose.BASE, Purpose.REPEAT, Purpose.VALIDATION]),
        "runs/old_run": np.where(scenario < -1, -2 - scenario, NOWHERE),
        "runs/scenario": scenario.clip(min=NOWHERE),
    }
    if contents["origin"] is None:
        return contents | new
    (value, std_error, is_measured), draws = (
        contents["previous/base_values"].T,
        contents["previous/base_draws"],
    )
    # The stored draws do not say how much of their spread came from the previous quarter's own
    # runs, so it is taken to be whatever exceeds the origin's error.
    excess = contents["previous/figure_draws"].var() - contents["origin"]["error"] ** 2
    zeros = np.zeros(len(value))
    bases = {"value": value, "move": zeros, "std_error": std_error, "predicted": draws[:, 0]}
    bases |= {"own_error": zeros, "is_predicted": 1 - is_measured, "can_be_carried": is_measured}
    return (
        contents
        | new
        | {
            "origin_failed": contents["origin_bounds"][:0],
            "previous_error": float(max(excess, 0.0)) ** 0.5,
            "previous/slopes": zeros + 1,
            "previous/seeds": np.empty(0, np.int64),
            "previous/results": np.empty(0),
            **{f"previous_bases/{name}": column for name, column in bases.items()},
        }
    )
