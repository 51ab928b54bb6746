"""Derivatives by central differences, with steps that rise clear of the function's rounding."""

from collections.abc import Callable

import numpy as np

from .._utils.typing import Array

#: A difference of each order starts from this share of a variable's scale. These balance the errors
#: of truncation and of rounding in double precision.
SMALL_STEPS = {1: 1e-5, 2: 1e-4}
#: A step is widened until rounding blurs the derivative by less than this share of it...
_ACCURACY = 1e-3
#: ...but not beyond this share of the scale, which is enough for single precision.
_WIDEST = 0.02


def central_differences(
    function: Callable[[Array], Array], points: Array, moves: Array, order: int
) -> Array:
    """Return the first or second difference at each point, along that point's row of ``moves``.

    The function may return several rows of values, such as draws, and so then does this.
    """
    return _difference(_values_around(function, points, moves, order))


def derivatives(
    function: Callable[[Array], Array],
    points: Array,
    directions: Array,
    steps: Array,
    scales: Array,
    order: int,
) -> tuple[Array, Array]:
    """Return the derivative at each point along its direction, and the step that gave it.

    A step is too short if the values hardly differ by more than their rounding, as in single
    precision. It is then doubled, for as long as the result changes by no more than that rounding.
    A larger change shows a bend or a kink, which the step must not cross.
    """
    steps, rows = steps.copy(), np.arange(len(points))
    values = _values_around(function, points, steps[:, None] * directions, order)
    found = _difference(values) / steps**order
    if (2 * steps > _WIDEST * scales).all():
        return found, steps
    grains = _grains(values)
    # A derivative that is a millionth of what the size of the values suggests is as good as zero.
    floors, first_steps = _ACCURACY * np.abs(values).max(axis=0) / scales**order, steps.copy()
    while True:
        blurs = grains[rows] * (order / steps[rows]) ** order
        is_blurred = blurs > _ACCURACY * np.maximum(np.abs(found[rows]), floors[rows])
        rows = rows[is_blurred & (2 * steps[rows] <= _WIDEST * scales[rows])]
        if not len(rows):
            break
        wider = 2 * steps[rows]
        values = _values_around(function, points[rows], wider[:, None] * directions[rows], order)
        trial = _difference(values) / wider**order
        grains[rows] = np.fmin(grains[rows], _grains(values))
        agrees = np.abs(trial - found[rows]) <= 2 * grains[rows] * (order / steps[rows]) ** order
        rows = rows[agrees]
        found[rows], steps[rows] = trial[agrees], wider[agrees]
    is_rounding = (steps > first_steps) & (np.abs(found) <= grains * (order / steps) ** order)
    return np.where(is_rounding, 0.0, found), steps


def _values_around(
    function: Callable[[Array], Array], points: Array, moves: Array, order: int
) -> Array:
    """Return the values one move up and one move down, and for a second difference in between."""
    stencil = [points + moves, points - moves, points][: order + 1]
    values = function(np.vstack(stencil))
    return np.moveaxis(values.reshape(*values.shape[:-1], len(stencil), len(points)), -2, 0)


def _difference(values: Array) -> Array:
    if len(values) == 2:
        return (values[0] - values[1]) / 2
    return (values[0] - values[2]) + (values[1] - values[2])


def _grains(values: Array) -> Array:
    """Return how coarsely each column may be rounded: the largest power of two that divides it."""
    fractions, exponents = np.frexp(values)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.where(digits, np.ldexp(digits & -digits, exponents - 53), np.inf).min(axis=0)
