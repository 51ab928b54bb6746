"""Workarounds for operations that NumPy does slowly on arrays with a few long rows."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from .._utils.typing import Array

P = ParamSpec("P")
T = TypeVar("T")

#: Below this many rows, the general matrix product of BLAS is faster than its symmetric product,
#: although it does twice the arithmetic.
_FEWEST_SYMMETRIC_ROWS = 24
#: Up to this many rows, one matrix-vector product per row is faster still.
_MOST_VECTOR_ROWS = 8
#: With at least this many sets of weights, it is faster to multiply each pair of rows once and to
#: reuse the result for every set.
_FEWEST_SHARING_WEIGHTS = 6
#: Those pairwise products are built this many columns at a time, so that they stay in the cache.
_PAIR_COLUMNS = 1_700
#: The size of NumPy's ufunc buffer under ``unbuffered``. The rows of a block are rarely shorter.
_BUFFER_SIZE = 256


def unbuffered(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function run with a small ufunc buffer.

    NumPy copies broadcast operands whose rows are shorter than its buffer, which halves the speed
    of arithmetic on blocks.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate():  # Restores the buffer size on leaving.
            np.setbufsize(_BUFFER_SIZE)
            return function(*args, **kwargs)

    return wrapper


def self_product(block: Array) -> Array:
    """Return ``block @ block.T``."""
    if not 2 < len(block) < _FEWEST_SYMMETRIC_ROWS:
        return block @ block.T
    product = np.empty((len(block), len(block)))
    if len(block) <= _MOST_VECTOR_ROWS:
        for i, row in enumerate(block):
            product[i, i:] = product[i:, i] = block[i:] @ row
        return product
    # Leaving out a row keeps NumPy from choosing the symmetric product.
    np.matmul(block[1:], block.T, out=product[1:])
    product[0, 1:] = product[1:, 0]
    product[0, 0] = np.einsum("i,i", block[0], block[0])
    return product


@functools.cache
def pair_indices(n: int) -> tuple[Array, Array]:
    """Return the row and column indices of a lower triangle."""
    return np.tril_indices(n)


def weighted_products(block: Array, weights: Array) -> Array:
    """Return ``(block * w) @ block.T`` for each row ``w`` of the non-negative ``weights``."""
    if len(block) >= _FEWEST_SYMMETRIC_ROWS:
        return np.array([self_product(block * np.sqrt(w)) for w in weights])
    if len(weights) < _FEWEST_SHARING_WEIGHTS:
        return np.array([(block * w) @ block.T for w in weights])
    return _products_from_pairs(block, weights)


def _products_from_pairs(block: Array, weights: Array) -> Array:
    """Multiply each pair of rows once, and sum the result under every set of weights."""
    height, width = block.shape
    first, second = pair_indices(height)
    sums = np.zeros((len(first), len(weights)))
    buffer = np.empty((len(first), min(width, _PAIR_COLUMNS)), block.dtype)
    for start in range(0, width, _PAIR_COLUMNS):
        columns = slice(start, start + _PAIR_COLUMNS)
        part = block[:, columns]
        pairs = buffer[:, : part.shape[1]]
        filled = 0
        for count, row in enumerate(part, start=1):
            np.multiply(part[:count], row, out=pairs[filled : filled + count])
            filled += count
        sums += pairs @ weights[:, columns].T
    products = np.empty((len(weights), height, height))
    products[:, first, second] = products[:, second, first] = sums.T
    return products
