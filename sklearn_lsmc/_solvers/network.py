"""A network with one hidden layer and a linear skip connection, and its derivatives.

Inputs have one row per factor and then a row of ones. The parameters form one vector. It holds the
hidden weights of each unit in turn, then the output weights, and then the weights of the skip
connection, of which the intercept is the last.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array


def count_parameters(n_units: int, n_factors: int) -> int:
    """Return the length of the parameter vector."""
    return n_units * (n_factors + 2) + n_factors + 1


@dataclass(frozen=True, eq=False)
class Network:
    """The activation is ``a / sqrt(a^2 + 1)`` if ``bounded``, else ``(a + sqrt(a^2 + 1)) / 2``."""

    parameters: Array
    n_units: int
    bounded: bool

    def split(self) -> tuple[Array, Array, Array]:
        """Return the hidden weights (one row per unit), the output weights and the skip weights."""
        n_inputs = (len(self.parameters) - self.n_units) // (self.n_units + 1)
        n_hidden = self.n_units * n_inputs
        hidden = self.parameters[:n_hidden].reshape(self.n_units, n_inputs)
        return hidden, self.parameters[n_hidden:-n_inputs], self.parameters[-n_inputs:]

    def values(self, inputs: Array) -> Array:
        """Return the output for each column of ``inputs``."""
        hidden, output, skip = self._in_type_of(inputs)
        return output @ self._activate(hidden @ inputs)[0] + skip @ inputs

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the output, with one row per parameter."""
        hidden, output, _ = self._in_type_of(inputs)
        units, lengths = self._activate(hidden @ inputs)
        slopes = self._slopes(units, lengths) * output[:, None]
        jacobian = np.empty((len(self.parameters), inputs.shape[1]), inputs.dtype)
        by_unit = jacobian[: hidden.size].reshape(*hidden.shape, -1)
        np.multiply(slopes[:, None], inputs, out=by_unit)
        jacobian[hidden.size : -len(inputs)] = units
        jacobian[-len(inputs) :] = inputs
        return jacobian

    def changes(self, steps: Array, inputs: Array) -> Array:
        """Return ``steps @ features(inputs)``, without building the features."""
        hidden, output, _ = self.split()
        units, lengths = self._activate(hidden @ inputs)
        of_hidden, of_output, of_skip = np.split(steps, [hidden.size, -len(inputs)], axis=1)
        of_sums = (of_hidden.reshape(-1, len(inputs)) @ inputs).reshape(len(steps), *units.shape)
        slopes = self._slopes(units, lengths) * output[:, None]
        return np.einsum("kun,un->kn", of_sums, slopes) + of_output @ units + of_skip @ inputs

    def misfit(self, inputs: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""
        hidden, output, skip = self._in_type_of(inputs)
        units, lengths = self._activate(hidden @ inputs)
        residuals = y - output @ units - skip @ inputs
        weighted = weights * residuals
        by_hidden = output[:, None] * (self._slopes(units, lengths) @ (inputs * weighted).T)
        descent = np.concatenate([by_hidden.ravel(), units @ weighted, inputs @ weighted])
        return float(np.sum(weighted * residuals, dtype=np.float64)), descent

    def _in_type_of(self, inputs: Array) -> list[Array]:
        return [part.astype(inputs.dtype, copy=False) for part in self.split()]

    def _activate(self, sums: Array) -> tuple[Array, Array]:
        """Overwrite ``sums`` with the units' outputs, and return these and ``sqrt(sums^2 + 1)``."""
        lengths = sums * sums
        lengths += 1
        np.sqrt(lengths, out=lengths)
        if self.bounded:
            sums /= lengths
        else:
            sums += lengths
            sums *= 0.5
        return sums, lengths

    def _slopes(self, units: Array, lengths: Array) -> Array:
        return 1 / (lengths * lengths * lengths) if self.bounded else units / lengths
