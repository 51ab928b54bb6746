"""Checkpoints, which save a study while it runs so that the same script can resume it."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger
from ..._sequential.tables import Results, blank_outputs
from ..._utils.typing import Array
from .._tables import are_same, list_runs
from .file import Given, StudyFiles
from .lineage import has_valuations_of, is_same_study

#: If saving takes less than this many seconds, it costs so little that the study is saved after
#: every part.
_QUICK_SAVE_SECONDS = 0.25
#: On resuming, this many finished runs are valued again to check the model. If their values differ,
#: half of them are valued once more to measure the noise. The number is a compromise between the
#: power of the test and the model's running time.
_REVALUED = 12
#: An unchanged model that ignores the seeds is refused by chance about once in this many times.
_FALSE_REFUSAL_ONE_IN = 10_000
#: A model is also refused if most values moved by this many times the noise between repeated
#: valuations. This catches changes whose mean is zero.
_FAR_BEYOND_NOISE = 6.0
#: This many different values do not all recur by chance, even if the payoff is mostly zero.
_FEWEST_DISTINCT = 3
#: The time between the starts of two slow saves is at least this many times the duration of a save,
#: so that saving takes at most a third of the time.
_SAVE_INTERVAL = 3

Valuer = Callable[[Engine, Array], Results]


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
        stored = reader.read(self.path, Given.of(ledger))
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
    is_repeatable = are_same(again, new[::2]).all() and len(np.unique(again)) >= _FEWEST_DISTINCT
    if is_repeatable and np.mean(are_same(again, old[::2])) < 0.5:
        return True
    moves, repeats = (each[~np.isnan(each)] for each in (new - old, again - new[::2]))
    if len(moves) < _FEWEST_DISTINCT or not len(repeats):
        return False
    limit = stats.t.isf(1 / (2 * _FALSE_REFUSAL_ONE_IN), len(moves) - 1)
    is_shifted = abs(moves.mean()) > limit * stats.sem(moves)
    noise = np.sqrt(np.mean(repeats**2))
    return bool(is_shifted or np.median(np.abs(moves)) > _FAR_BEYOND_NOISE * noise > 0)
