"""Parsing a table of results once, into typed columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._sequential.engine import Engine
from ..._utils.typing import Array, Data
from ..._validation.data import check_values
from .._tables import factor_names
from .frames import numbers, results_frame


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultTable:
    """The columns of a model's results. A number is NaN where it is blank, infinite or absent."""

    #: The position of each row's run.
    run: Array
    #: The number of each row's path, or None if there is one row per run.
    path: Array | None
    #: The column ``value``, which a study with lines need not have.
    value: Array | None
    std_error: Array
    n_inner: Array
    #: These have one column per name that the study was given.
    lines: Array
    shocks: Array
    controls: Array
    #: What the model has copied from the request. The factors are listed by their position.
    seed: Array
    factors: dict[int, Array]
    ids: pd.Series | None

    @classmethod
    def parse(cls, results: Data, engine: Engine) -> Self:
        """Read the results, and refuse columns that are missing, repeated or not numbers."""
        ledger, state = engine.ledger, engine.ledger.denoising
        names, id_column = factor_names(ledger), ledger.id_column
        own_names = [*names, *filter(None, [id_column])]
        needed = ledger.lines[0] if ledger.lines else "value"
        frame = results_frame(results, [*own_names, *state.names, *ledger.lines], needed)
        run = _positions(frame, engine)
        has_paths = "path" not in own_names and _has_row_per_path(frame, run)
        value = numbers(frame, "value") if "value" in frame else None
        lines = _columns(frame, ledger.lines, "line of business", is_needed=True)
        has_value = ~np.isnan(lines.sum(axis=1) if value is None else value)
        has_noise = bool((has_value & ~ledger.runs.is_validation[run]).any())
        return cls(
            run=run,
            path=numbers(frame, "path") if has_paths else None,
            value=value,
            std_error=np.full(len(run), np.nan) if has_paths else numbers(frame, "std_error"),
            n_inner=numbers(frame, "n_inner"),
            lines=lines,
            shocks=_columns(frame, state.shock_names, "shock", has_noise),
            controls=_columns(frame, state.control_names, "control", has_noise),
            seed=numbers(frame, "seed"),
            factors={
                j: pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
                for j, name in enumerate(names)
                if isinstance(frame.get(name), pd.Series)
            },
            ids=frame.get(id_column),
        )


def _columns(frame: pd.DataFrame, names: tuple[str, ...], kind: str, is_needed: bool) -> Array:
    columns = np.zeros((len(frame), len(names)))
    for j, name in enumerate(names if is_needed else ()):
        if (count := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"results has {'more than one' if count else 'no'} column named {name!r}. It "
                f"needs exactly one, because the study uses it as a {kind}. The first columns of "
                f"results are {list(frame.columns[:12])}. Nothing was recorded."
            )
        columns[:, j] = numbers(frame, name)
    return columns


def _positions(frame: pd.DataFrame, engine: Engine) -> Array:
    has_runs, id_column, n_runs = "run" in frame, engine.ledger.id_column, len(engine.ledger.runs)
    if not has_runs and id_column and id_column in frame:
        raise ValueError(
            f"results needs the request's column 'run'. {id_column!r} alone is not enough, "
            "because a study can ask for one scenario several times."
        )
    given = check_values(frame["run"] if has_runs else frame.index, "The run column of results")
    is_known = (given == np.round(given)) & (given >= 1) & (given <= n_runs)
    if is_known.all():
        return given.astype(np.int64) - 1
    unknown = given[~is_known][0]
    asked = f"runs 1 to {n_runs:,}" if n_runs else "no runs yet"
    hint = (
        ""
        if has_runs
        else " There is no column named 'run', so the index was taken as the run numbers."
    )
    if unknown > n_runs and not engine.is_open:
        call = (
            "ask() first"
            if not engine.done
            else "ask_validation(), or extend() and ask(), as before"
        )
        hint += (
            f" If the study was saved before these runs were asked for, call {call}. This gives "
            "the same request again, provided that the release of sklearn_lsmc is the same. Keep "
            "the seed column in the results so that this can be checked."
        )
    raise ValueError(
        f"results has the unknown run {unknown:.15g}. This study has asked for {asked}.{hint}"
    )


def _has_row_per_path(frame: pd.DataFrame, rows: Array) -> bool:
    if "path" not in frame:
        return False
    names_files = pd.to_numeric(frame["path"].head(), errors="coerce").isna().all()
    return not names_files or len(np.unique(rows)) < len(rows)
