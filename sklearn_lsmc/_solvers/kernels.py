"""Ways round slow paths that NumPy takes on short, wide blocks."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from .._typing import Array

P = ParamSpec("P")
T = TypeVar("T")

#: Below this many rows, BLAS's general product beats its symmetric one, at twice the work.
_FEWEST_SYMMETRIC_ROWS = 24


def unbuffered(function: Callable[P, T]) -> Callable[P, T]:
    """Run with a small ufunc buffer.

    NumPy copies broadcast operands whose rows are shorter than its buffer, which halves the
    speed of arithmetic on blocks.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate():  # Restores the buffer size on leaving.
            np.setbufsize(256)
            return function(*args, **kwargs)

    return wrapper


def self_product(block: Array) -> Array:
    """Return ``block @ block.T``."""
    if not 2 < len(block) < _FEWEST_SYMMETRIC_ROWS:
        return block @ block.T
    product = np.empty((len(block), len(block)))
    np.matmul(block[1:], block.T, out=product[1:])
    product[0, 1:], product[0, 0] = product[1:, 0], np.einsum("i,i", block[0], block[0])
    return product


def weighted_product(block: Array, weights: Array) -> Array:
    """Return ``(block * weights) @ block.T`` for weights that are not negative."""
    if len(block) < _FEWEST_SYMMETRIC_ROWS:
        return (block * weights) @ block.T
    return self_product(block * np.sqrt(weights))
