"""Running a study with the user's model, with checkpoints from which the same script can resume."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._sequential.doubts import REFUSAL_ERRORS
from .._sequential.engine import Engine
from .._sequential.ledger import FEWEST_PAIRS, Ledger
from .._sequential.running import Runner
from .._sequential.tables import Results, blank_outputs
from .._simulation.model import check_definition
from .._simulation.simulator import Simulator
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from . import _tables
from ._results import telling
from ._results.matching import describe_held, new_results
from ._results.plausibility import describe_contradiction
from ._storage.file import StudyFiles, given_by, has_valuations_of, is_same_study
from ._tables import are_same, list_runs

#: If saving takes less than this many seconds, it costs so little that the study is saved after
#: every part.
_QUICK_SAVE_SECONDS = 0.25
#: On resuming, this many finished runs are valued again to check the model. If their values differ,
#: half of them are valued once more to measure the noise. The number is a compromise between the
#: power of the test and the model's running time.
_REVALUED = 12
#: An unchanged model that ignores the seeds is refused by chance about once in this many times.
_FALSE_REFUSAL_ONE_IN = 10_000
#: The time between the starts of two slow saves is at least this many times the duration of a save,
#: so that saving takes at most a third of the time.
_SAVE_INTERVAL = 3

Valuer = Callable[[Engine, Array], Results]


@dataclass(frozen=True, kw_only=True)
class StudyRunner(Runner):
    """A runner that also takes a function as the model, checks its results, and saves them."""

    checkpoint: "Checkpoint"

    def check_model(self, ledger: Ledger) -> None:
        """Refuse a model that cannot value this study's scenarios."""
        if isinstance(self.model, Simulator):
            if ledger.lines:
                raise ValueError(
                    "A Simulator gives one value per path, but this study has lines. Pass a "
                    "function that returns a data frame with a column for each line."
                )
            check_definition(self.model)
            self.model.as_scenarios(ledger.named(ledger.scenarios))
            self.model.prepare_for_workers()
        elif isinstance(self.model, type) or not callable(self.model):
            raise ValueError(
                f"model must be a Simulator or a function of a request; got {self.model!r}."
            )

    def value(self, engine: Engine, rows: Array) -> Results:
        """Return the model's results for the runs at these positions, from one call."""
        (outcome,) = self.outcomes(engine.ledger, [rows], rows[:0], "Checking the model")
        if isinstance(self.model, Simulator):
            return outcome.result()[0]
        return new_results(outcome.result(), engine, may_convert=True).results

    def complete(self, engine: Engine, number: int, label: str) -> None:
        """Value a round's pending runs, and warn of suspect results."""
        before = engine.ledger
        super().complete(engine, number, label)
        rows = np.flatnonzero(before.runs.is_pending & (before.runs.round == number))
        _require_results(engine.ledger, rows)
        valued = engine.ledger.runs.take(rows)
        if problem := describe_contradiction(engine, before.factors(valued), valued):
            remedy = "They have been recorded. To correct them, call tell() with replace=True."
            warn(f"{problem} {remedy}", DataWarning)
        telling.warn_of_results(before, engine, rows)

    def record(self, engine: Engine, returned: Any) -> None:
        """Record what one task returned, and save the study."""
        if isinstance(self.model, Simulator):
            super().record(engine, returned)
        else:
            entry = new_results(returned, engine, may_convert=True)
            telling.check_shocks_and_controls(engine.ledger, entry)
            engine.record(*entry)
        self.checkpoint.save(engine, when_due=True)

    def close_round(self, engine: Engine) -> None:
        """Close the round with its warnings, and save the study."""
        telling.close_round(engine)
        self.checkpoint.save(engine, when_due=True)

    def task(self, ledger: Ledger, rows: Array, denoised: Array) -> tuple[Any, ...]:
        """Give a function a request, as ``ask`` returns it."""
        if isinstance(self.model, Simulator):
            return super().task(ledger, rows, denoised)
        return _labelled_results, _tables.request(ledger, rows)


def _require_results(ledger: Ledger, rows: Array) -> None:
    if len(failed := rows[ledger.runs.is_pending[rows]]):
        held = describe_held(ledger.held_paths, ledger.runs)
        raise ValueError(
            f"The model gave no finite value for {_tables.list_runs(failed)}. {held}"
            f"{' ' if held else ''}The other results are kept. Fix the model, and call run() again."
        )


def _labelled_results(model: Any, request: pd.DataFrame) -> Any:
    """Call the model, and attach the run numbers to results that come in the request's order."""
    results, runs = model(request.copy()), request.index
    if isinstance(results, pd.Series):
        results = results.to_frame("value")
    if isinstance(results, pd.DataFrame):
        is_unlabelled = results.index.equals(pd.RangeIndex(len(runs))) and "run" not in results
        return results.set_axis(runs) if is_unlabelled else results
    if hasattr(results, "columns"):
        return results
    if np.shape(results) not in ((len(runs),), (len(runs), 1)):
        raise ValueError(
            f"model must return one value for each of the {len(runs):,} rows it was given; got "
            f"shape {np.shape(results)}."
        )
    return pd.Series(np.ma.filled(np.ma.asarray(results, float), np.nan).ravel(), runs)


