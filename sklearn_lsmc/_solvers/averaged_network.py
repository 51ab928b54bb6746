"""The mean of a sparse network over those of its inputs that are standard normal shocks.

Within one scenario, a unit's index is normally distributed. The logistic function is very nearly a
mixture of three normal distribution functions, and averaging one of those over a normal index only
widens it. So the mean of each shape is known in closed form, as a derivative of a widened ramp: the
call is the ramp itself, the digital its slope, and the butterfly four times its curvature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from .._utils.typing import Array
from .sparse_network import N_SHAPES, SparseNetwork

#: The shares and the widths of that mixture, from Monahan and Stefanski (1992). It is within
#: 0.00005 of the logistic function everywhere.
SHARES = np.array([0.252201578098282, 0.585225059235736, 0.162573362665982])
_WIDTHS = 1 / np.array([0.907930837449693, 0.577787276140136, 0.364037729479770])


@dataclass(frozen=True, eq=False)
class AveragedNetwork:
    """A network of ``n_factors`` factors and then shocks, as a function of the factors alone.

    Inputs have one row per factor and then a row of ones.
    """

    network: SparseNetwork
    n_factors: int

    @cached_property
    def indices(self) -> Array:
        """The weights of the inputs in each unit's mean index, and last in the linear part."""
        return self.network.table[:, [*range(self.n_factors), -N_SHAPES - 1]]

    @cached_property
    def widths(self) -> Array:
        """The width of each part of the mixture in each unit, with a row for each part."""
        return np.hypot(_WIDTHS[:, None], np.linalg.norm(self._of_shocks, axis=1))

    @cached_property
    def amounts(self) -> Array:
        """Each unit's amounts of a ramp and of its first two derivatives, with a row for each."""
        call, put, digital, butterfly = self.network.table[:-1, -N_SHAPES:].T
        return np.array([call + put, digital, 4 * butterfly])

    @cached_property
    def slopes(self) -> Array:
        """The weights of the linear part. A put is a call less its index."""
        return self.indices[-1] - self.network.table[:-1, 1 - N_SHAPES] @ self.indices[:-1]

    @property
    def _of_shocks(self) -> Array:
        return self.network.table[:-1, self.n_factors : -N_SHAPES - 1]

    def values(self, inputs: Array) -> Array:
        """Return the mean output for each column of ``inputs``."""
        ramps = self._ramps(self.indices[:-1] @ inputs, 3)
        return np.einsum("ku,kun->n", self.amounts, ramps) + self.slopes @ inputs

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the mean output, with one row per parameter."""
        index = self.indices[:-1] @ inputs
        ramps, puts = self._ramps(index, 5), self.network.table[:-1, 1 - N_SHAPES, None]
        slopes = np.einsum("ku,kun->un", self.amounts, ramps[1:4]) - puts
        # A shock's weight acts through the index's variance, and so through the curvature.
        curvatures = np.einsum("ku,kun->un", self.amounts, ramps[2:])
        shapes = np.array([ramps[0], ramps[0] - index, ramps[1], 4 * ramps[2]])
        d, rows = self.n_factors, []
        for unit, is_free in enumerate(self.network.is_free[:-1]):
            of_shocks = self._of_shocks[unit, is_free[d : -N_SHAPES - 1]]
            rows += [inputs[:d][is_free[:d]] * slopes[unit], np.outer(of_shocks, curvatures[unit])]
            rows.append(slopes[unit][None][is_free[[-N_SHAPES - 1]]])
            rows.append(shapes[is_free[-N_SHAPES:], unit])
        is_free = self.network.is_free[-1, :-N_SHAPES]
        linear = np.insert(inputs, [d] * (len(is_free) - len(inputs)), 0.0, axis=0)
        return np.vstack([*rows, linear[is_free]])

    def _ramps(self, index: Array, n_orders: int) -> Array:
        """Return each unit's mean ramp, and its derivatives of the orders below ``n_orders``."""
        ramps = np.zeros((n_orders, *index.shape))
        for share, width in zip(SHARES, self.widths[..., None], strict=True):
            u = index / width
            below = share * ndtr(u)
            density = np.exp(-u * u / 2) * (share / np.sqrt(2 * np.pi) / width)
            ramps[:3] += index * below + width**2 * density, below, density
            if n_orders > 3:
                ramps[3:] += -u / width * density, (u * u - 1) / width**2 * density
        return ramps
