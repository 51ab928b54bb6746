"""Giving new runs their seeds."""

from dataclasses import replace

import numpy as np

from .._utils.typing import Array
from .ledger import Ledger, Stream
from .tables import Purpose, Runs

#: Seeds are below this bound, so that they fit in a signed 32-bit integer.
_SEED_RANGE = 2**31 - 1


def new_runs(
    ledger: Ledger, number: int, scenarios: Array, n_inner: int, purpose: Array | int = Purpose.FIT
) -> Runs:
    """Return runs with new seeds in the scenarios at these positions."""
    runs = Runs.pending(number, scenarios, 0, n_inner, len(ledger.lines), purpose)
    return replace(runs, seed=_seeds(ledger, ledger.factors(runs)))


def _seeds(ledger: Ledger, X: Array) -> Array:
    """Return a new seed for each row, which depends on the row's factors.

    Results that include their seeds then cannot be mistaken for those of other scenarios. The
    factors are rounded to single precision, so that small differences in parsing a file do not
    change the seeds.
    """
    start, stride, *multipliers = ledger.stream(Stream.SEEDS).integers(
        1, _SEED_RANGE, 2 + X.shape[1]
    )
    with np.errstate(over="ignore", under="ignore"):
        bits = (X.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.int64)
    of_factors = (bits * multipliers % _SEED_RANGE).sum(axis=1)
    seeds = (start + stride * (len(ledger.runs) + np.arange(len(X))) + of_factors) % _SEED_RANGE
    taken = {*ledger.runs.seed.tolist(), *ledger.old_runs.seed.tolist()}
    for row, seed in enumerate(seeds.tolist()):
        while seed in taken:
            seeds[row] = seed = (seed + 1) % _SEED_RANGE
        taken.add(seed)
    return seeds