class Checkpoint:
    """A file to which a running study is saved. Slow saves are made less often."""

    def __init__(self, path: str | os.PathLike[str] | None, files: StudyFiles) -> None:
        self.path, self.files = None if path is None else Path(path), files
        self._next_save = 0.0

    def resume(self, engine: Engine, value: Valuer, has_fixed_seed: bool) -> Engine:
        """Return the engine to continue with, which is the stored one if it has got further.

        A file that holds a different study is refused, because the run would overwrite it.
        """
        if self.path is None or not self.path.exists() or not self.path.stat().st_size:
            return engine
        ledger = engine.ledger
        reader = StudyFiles()
        stored = reader.read(self.path, given_by(ledger))
        if not has_fixed_seed and not len(ledger.runs):
            ledger = replace(ledger, entropy=stored.ledger.entropy)
        if is_same_study(ledger, stored.ledger):
            if _progress(ledger) >= _progress(stored.ledger):
                if has_valuations_of(ledger, stored.ledger):
                    self.files.adopt(reader)
                    return engine
            elif has_valuations_of(stored.ledger, ledger):
                self._check_model(stored.ledger, ledger.runs.n_valued, value)
                self.files.adopt(reader)
                cover = stored.ledger.cover.updated(ledger.cover)
                stored.ledger = replace(stored.ledger, cover=cover)
                stored.set_base_gap(ledger.base_gap or stored.ledger.base_gap)
                return stored
        raise ValueError(
            f"{self.path} holds another study, which this run would overwrite. To continue that "
            "study, open it with RiskStudy.load. Otherwise choose another checkpoint file."
        )

    def save(self, engine: Engine, *, when_due: bool = False) -> None:
        """Save the engine. With ``when_due``, skip the save if a slow one was made recently."""
        start = time.monotonic()
        if self.path is None or (when_due and start < self._next_save):
            return
        self.files.write(engine, self.path)
        took = time.monotonic() - start
        self._next_save = 0.0 if took < _QUICK_SAVE_SECONDS else start + _SAVE_INTERVAL * took

    def _check_model(self, ledger: Ledger, n_known: int, value: Valuer) -> None:
        """Refuse a model that contradicts the stored results."""
        told = np.flatnonzero(ledger.runs.is_told & ledger.runs.enters_fit)[n_known:]
        if not len(told):
            return
        rows = np.unique(told[np.linspace(0, len(told) - 1, _REVALUED).round().astype(int)])
        old, new = ledger.runs.value[rows], _revalued(ledger, rows, value)
        if (is_same := are_same(new, old)).all():
            return
        # Value a subset again, in reverse order. A run then gives the same value only if that value
        # depends on nothing but its own seed.
        again = _revalued(ledger, rows[::2][::-1], value)[::-1]
        if _has_changed(old, new, again):
            i = int(np.nanargmax(np.abs(np.nan_to_num(new - old, nan=np.inf))))
            raise ValueError(
                f"The model has changed since {self.path} was written. It gives different values "
                f"for {list_runs(rows[~is_same])}, such as {new[i]:.6g} instead of {old[i]:.6g}. "
                "To start again, choose another checkpoint file. To continue with the changed "
                "model, open the study with RiskStudy.load and call run() on it."
            )


def _progress(ledger: Ledger) -> tuple[int, ...]:
    n_results = int(ledger.runs.is_told.sum()) + len(ledger.added)
    counts = len(ledger.held_paths), len(ledger.runs), len(ledger.extensions)
    return ledger.n_corrections, n_results, *counts


def _revalued(ledger: Ledger, rows: Array, value: Valuer) -> Array:
    """Return the model's values for finished runs, as if they were pending."""
    blank = Results(rows, ledger.runs.n_inner[rows], blank_outputs(len(rows), len(ledger.lines)))
    ledger = replace(ledger, runs=ledger.runs.with_results(blank))
    results = value(Engine(ledger), rows)
    return ledger.runs.with_results(results).value[rows]


def _has_changed(old: Array, new: Array, again: Array) -> bool:
    """Return whether the model has changed, rather than merely drawn other random numbers.

    ``old`` holds the stored values and ``new`` the model's values for the same runs. ``again``
    holds a further valuation of every second run.
    """
    # If few paths pay, two valuations can agree by chance, but they then mostly agree with the
    # stored values too.
    is_repeatable = are_same(again, new[::2]).all() and len(np.unique(again)) >= FEWEST_PAIRS
    if is_repeatable and np.mean(are_same(again, old[::2])) < 0.5:
        return True
    moves, repeats = (each[~np.isnan(each)] for each in (new - old, again - new[::2]))
    if len(moves) < FEWEST_PAIRS or not len(repeats):
        return False
    limit = stats.t.isf(1 / (2 * _FALSE_REFUSAL_ONE_IN), len(moves) - 1)
    is_shifted = abs(moves.mean()) > limit * stats.sem(moves)
    noise = np.sqrt(np.mean(repeats**2))  # A change whose mean is zero can show against this.
    return bool(is_shifted or np.median(np.abs(moves)) > REFUSAL_ERRORS * noise > 0)
