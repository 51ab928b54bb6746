"""A network whose units have the shapes of options, and in which most weights are fixed at zero.

Each unit is a function of an index, which is a weighted sum of the factors plus a bias. It adds up
four shapes of that index: a call, a put, a digital and a butterfly. Inputs have one row per factor
and then a row of ones.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array

N_SHAPES = 4
#: The kinds of weight: a factor's weight in an index, an index's bias, the amount of a shape, a
#: factor's slope outside the units, and the constant.
DIRECTION, BIAS, AMOUNT, SLOPE, CONSTANT = range(5)


def shapes_of(index: Array) -> Array:
    """Return the call, the put, the digital and the butterfly, stacked along a new first axis.

    With the logistic function s, these are ``-log s(-a)``, ``-log s(a)``, ``s(a)`` and
    ``4 s(a) s(-a)``. Unlike a ramp, each vanishes exponentially fast, as a rare payoff does.
    """
    shapes = np.empty((N_SHAPES, *index.shape), index.dtype)
    call, put, digital, butterfly = shapes
    centred = np.tanh(index / 2)
    np.subtract(np.maximum(index, 0), np.log(0.5 + 0.5 * np.abs(centred)), out=call)
    np.subtract(call, index, out=put)
    np.add(0.5, 0.5 * centred, out=digital)
    np.subtract(1, centred * centred, out=butterfly)
    return shapes


@dataclass(frozen=True, eq=False)
class SparseNetwork:
    """A table of weights, of which those marked in ``is_free`` are the ``parameters``.

    The table has a row for each unit, with the weights of its index and then the amounts of its
    shapes. Its last row holds the slopes and the constant, and has no shapes.
    """

    parameters: Array
    is_free: Array

    @classmethod
    def of(cls, table: Array, is_free: Array) -> "SparseNetwork":
        """Build a network from its table, and leave out the units that have no effect."""
        directions, amounts = is_free[:-1, : -N_SHAPES - 1], is_free[:-1, -N_SHAPES:]
        has_effect = np.append(directions.any(axis=1) & amounts.any(axis=1), True)
        return cls(table[has_effect][is_free[has_effect]], is_free[has_effect])

    @property
    def table(self) -> Array:
        """All the weights, including those that are fixed at zero."""
        table = np.zeros(self.is_free.shape)
        table[self.is_free] = self.parameters
        return table

    @property
    def kinds(self) -> Array:
        """The kind of each weight in the table, or -1 for the last row's unused cells."""
        kinds = np.full(self.is_free.shape, DIRECTION)
        kinds[:, -N_SHAPES - 1], kinds[:, -N_SHAPES:] = BIAS, AMOUNT
        kinds[-1], kinds[-1, -N_SHAPES - 1], kinds[-1, -N_SHAPES:] = SLOPE, CONSTANT, -1
        return kinds

    def shapes(self, inputs: Array) -> Array:
        """Return the value of each shape of each unit, with the rows along the last axis."""
        return shapes_of(self.table[:-1, :-N_SHAPES].astype(inputs.dtype) @ inputs)

    def values(self, inputs: Array, shapes: Array | None = None) -> Array:
        """Return the output for each column of ``inputs``. Pass their ``shapes`` if known."""
        table = self.table.astype(inputs.dtype)
        shapes = self.shapes(inputs) if shapes is None else shapes
        of_units = table[:-1, -N_SHAPES:].T.ravel() @ shapes.reshape(-1, inputs.shape[1])
        return of_units + table[-1, :-N_SHAPES] @ inputs

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the output, with one row per parameter."""
        shapes = self.shapes(inputs)
        slopes = self._slopes(shapes)
        jacobian, start = np.empty((len(self.parameters), inputs.shape[1]), inputs.dtype), 0
        for unit, is_free in enumerate(self.is_free):
            used = inputs[is_free[:-N_SHAPES]]
            np.multiply(used, slopes[unit], out=jacobian[start : start + len(used)])
            start += len(used)
            for shape in np.flatnonzero(is_free[-N_SHAPES:]):
                jacobian[start] = shapes[shape, unit]
                start += 1
        return jacobian

    def misfit(self, inputs: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""
        shapes = self.shapes(inputs)
        residuals = y - self.values(inputs, shapes)
        weighted = weights * residuals
        descent = self.derivative_sums(inputs, shapes, weighted)[self.is_free]
        return float(np.sum(weighted * residuals, dtype=np.float64)), descent

    def derivative_sums(self, inputs: Array, shapes: Array, by: Array, power: int = 1) -> Array:
        """Return for every weight in the table the sum of ``by * derivative**power``."""
        slopes, sums = self._slopes(shapes), np.zeros(self.is_free.shape)
        if power != 1:
            inputs, shapes, slopes = inputs**power, shapes**power, slopes**power
        sums[:, :-N_SHAPES] = (slopes * by) @ inputs.T
        sums[:-1, -N_SHAPES:] = (shapes @ by).T
        return sums

    def _slopes(self, shapes: Array) -> Array:
        """Return the derivative of the output by each index, and ones for the table's last row."""
        amounts = self.table[:-1, -N_SHAPES:].astype(shapes.dtype)
        call, put, digital, butterfly = amounts.T[..., None]
        step, bump = shapes[2:]
        slopes = np.ones((len(self.is_free), shapes.shape[2]), shapes.dtype)
        slopes[:-1] = (call + put) * step - put
        slopes[:-1] += bump * (digital / 4 + butterfly - 2 * butterfly * step)
        return slopes
