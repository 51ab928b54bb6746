"""Valuing the pending runs with a simulator."""

import numpy as np

from .._simulation.model import Model
from .._simulation.sampling import draw_paths, draw_values
from .._utils import limits
from .._utils.typing import Array
from ..denoising._crossfit import FEWEST_GROUPS
from .tables import Paths, Runs

#: The paths that a round keeps for denoising hold at most this many numbers, or about 130 MB.
_MOST_CELLS = 2**24
#: A placeholder for the argument ``seed``, which has no effect when each row has its own seed.
_UNUSED = np.random.SeedSequence(0)


def pending_parts(runs: Runs, number: int, n_parts: int = 16) -> list[Array]:
    """Split a round's pending runs into parts, which are the same if the round is resumed."""
    in_round = np.flatnonzero(runs.round == number)
    parts = (rows[runs.is_pending[rows]] for rows in np.array_split(in_round, n_parts))
    return [rows for rows in parts if len(rows)]


def simulate(simulator: Model, sampler: str, X: Array, n_inner: int, seeds: Array) -> Array:
    """Return the mean of ``n_inner`` paths in each scenario, drawn from the row's own seed."""
    blocks = draw_values(simulator, X, n_inner, sampler=sampler, seed=_UNUSED, row_seeds=seeds)
    return np.concatenate([mean for _, (mean, _) in blocks])


def simulate_paths(
    simulator: Model, sampler: str, X: Array, n_inner: int, seeds: Array, runs: Array
) -> Paths:
    """Return the paths that ``simulate`` averages, with their shocks."""
    flows, shocks = draw_paths(
        simulator, X, n_inner, sampler=sampler, seed=_UNUSED, row_seeds=seeds
    )
    shocks = shocks.reshape(flows.size, -1)[:, : limits.SHOCKS.most].astype(float)
    path = np.tile(np.arange(n_inner), len(X))
    return Paths(runs.repeat(n_inner), path, flows.ravel(), shocks, shocks[:, :0], shocks[:, :0])


def fits_in_memory(n_paths: int, n_shocks: int) -> bool:
    """Return whether the shocks of this many paths fit in memory."""
    return _cells(n_paths, n_shocks) <= _MOST_CELLS


def _cells(n_paths: int, n_shocks: int) -> int:
    return n_paths * (min(n_shocks, limits.SHOCKS.most) + 3)


def runs_to_denoise(runs: Runs, number: int, n_shocks: int) -> Array:
    """Return the runs of a round whose shocks are kept, which is all of them if memory allows."""
    in_round = np.flatnonzero(runs.round == number)
    n_cells = _cells(int(runs.n_inner[in_round].sum()), n_shocks)
    kept = in_round[:: n_cells // _MOST_CELLS + 1]
    return kept if n_cells <= _MOST_CELLS or len(kept) >= FEWEST_GROUPS else kept[:0]
