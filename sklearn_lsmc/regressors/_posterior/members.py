"""The members of a blend: fitted functions with a Gaussian posterior, in standardised units.

A draw from a member's posterior is the fit plus its features times a normally distributed change in
its coefficients, which is called a step. The features of a network are its derivatives with respect
to its parameters. This is Laplace's approximation.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._formula import Clip, Join, Map, Node, Product, Take, linear
from ..._solvers.averaged_network import SHARES, AveragedNetwork
from ..._solvers.index_spline import with_index
from ..._solvers.mixture import GatedMixture
from ..._solvers.network import Network
from ..._solvers.sparse_network import N_SHAPES, SparseNetwork
from ..._solvers.spline import SplineBasis
from ..._utils.typing import Array
from ...basis._polynomials import PolynomialBasis
from .sample import Scaling

TAIL_FIELDS = "tail_starts", "tail_root"
#: The ``root`` of a member that has no posterior of its own, or has none yet.
NO_COVARIANCE = np.empty((0, 0))


def beyond(values: Array, starts: Array) -> Array:
    """Return each value's distance below each of ``starts[0]``, and above each of ``starts[1]``."""
    return np.maximum(np.vstack([starts[0, :, None] - values, values - starts[1, :, None]]), 0)


@dataclass(frozen=True, eq=False)
class Member:
    """A fitted function and the posterior of its coefficients.

    The covariance of ``coef`` is ``root.T @ root``. ``n_determined`` is the effective number of
    coefficients, which counts how many are determined by the data and not by the prior.

    The draws may also stretch the fit beyond the values in ``tail_starts``, as the module ``tails``
    explains. Each row of ``tail_root`` is then one more independent source of error. It holds
    coefficients of the features, followed by coefficients of the distances beyond the starts.
    """

    kind: ClassVar[str]

    coef: Array
    root: Array
    n_determined: float
    tail_starts: Array | None = field(default=None, kw_only=True)
    tail_root: Array | None = field(default=None, kw_only=True)

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the value, with one row per coefficient."""
        raise NotImplementedError

    def values(self, inputs: Array) -> Array:
        """Return the fit at each column of ``inputs``."""
        return self.coef @ self.features(inputs)

    def variances(self, inputs: Array, values: Array | None = None) -> Array:
        """Return the posterior variance of the fit."""
        terms = self.deviation_terms(inputs, values).astype(inputs.dtype, copy=False)
        whitened = self.deviation_root.astype(inputs.dtype, copy=False) @ terms
        return np.einsum("ij,ij->j", whitened, whitened)

    def draw_steps(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return each draw's coefficients of the ``deviation_terms``."""
        root = self.deviation_root
        return rng.standard_normal((n_draws, len(root))) @ root

    def deviations(self, steps: Array, inputs: Array, values: Array) -> Array:
        """Return the difference between each draw and the fitted ``values``."""
        deviations = self.changes(steps[:, : len(self.coef)], inputs)
        if self.tail_starts is not None:
            deviations += steps[:, len(self.coef) :] @ beyond(values, self.tail_starts)
        return deviations

    def changes(self, steps: Array, inputs: Array) -> Array:
        """Return the change in the value for each row of changes in the coefficients."""
        return steps @ self.features(inputs)

    @cached_property
    def deviation_root(self) -> Array:
        """The root of the covariance of the coefficients and the stretches together."""
        if self.tail_root is None:
            return self.root
        n_stretches = self.tail_root.shape[1] - len(self.coef)
        return np.vstack([np.pad(self.root, [(0, 0), (0, n_stretches)]), self.tail_root])

    def deviation_terms(self, inputs: Array, values: Array | None = None) -> Array:
        """Return the terms by which a draw differs from the fit. Pass its ``values`` if known."""
        if self.tail_starts is None:
            return self.features(inputs)
        values = self.values(inputs) if values is None else values
        stretches = beyond(values, self.tail_starts)
        return np.vstack([self.features(inputs), stretches], dtype=inputs.dtype)

    def to_formula(self, factors: Node) -> Node:
        """Return the fit as a formula in the standardised factors."""
        raise NotImplementedError

    def get_state(self) -> dict[str, Any]:
        """Return the member as names, numbers and arrays."""
        return {"kind": self.kind} | {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class NetworkMember(Member):
    """A network with one hidden layer."""

    kind = "network"

    ridges: Array
    n_units: int
    bounded: bool

    @property
    def network(self) -> Network:
        """The fitted network."""
        return Network(self.coef, self.n_units, self.bounded)

    def features(self, inputs: Array) -> Array:
        """Return the Jacobian."""
        return self.network.features(inputs)

    def values(self, inputs: Array) -> Array:
        """Return the network's output."""
        return self.network.values(inputs)

    def changes(self, steps: Array, inputs: Array) -> Array:
        """Return the changes in the value. For a few steps, it is faster to skip the Jacobian."""
        if len(steps) < len(inputs):
            return self.network.changes(steps, inputs)
        return super().changes(steps, inputs)

    def rescaled(self, old: Scaling, new: Scaling) -> "NetworkMember":
        """Return the same function in the units of ``new``, as the starting point of a fit."""
        old_from_new = np.diag(np.append(new.scale / old.scale, 1.0))
        old_from_new[:-1, -1] = (new.center - old.center) / old.scale
        hidden, output, skip = self.network.split()
        gain = old.y_scale / (new.y_scale or old.y_scale)
        skip = gain * skip @ old_from_new
        skip[-1] += (old.y_center - new.y_center) / (new.y_scale or old.y_scale)
        coef = np.concatenate([(hidden @ old_from_new).ravel(), gain * output, skip])
        return replace(self, coef=coef)

    def to_formula(self, factors: Node) -> Node:
        """Return the hidden layer and the skip connection."""
        hidden, output, skip = self.network.split()
        sums = linear(factors, hidden[:, :-1], hidden[:, -1])
        units = Map(sums, "step" if self.bounded else "ramp")
        return linear(Join((units, factors)), np.append(output, skip[:-1]), skip[-1])


@dataclass(frozen=True, eq=False)
class SparseMember(Member):
    """A network whose units have the shapes of options, and each use only a few factors."""

    kind = "sparse network"

    is_free: Array

    def features(self, inputs: Array) -> Array:
        """Return the Jacobian."""
        return SparseNetwork(self.coef, self.is_free).features(inputs)

    def values(self, inputs: Array) -> Array:
        """Return the network's output."""
        return SparseNetwork(self.coef, self.is_free).values(inputs)

    def to_formula(self, factors: Node) -> Node:
        """Return the shapes and the linear part. A put is written as a call less its index."""
        table = SparseNetwork(self.coef, self.is_free).table
        indices, (call, put, digital, butterfly) = table[:-1, :-N_SHAPES], table[:-1, -N_SHAPES:].T
        *slopes, constant = table[-1, :-N_SHAPES] - put @ indices
        if not len(indices):
            return linear(factors, np.array(slopes), constant)
        sums = linear(factors, indices[:, :-1], indices[:, -1])
        steps = Map(sums, "logistic")
        terms = Join((Map(sums, "softplus"), steps, Product(steps, steps), factors))
        amounts = np.concatenate([call + put, digital + 4 * butterfly, -4 * butterfly, slopes])
        return linear(terms, amounts, constant)


@dataclass(frozen=True, eq=False)
class ShockMember(Member):
    """A sparse network of the factors and the paths' shocks, averaged over the shocks."""

    kind = "shock network"

    is_free: Array

    def features(self, inputs: Array) -> Array:
        """Return the Jacobian of the mean."""
        return self._averaged(len(inputs) - 1).features(inputs)

    def values(self, inputs: Array) -> Array:
        """Return the network's mean output."""
        return self._averaged(len(inputs) - 1).values(inputs)

    def to_formula(self, factors: Node) -> Node:
        """Return the widened ramps, their derivatives and the linear part."""
        mean = self._averaged(factors.size)
        *slopes, constant = mean.slopes
        if not mean.amounts.size:
            return linear(factors, np.array(slopes), constant)
        widths, shares = mean.widths.ravel(), SHARES.repeat(mean.widths.shape[1])
        indices = np.tile(mean.indices[:-1], (len(SHARES), 1)) / widths[:, None]
        ramp, step, bump = np.tile(mean.amounts, len(SHARES)) * shares
        scores = linear(factors, indices[:, :-1], indices[:, -1])
        below = Map(scores, "normal")
        terms = Join((Product(scores, below), below, Map(scores, "bell"), factors))
        weights = np.concatenate([ramp * widths, step, ramp * widths + bump / widths, slopes])
        return linear(terms, weights, constant)

    def _averaged(self, n_factors: int) -> AveragedNetwork:
        return AveragedNetwork(SparseNetwork(self.coef, self.is_free), n_factors)


@dataclass(frozen=True, eq=False)
class SplineMember(Member):
    """An additive spline with pairwise products of the factors."""

    kind = "spline"

    pairs: Array
    hinged: Array
    knots: Array
    low: Array
    high: Array
    #: Whether a product follows its tangent beyond the fitted range. Before file format 5, it was
    #: flat there.
    has_tangents: bool = field(default=False, kw_only=True)

    def features(self, inputs: Array) -> Array:
        """Return the terms."""
        basis = SplineBasis(self.pairs, self.hinged, self.knots, self.low, self.high)
        return basis.features(inputs, self.has_tangents)

    def to_formula(self, factors: Node) -> Node:
        """Return the terms times the coefficients."""
        held, weights = Clip(factors, self.low, self.high), np.delete(self.coef, factors.size)
        first, second = (Take(held, each) for each in self.pairs)
        products: Node = Product(first, second)
        if self.has_tangents:
            whole_first, whole_second = (Take(factors, each) for each in self.pairs)
            parts = Product(whole_first, second), Product(first, whole_second), products
            products = Join(parts)
            n_pairs, start = self.pairs.shape[1], factors.size
            of_pairs = weights[start : start + n_pairs]
            weights = np.insert(weights, start + n_pairs, np.append(of_pairs, -of_pairs))
        hinges = Map(linear(factors, np.eye(factors.size)[self.hinged], -self.knots), "abs")
        return linear(Join((factors, products, hinges)), weights, self.coef[factors.size])


@dataclass(frozen=True, eq=False)
class IndexSplineMember(SplineMember):
    """A spline that has a weighted sum of the factors as one more factor."""

    kind = "index spline"

    direction: Array

    def features(self, inputs: Array) -> Array:
        """Return the terms."""
        return super().features(with_index(inputs, self.direction))

    def to_formula(self, factors: Node) -> Node:
        """Return the terms times the coefficients."""
        return super().to_formula(Join((factors, linear(factors, self.direction[None]))))


@dataclass(frozen=True, eq=False)
class PolynomialMember(Member):
    """A polynomial of selected terms."""

    kind = "polynomial"

    basis: PolynomialBasis
    #: The largest standard error at any row of the fitting data.
    widest: float

    def features(self, inputs: Array) -> Array:
        """Return the terms, scaled down wherever the standard error would exceed ``widest``."""
        terms = self.basis.evaluate(inputs[:-1].T)
        errors = np.linalg.norm(self.root @ terms, axis=0)
        return terms / np.maximum(errors / self.widest, 1.0)

    def values(self, inputs: Array) -> Array:
        """Return the polynomial."""
        return self.basis.combine(inputs[:-1].T, self.coef)

    def to_formula(self, factors: Node) -> Node:
        """Return the terms times the coefficients."""
        return linear(self.basis.to_formula(factors), self.coef)


@dataclass(frozen=True, eq=False)
class LocalMember(Member):
    """Polynomials that are blended by a gate. Its regressor writes its formula."""

    kind = "local"

    basis: PolynomialBasis
    n_pieces: int
    n_gate: int
    n_local: int

    @property
    def mixture(self) -> GatedMixture:
        """The fitted mixture."""
        return GatedMixture(self.coef, self.n_pieces, self.n_gate, self.n_local)

    def features(self, inputs: Array) -> Array:
        """Return the Jacobian."""
        return self.mixture.features(self._terms(inputs))

    def values(self, inputs: Array) -> Array:
        """Return the blend of the polynomials."""
        return self.mixture.values(self._terms(inputs))

    def _terms(self, inputs: Array) -> Array:
        # If no factor varies, the basis is built on the row of ones.
        factors = inputs[: len(self.basis.origin)]
        return self.basis.evaluate(factors.T).astype(inputs.dtype, copy=False)


def member_from_state(state: dict[str, Any]) -> Member:
    """Rebuild a member from what its ``get_state`` returned."""
    networks = NetworkMember, SparseMember, ShockMember
    classes = *networks, SplineMember, IndexSplineMember, PolynomialMember, LocalMember
    cls = {each.kind: each for each in classes}[state["kind"]]
    # File formats before version 3 have no uncertain tails.
    state = dict.fromkeys(TAIL_FIELDS) | {"has_tangents": False} | state
    member = cls(**{each.name: state[each.name] for each in fields(cls)})
    shapes, n = [np.shape(state[name]) for name in TAIL_FIELDS], np.size(state["tail_starts"])
    with_tails = ([(2, n // 2), (n + extra, len(member.coef) + n)] for extra in (1, 2))
    if shapes not in ([(), ()], *with_tails):
        raise ValueError("a member's tails do not match its coefficients")
    if member.root.shape not in [(0, 0), (len(member.coef),) * 2]:
        raise ValueError("a member's covariance does not match its coefficients")
    return member
