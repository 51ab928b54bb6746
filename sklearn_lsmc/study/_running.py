"""Valuing a study's requests with a Python model, and recording each part as it finishes."""

import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from .._sequential.engine import Engine
from .._sequential.ledger import Ledger
from .._sequential.tables import VALIDATION_ROUND, Paths, Results, blank_outputs
from .._sequential.valuing import (
    fits_in_memory,
    pending_parts,
    runs_to_denoise,
    simulate,
    simulate_paths,
)
from .._simulation.model import check_definition
from .._simulation.simulator import Simulator
from .._utils.outcomes import Outcome, outcome_of, this_process
from .._utils.parallel import run_tasks
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from . import _tables
from ._results import telling
from ._results.matching import new_results
from ._results.paths import ParsedResults, describe_held
from ._results.plausibility import describe_contradiction
from ._storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Runner:
    """The user's model, and how it is to be called."""

    model: Any
    sampler: str
    n_parts: int
    n_jobs: int | None
    verbose: bool
    denoise: bool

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

    def run(self, engine: Engine, tolerance: float, checkpoint: Checkpoint) -> None:
        """Value the remaining rounds, and then any validation runs that were asked for."""
        sobol = isinstance(self.model, Simulator) and self._sampler(engine.ledger) == "sobol"
        try:
            while not engine.done and not _meets_tolerance(engine, tolerance):
                engine.open_round(sobol=sobol)
                number = len(engine.rounds) + 1
                label = f"Round {number} of {engine.ledger.n_rounds}"
                self._complete(engine, number, label, checkpoint)
                telling.close_round(engine)
                checkpoint.save(engine, when_due=True)
            self._complete(engine, VALIDATION_ROUND, "Validation", checkpoint)
        finally:
            checkpoint.save(engine)

    def value(self, engine: Engine, rows: Array) -> Results:
        """Return the model's results for the runs at these positions, from one call."""
        (outcome,) = self._outcomes(engine.ledger, [rows], rows[:0], "Checking the model")
        return self._parsed(outcome, engine).results

    def _complete(self, engine: Engine, number: int, label: str, checkpoint: Checkpoint) -> None:
        """Value a round's pending runs. If a part fails, the other workers' parts are kept."""
        before, failures = engine.ledger, []
        parts = pending_parts(before.runs, number, self.n_parts)
        denoised = self._runs_to_denoise(before, number)
        for outcome in self._outcomes(before, parts, denoised, label) if parts else ():
            try:
                entry = self._parsed(outcome, engine)
                if not isinstance(self.model, Simulator):
                    telling.check_shocks_and_controls(engine.ledger, entry)
                engine.record(*entry)
            except Exception as error:
                failures.append(error)
                if effective_n_jobs(self.n_jobs) == 1:
                    break
            checkpoint.save(engine, when_due=True)
        if failures:
            raise failures[0]
        rows = np.flatnonzero(before.runs.is_pending & (before.runs.round == number))
        _require_results(engine.ledger, rows)
        valued = engine.ledger.runs.take(rows)
        if problem := describe_contradiction(engine, before.factors(valued), valued.value):
            remedy = "They have been recorded. To correct them, call tell() with replace=True."
            warn(f"{problem} {remedy}", DataWarning)
        telling.warn_of_results(before, engine, rows)

    @property
    def _n_shocks(self) -> int:
        """The simulator's number of shocks, or zero if they are not used for denoising."""
        is_used = self.denoise and isinstance(self.model, Simulator)
        return self.model.n_inner_shocks if is_used else 0

    def _sampler(self, ledger: Ledger) -> str:
        """Return "random" if every path is denoised, as Sobol paths would then add little."""
        paths_per_round = ledger.budget // max(ledger.n_rounds - 1, 1)
        if len(old := ledger.old_runs):  # Repeats must use the same sampler as the old runs.
            paths_per_round = int(np.bincount(old.round, old.n_inner).max())
        return (
            "random"
            if self._n_shocks and fits_in_memory(paths_per_round, self._n_shocks)
            else self.sampler
        )

    def _runs_to_denoise(self, ledger: Ledger, number: int) -> Array:
        """Return the runs for which the simulator must return its individual paths."""
        if not self._n_shocks or number == VALIDATION_ROUND:
            return np.empty(0, int)
        return runs_to_denoise(ledger.runs, number, self._n_shocks)

    def _parsed(self, outcome: Outcome, engine: Engine) -> ParsedResults:
        if not isinstance(self.model, Simulator):
            return new_results(outcome.result(), engine, may_convert=True)
        results, paths = outcome.result()
        return ParsedResults(results, engine.ledger.held_paths, paths)

    def _outcomes(
        self, ledger: Ledger, parts: list[Array], denoised: Array, label: str
    ) -> Iterator[Outcome]:
        return run_tasks(
            outcome_of,
            (
                this_process(),
                _value,
                self.model,
                self._sampler(ledger),
                _tables.factor_names(ledger),
            ),
            ((_tables.request(ledger, rows), np.isin(rows, denoised)) for rows in parts),
            len(parts),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            label=label,
            in_order=False,
        )


def _meets_tolerance(engine: Engine, tolerance: float) -> bool:
    if len(engine.rounds) < 2 or engine.is_open:
        return False
    return engine.fit().figure.error * engine.widening() <= tolerance


def _require_results(ledger: Ledger, rows: Array) -> None:
    if len(failed := rows[ledger.runs.is_pending[rows]]):
        held = describe_held(ledger.held_paths, ledger.runs)
        raise ValueError(
            f"The model gave no finite value for {_tables.list_runs(failed)}. {held}"
            f"{' ' if held else ''}The other results are kept. Fix the model, and call run() again."
        )


def _value(
    model: Any, sampler: str, names: list[str], part: pd.DataFrame, is_denoised: Array
) -> Any:
    try:
        if isinstance(model, Simulator):
            return _simulated(model, sampler, names, part, is_denoised)
        return _labelled(model(part.copy()), part.index)
    except Exception as error:
        # The traceback is lost when a worker returns an exception, but a note is kept.
        place = traceback.format_tb(error.__traceback__)[-1].strip()
        error.add_note(f"While valuing runs {part.index[0]} to {part.index[-1]}, in {place}")
        raise


def _simulated(
    model: Simulator, sampler: str, names: list[str], part: pd.DataFrame, is_denoised: Array
) -> tuple[Results, Paths]:
    """Return the results, and the paths of the runs that are to be denoised."""
    runs, counts = part.index.to_numpy() - 1, part["n_inner"].to_numpy()
    X, seeds = part[names].to_numpy(float), part["seed"].to_numpy()
    results, kept = Results(runs, counts, blank_outputs(len(part))), Paths.empty()
    for (n_inner, keeps_paths), rows in part.groupby([counts, is_denoised]).indices.items():
        request = model, sampler, X[rows], int(n_inner), seeds[rows]
        if keeps_paths:
            paths = simulate_paths(*request, runs[rows])
            results.value[rows], kept = paths.means().value, kept.extended(paths)
        else:
            results.value[rows] = simulate(*request)
    return results, kept


def _labelled(results: Any, runs: pd.Index) -> Any:
    """Attach the run numbers to results that come in the order of the request."""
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
