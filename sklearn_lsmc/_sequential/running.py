"""Valuing a study's rounds with a Python model, and recording each part as it finishes."""

import math
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from .._simulation.sampling import draw_paths, draw_values
from .._simulation.simulator import Simulator
from .._utils import limits
from .._utils.outcomes import Outcome, outcome_of, this_process
from .._utils.parallel import root_seed, run_tasks
from .._utils.typing import Array
from ..denoising._crossfit import FEWEST_GROUPS
from .engine import Engine
from .ledger import Ledger
from .tables import VALIDATION_ROUND, InnerPaths, Results, Runs, blank_outputs

#: The paths that a round keeps for denoising hold at most this many numbers, or about 130 MB.
_MOST_CELLS = 2**24


@dataclass(frozen=True, kw_only=True)
class Runner:
    """A Simulator, and how it is to be called. A subclass may take other kinds of model."""

    model: Any
    sampler: str
    n_jobs: int | None
    verbose: bool
    n_parts: int = 16
    denoise: bool = True

    def run(self, engine: Engine, tolerance: float = -math.inf, hint: Array | None = None) -> None:
        """Value the remaining rounds, and then any validation runs that were asked for."""
        sobol = isinstance(self.model, Simulator) and self._sampler(engine.ledger) == "sobol"
        while not engine.done and not _meets_tolerance(engine, tolerance):
            engine.open_round(sobol=sobol, hint=hint)
            number = len(engine.rounds) + 1
            self.complete(engine, number, f"Round {number} of {engine.ledger.n_rounds}")
            self.close_round(engine)
        self.complete(engine, VALIDATION_ROUND, "Validation")

    def complete(self, engine: Engine, number: int, label: str) -> None:
        """Value a round's pending runs. If a part fails, the other workers' parts are kept."""
        runs, failures = engine.ledger.runs, []
        in_round = np.flatnonzero(runs.round == number)
        # The parts are the same if the round is resumed.
        parts = [rows[runs.is_pending[rows]] for rows in np.array_split(in_round, self.n_parts)]
        parts, denoised = [rows for rows in parts if len(rows)], self._to_denoise(runs, in_round)
        for outcome in self.outcomes(engine.ledger, parts, denoised, label) if parts else ():
            try:
                self.record(engine, outcome.result())
            except Exception as error:
                failures.append(error)
                if effective_n_jobs(self.n_jobs) == 1:
                    break
        if failures:
            raise failures[0]

    def record(self, engine: Engine, returned: Any) -> None:
        """Record what one task returned."""
        results, paths = returned
        engine.record(results, paths=paths)

    def close_round(self, engine: Engine) -> None:
        """Close the round that has just been valued."""
        engine.close_round_if_complete()

    def task(self, ledger: Ledger, rows: Array, denoised: Array) -> tuple[Any, ...]:
        """Return a function of the model that values some runs, and its further arguments."""
        runs = ledger.runs.take(rows)
        X = ledger.factors(runs)[:, : len(self.model.feature_names)]  # Others only serve the fit.
        return _simulated, self._sampler(ledger), X, runs, rows, np.isin(rows, denoised)

    def outcomes(
        self, ledger: Ledger, parts: list[Array], denoised: Array, label: str
    ) -> Iterator[Outcome]:
        """Value the parts, and yield what each returned or raised as it finishes."""
        return run_tasks(
            outcome_of,
            (this_process(), _valued, self.model),
            ((rows, *self.task(ledger, rows, denoised)) for rows in parts),
            len(parts),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            label=label,
            in_order=False,
        )

    @property
    def _cells_per_path(self) -> int:
        """How many numbers a path holds for denoising, or zero if the paths are not denoised."""
        if not (self.denoise and isinstance(self.model, Simulator) and self.model.n_inner_shocks):
            return 0
        return min(self.model.n_inner_shocks, limits.SHOCKS.most) + 3

    def _sampler(self, ledger: Ledger) -> str:
        """Return "random" if every path is denoised, as Sobol paths would then add little."""
        paths_per_round = ledger.budget // max(ledger.n_rounds - 1, 1)
        if len(old := ledger.old_runs):  # Repeats must use the same sampler as the old runs.
            paths_per_round = int(np.bincount(old.round, old.n_inner).max())
        are_all_denoised = 0 < paths_per_round * self._cells_per_path <= _MOST_CELLS
        return "random" if are_all_denoised else self.sampler

    def _to_denoise(self, runs: Runs, in_round: Array) -> Array:
        """Return the runs of a round whose shocks are kept, which is all if memory allows."""
        n_cells = int(runs.n_inner[in_round].sum()) * self._cells_per_path
        if not n_cells or runs.is_validation[in_round].any():
            return in_round[:0]
        kept = in_round[:: n_cells // _MOST_CELLS + 1]
        return kept if n_cells <= _MOST_CELLS or len(kept) >= FEWEST_GROUPS else kept[:0]


def _meets_tolerance(engine: Engine, tolerance: float) -> bool:
    if len(engine.rounds) < 2 or engine.is_open:
        return False
    return engine.fit().figure.error * engine.widening() <= tolerance


def _valued(model: Any, rows: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(model, *arguments)
    except Exception as error:
        # The traceback is lost when a worker returns an exception, but a note is kept.
        place = traceback.format_tb(error.__traceback__)[-1].strip()
        error.add_note(f"While valuing runs {rows[0] + 1} to {rows[-1] + 1}, in {place}")
        raise


def _simulated(
    simulator: Simulator, sampler: str, X: Array, runs: Runs, rows: Array, is_denoised: Array
) -> tuple[Results, InnerPaths]:
    """Return the results, and the paths of the runs that are to be denoised."""
    results, kept = Results(rows, runs.n_inner, blank_outputs(len(rows))), InnerPaths.empty()
    for n_inner, keeps_paths in set(zip(runs.n_inner.tolist(), is_denoised, strict=True)):
        own = (runs.n_inner == n_inner) & (is_denoised == keeps_paths)
        # Each row has its own seed, so the common one has no effect.
        seeds: dict[str, Any] = {"seed": root_seed(0), "row_seeds": runs.seed[own]}
        if keeps_paths:
            flows, shocks = draw_paths(simulator, X[own], n_inner, sampler=sampler, **seeds)
            shocks = shocks.reshape(flows.size, -1)[:, : limits.SHOCKS.most].astype(float)
            path, none = np.tile(np.arange(n_inner), own.sum()), shocks[:, :0]
            paths = InnerPaths(rows[own].repeat(n_inner), path, flows.ravel(), shocks, none, none)
            results.value[own], kept = paths.means().value, kept.extended(paths)
        else:
            blocks = draw_values(simulator, X[own], n_inner, sampler=sampler, **seeds)
            results.value[own] = np.concatenate([mean for _, (mean, _) in blocks])
    return results, kept
