"""Merging neighbouring rows of a large table, so that a fit takes a time that hardly depends on it.

A cell of rows becomes one row, with their mean scenario and their total weight. Its value is not
their plain mean, which the curvature within the cell would bias. It is a pilot fit's value in the
mean scenario, plus their mean residual from that fit. Every row thus still counts, and only the
curvature of the pilot's own error is smoothed. The rows in the pilot's tails are not merged at all.
"""

from collections.abc import Callable

import numpy as np
from tqdm.auto import tqdm

from .._utils.parallel import by_blocks
from .._utils.typing import Array
from .sparse_network import N_SHAPES, SparseNetwork

#: Cells are cut along the pilot's indices and along the factors. An index that explains all of the
#: value gets cells this many times narrower than a factor's, because the value bends along it.
_INDEX_FAVOUR = 3.0
#: The directions of the cuts are chosen on this many rows, and only while each cell has about the
#: second number of them. Deeper cuts repeat those directions.
_CHOOSING_ROWS, _ROWS_PER_CELL = 4_096, 4
#: This share of the rows that stay unmerged are in the pilot's tails. The others are the furthest
#: out in any factor, where a stress would read the fit and a cell's mean would never lie.
_TAIL_SHARE = 0.75


def merged(
    inputs_of: Callable[[Array], Array],
    X: Array,
    y: Array,
    counts: Array,
    pilot: SparseNetwork,
    some: Array,
    n_rows: int,
    verbose: bool,
) -> tuple[Array, Array, Array]:
    """Return the factors, the values and the counts of about ``n_rows`` rows.

    ``inputs_of`` standardises factors for the ``pilot``, and ``some`` holds random rows of ``X``.
    """
    fitted = by_blocks(lambda rows: pilot.values(inputs_of(rows).astype(np.float32)), X)
    reach = by_blocks(lambda rows: np.abs(inputs_of(rows)).max(axis=0), X)
    n_levels, share = int(np.log2(n_rows / 2)), n_rows / 2 / len(y)
    low, high = np.quantile(fitted, np.array([0, 1]) + np.array([1, -1]) * _TAIL_SHARE * share / 2)
    far = np.quantile(reach, 1 - (1 - _TAIL_SHARE) * share)
    alone = np.flatnonzero((fitted < low) | (fitted > high) | (reach > far))
    del reach

    # An index is linear in the raw factors, so the rows need not be standardised for each cut.
    centre, steps = some.mean(axis=0), np.diag(np.ptp(some, axis=0))
    per_unit = np.linalg.pinv(steps) @ (inputs_of(centre + steps) - inputs_of(centre[None]))[:-1].T
    cell, directions = np.zeros(len(y), np.intp), _directions(pilot, inputs_of(some))
    for level in tqdm(range(n_levels), "Merging rows", disable=not verbose):
        cell = _halved(cell, X @ (per_unit @ directions[level % len(directions)]))
    cell[alone] = 2**n_levels + np.arange(len(alone))

    totals = np.bincount(cell, counts)

    def mean(column: Array) -> Array:
        return np.bincount(cell, counts * column)[totals > 0] / totals[totals > 0]

    X = centre + np.column_stack([mean(own - c) for own, c in zip(X.T, centre, strict=True)])
    return X, pilot.values(inputs_of(X)) + mean(y - fitted), totals[totals > 0]


def _directions(pilot: SparseNetwork, inputs: Array) -> Array:
    """Return the direction of each cut, which is the one in which the cells are then widest."""
    inputs, units = inputs[:, :_CHOOSING_ROWS], pilot.table[:-1]
    n_factors = len(inputs) - 1
    effects = np.einsum("us,sun->un", units[:, -N_SHAPES:], pilot.shapes(inputs)).std(axis=1)
    shares = np.minimum(effects / (pilot.values(inputs).std() or 1.0), 1)
    candidates = np.vstack([units[:, :n_factors], np.eye(n_factors)])
    positions = candidates @ inputs[:-1]
    positions /= positions.std(axis=1, keepdims=True) + 1e-300
    positions *= np.append(_INDEX_FAVOUR * np.sqrt(shares), np.ones(n_factors))[:, None]
    cell, chosen = np.zeros(inputs.shape[1], np.intp), []
    for _ in range(int(np.log2(len(cell) / _ROWS_PER_CELL))):
        chosen.append(np.argmax([np.var(own - _cell_means(cell, own)) for own in positions]))
        cell = _halved(cell, positions[chosen[-1]])
    return candidates[chosen]


def _halved(cell: Array, positions: Array) -> Array:
    """Cut every cell at its mean position, which leaves fewer rows in the cells of a thin tail."""
    return 2 * cell + (positions > _cell_means(cell, positions))


def _cell_means(cell: Array, positions: Array) -> Array:
    return (np.bincount(cell, positions) / np.bincount(cell).clip(min=1))[cell]
