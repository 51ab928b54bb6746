"""Many cheap steps on small batches of rows, by Kingma and Ba's (2015) Adam."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._utils.typing import Array

#: The rows in a batch. With fewer, Python's overhead would take most of a step's time.
BATCH_ROWS = 512
#: Each step adds these shares to the running means of the gradient and of its square. The first
#: is Adam's usual one. The second is higher than usual, as there are only thousands of steps.
_GRADIENT_SHARE, _SQUARE_SHARE = 0.1, 0.01


def take_adam_steps(
    weights: Sequence[Array],
    descents_in: Callable[[slice], Sequence[Array]],
    n_rows: int,
    n_steps: int,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Update matrices of weights in place. The rows of the sample must be in random order.

    ``descents_in`` returns the downhill direction of each matrix on a batch of rows. All the
    weights in a row of a matrix share one step size, so that the many inputs that hardly matter to
    a unit do not move as fast as the few that do. The rate falls to zero over the second half.
    """
    means = [np.zeros_like(each) for each in weights]
    squares = [np.zeros_like(each[:, :1]) for each in weights]
    for step, start in enumerate(rng.integers(n_rows - BATCH_ROWS + 1, size=n_steps), 1):
        size = rate * min(1, 2 * (1 - step / n_steps)) * math.sqrt(1 - (1 - _SQUARE_SHARE) ** step)
        descents = descents_in(slice(start, start + BATCH_ROWS))
        for matrix, descent, mean, square in zip(weights, descents, means, squares, strict=True):
            mean += _GRADIENT_SHARE * (descent - mean)
            latest = np.vecdot(descent, descent)[:, None] / descent.shape[1]
            square += _SQUARE_SHARE * (latest - square)
            matrix += mean * (size / (np.sqrt(square) + 1e-12))
