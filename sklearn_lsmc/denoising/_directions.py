"""The directions, in the space of factors and shocks, that initialise a network's hidden units."""

import numpy as np

from .._utils.typing import Array

#: A long path's linear effect is cut into this many periods, as a payoff may depend on the order
#: in which the shocks came as well as on their sum.
_PERIODS = 6
#: This many directions of the strongest curvature are added, since a linear fit cannot find them.
_CURVED = 4


def first_directions(
    inputs: Array, y: Array, weights: Array, n_factors: int, most: int
) -> tuple[Array, Array]:
    """Return a linear fit, and one row per direction, whose length says how promising it is.

    ``inputs`` has one row per standardised factor and per shock, and then a row of ones.
    """
    n_inputs = len(inputs) - 1
    gram = ((inputs * weights) @ inputs.T).astype(float)
    # The ridge matters only where the inputs are about as many as the rows.
    ridge = n_inputs * np.diag(np.append(np.ones(n_inputs), 0.0))
    linear = np.linalg.solve(gram + ridge, inputs @ (weights * y))
    if n_inputs <= most // 2:
        return linear, np.eye(n_inputs)

    by_factor, by_shock = np.arange(n_factors), np.arange(n_factors, n_inputs)
    effects = [_part(linear[:-1], each) for each in (by_factor, by_shock)]
    periods = [_part(linear[:-1], each) / 2 for each in np.array_split(by_shock, _PERIODS)]
    # By Stein's lemma, this matrix is the mean second derivative along normal inputs.
    residuals = weights * (y - linear.astype(np.float32) @ inputs)
    curvatures, axes = np.linalg.eigh((inputs[:-1] * residuals) @ inputs[:-1].T)
    curved = axes.T[np.argsort(-np.abs(curvatures))[:_CURVED]] / 2
    leading = np.eye(n_inputs)[np.append(by_shock[:most], by_factor[:most])]
    return linear, np.vstack([effects, periods, curved, leading / 4])


def _part(effects: Array, positions: Array) -> Array:
    """Return the unit vector along some of the effects."""
    part = np.zeros(len(effects))
    part[positions] = effects[positions]
    return part / (np.linalg.norm(part) or 1.0)
