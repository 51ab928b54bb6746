"""Reading the studies that release 0.2.0 stored: files of format 1, and pickles."""

from typing import Any, NamedTuple

import numpy as np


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


def upgrade(contents: dict[str, Any]) -> dict[str, Any]:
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
