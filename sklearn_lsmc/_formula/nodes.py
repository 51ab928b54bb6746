"""The kinds of node in a formula.

Every node represents a vector of numbers that is computed from one scenario. The root node of a
proxy has an entry for each output. A node may be the input of several others, and is then computed
only once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._utils.typing import Array


class Node:
    """A vector of ``size`` numbers."""

    @cached_property
    def size(self) -> int:
        """The length of the vector."""
        match self:
            case Factors(count):
                return count
            case Terms(powers=rows) | Linear(weights=rows) | Take(positions=rows):
                return len(rows)
            case Join(parts):
                return sum(part.size for part in parts)
            case Clip(source) | Map(source) | Product(source):
                return source.size
        return 1  # Every other kind combines its inputs into one number.


@dataclass(frozen=True, eq=False)
class Factors(Node):
    """The raw risk factors."""

    count: int


@dataclass(frozen=True, eq=False)
class Terms(Node):
    """Products of one polynomial per factor, using the recurrence of ``basis.PolynomialBasis``."""

    source: Node
    origin: Array
    a: Array
    b: Array
    powers: Array
    rotation: Array | None = None


@dataclass(frozen=True, eq=False)
class Linear(Node):
    """``bias + weights @ (source - origin)``."""

    source: Node
    weights: Array
    bias: Array
    origin: Array


@dataclass(frozen=True, eq=False)
class Take(Node):
    """Some entries of ``source``, in the given order."""

    source: Node
    positions: Array


@dataclass(frozen=True, eq=False)
class Join(Node):
    """The concatenation of several vectors."""

    parts: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Clip(Node):
    """Each entry of ``source``, kept between its own two bounds."""

    source: Node
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Map(Node):
    """A function of each entry of ``source``.

    ``"ramp"`` is ``(a + sqrt(a^2 + 1)) / 2``, and ``"step"`` is ``a / sqrt(a^2 + 1)``.
    ``"softplus"`` is ``log(1 + exp(a))``, and ``"logistic"`` is ``1 / (1 + exp(-a))``.
    ``"normal"`` is the standard normal distribution function, and ``"bell"`` is its density.
    """

    source: Node
    function: Literal["abs", "ramp", "step", "softplus", "logistic", "normal", "bell"]


@dataclass(frozen=True, eq=False)
class Product(Node):
    """Two vectors, multiplied entry by entry."""

    left: Node
    right: Node


@dataclass(frozen=True, eq=False)
class Mixture(Node):
    """``softmax(logits) @ values``."""

    logits: Node
    values: Node


@dataclass(frozen=True, eq=False)
class Pick(Node):
    """The entry of ``values`` with the highest score. A tie goes to the first such entry."""

    scores: Node
    values: Node


@dataclass(frozen=True, eq=False)
class Fence(Node):
    """``source``, clipped to the range of ``others`` extended by its own width on either side."""

    source: Node
    others: Node


@dataclass(frozen=True, eq=False)
class Blend(Node):
    """The weighted sum of named models."""

    names: tuple[str, ...]
    weights: Array
    members: tuple[Node, ...]


def linear(source: Node, weights: Array, bias: Any = 0.0, origin: Any = 0.0) -> Linear:
    """Return a linear combination of the first entries of ``source`` for each row of weights."""
    weights = np.atleast_2d(weights)
    weights = np.pad(weights, ((0, 0), (0, source.size - weights.shape[1])))
    return Linear(source, weights, np.zeros(len(weights)) + bias, np.zeros(source.size) + origin)


def entries_of(node: Node) -> tuple[Node, ...]:
    """Return a node of size one for each entry, which keeps the structure of a model."""
    if node.size == 1:
        return (node,)
    if isinstance(node, Join):
        return tuple(entry for part in node.parts for entry in entries_of(part))
    return tuple(Take(node, np.array([k])) for k in range(node.size))


class NoFormulaError(ValueError):
    """Raised when a model cannot be written as a formula."""
