"""The size of a round: how many runs it has, and of how many paths."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from .ledger import Ledger

#: A round needs this many rows to test the proxy.
FEWEST_ROWS = 16
#: The first needs this many more for each factor, so that a linear fit has some to spare.
_ROWS_PER_FACTOR = 1.25
#: A first round is not cut below this many paths.
_SMALL_ROUND = 512
#: A round has at most this many rows for each factor, and for two more. Further rows would only
#: slow the fit, while more paths in a row make its noise less skewed.
_USEFUL_ROWS = 256
#: The first round has to come across every region with large losses. Where the model's runs are
#: long, it takes up to this share of the budget to have this many rows.
_SEARCH_SHARE, _SEARCH_ROWS = 0.35, 320
#: Sobol paths gain with their number in a row, so a round has only about this many rows a factor.
_SOBOL_ROWS = 64
#: Where the budget gives each of them enough paths, it has at least this many rows.
_AMPLE_ROWS, _ENOUGH_SOBOL_PATHS = 256, 16


def fewest_first_rows(n_factors: int) -> int:
    """Return the fewest rows of a first round."""
    return FEWEST_ROWS + math.ceil(_ROWS_PER_FACTOR * n_factors)


def fewest_paths(ledger: Ledger) -> int:
    """Return the fewest paths of a run."""
    return 1 if ledger.path_counts is None else ledger.path_counts[0]


def shape_of_round(ledger: Ledger, number: int, left: int, sobol: bool = False) -> tuple[int, int]:
    """Return the rows of a round and the paths of each, when ``left`` paths are unspent."""
    n_factors, counts = ledger.scenarios.shape[1], ledger.path_counts
    n_rounds = ledger.n_rounds - number + 1
    fewest_rows = fewest_first_rows(n_factors) if number == 1 else FEWEST_ROWS
    paths = left // n_rounds
    if number == 1:  # It only has to find the tail, so half a share will do.
        paths = max(left // (2 * n_rounds - 1), min(paths, _SMALL_ROUND))
        if fewest_paths(ledger) > 1:
            searching = min(_SEARCH_ROWS * fewest_paths(ledger), int(_SEARCH_SHARE * left))
            paths = max(paths, searching)
    if counts is not None:  # It must also take whatever the later rounds cannot hold.
        paths = max(paths, left - (n_rounds - 1) * ledger.max_scenarios * counts[-1])
    paths = min(max(paths, fewest_rows * fewest_paths(ledger)), left)
    n_inner = -(-paths // min(ledger.max_scenarios, _USEFUL_ROWS * (n_factors + 2)))
    if sobol:
        n_rows = max(_SOBOL_ROWS * n_factors, min(_AMPLE_ROWS, paths // _ENOUGH_SOBOL_PATHS))
        n_inner = 1 << (n_inner - 1).bit_length()
        while 2 * n_inner * n_rows <= paths:
            n_inner *= 2
    if counts is not None:
        n_inner = allowed_count(counts, n_inner, most=paths // fewest_rows)
    return min(paths // n_inner, ledger.max_scenarios), n_inner


def allowed_count(counts: Sequence[int], wanted: int, most: int) -> int:
    """Return the first count that reaches ``wanted``, or else the last that is within ``most``."""
    reaching = min(bisect_left(counts, wanted), len(counts) - 1)
    within = max(bisect_left(counts, most + 1) - 1, 0)
    return counts[min(reaching, within)]


def spendable(ledger: Ledger, first_round: int, left: int) -> int:
    """Return how many of ``left`` paths the rounds from ``first_round`` on would ask for."""
    spent = 0
    for number in range(first_round, ledger.n_rounds + 1):
        if left - spent >= fewest_paths(ledger):
            spent += math.prod(shape_of_round(ledger, number, left - spent))
    return spent
