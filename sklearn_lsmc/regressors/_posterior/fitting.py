"""Fitting each kind of member, and computing its leave-one-out residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._solvers import evidence, network, network_training
from ..._solvers.index_spline import fit_index_spline
from ..._solvers.sparse_growth import grow, prior_ridges
from ..._solvers.sparse_network import SparseNetwork
from ..._solvers.spline import SplineBasis, fit_spline, pooling_matrix
from ..._utils import limits
from ..._utils.parallel import root_seed, stream
from ..._utils.typing import Array
from ...basis._families import Marginals
from .._least_squares import ROWS_PER_TERM
from .._selection import ForwardSelection, SelectionDesign
from .._term_rules import DEFAULT_DEGREE
from .members import (
    NO_COVARIANCE,
    IndexSplineMember,
    Member,
    NetworkMember,
    PolynomialMember,
    SparseMember,
    SplineMember,
)
from .sample import Sample

#: The automatic number of hidden units per factor. More factors give the value more directions in
#: which it can bend, and each unit bends in one direction.
_UNITS_PER_FACTOR = 2.5
#: That number is kept within these limits. Even a value of one or two factors can have many bends,
#: while a very wide network is slow to fit.
_FEWEST_AUTO_UNITS, _MOST_AUTO_UNITS = 14, 32
#: The units of an automatically sized network have at most this many parameters in total. The time
#: of a training step grows at least with the square of that number.
_MOST_AUTO_PARAMETERS = 520
#: There must also be this many rows per parameter, or per knot of a factor, so that a small sample
#: does not get a model that could interpolate its noise.
_ROWS_PER_PARAMETER = 4
#: A network always has this many units, which is enough to form a peak or a dip.
FEWEST_UNITS = 3
#: The automatic number of knots for all factors together, which limits the time of the fit.
_ALL_KNOTS = 240
#: Each factor's share of the knots is kept within these limits. They are a compromise between
#: locating a kink closely and adding terms that cost time.
_FEWEST_AUTO_KNOTS, _MOST_AUTO_KNOTS = 8, 60
#: However few rows there are, a factor gets one knot at a quantile and one in mid-range.
_FEWEST_KNOTS = 2
#: The polynomial has at most this many terms, which limits the time of the search.
_MOST_TERMS = 150
#: The polynomial is not meant to be shrunk. This ridge only keeps its Gram matrix invertible.
_POLYNOMIAL_RIDGE = 1e-10
#: Leverages are capped at this, so that a leave-one-out residual is at most 20 times the ordinary
#: one. A single row that the fit passes through would otherwise dominate the member's error.
_MOST_LEVERAGE = 0.95
#: The noise and the effective number of coefficients depend on each other, so they are estimated in
#: turn this many times. The first estimate of the noise does not yet allow for the coefficients.
_NOISE_UPDATES = 2
#: A network's optimism (see ``MemberFit``) per effective coefficient is this much for each factor.
#: The more factors there are, the more directions a unit can search for one that fits the noise.
_NETWORK_OPTIMISM_PER_FACTOR = 0.05
#: That rate stops growing at this value, which is reached at 12 factors. It stays below the rate of
#: one that is charged to the polynomial, whose every term was picked from many candidates.
_MOST_NETWORK_OPTIMISM = 0.6
#: The spline's optimism per effective coefficient. Its terms have fixed shapes, and it mainly tunes
#: its ridges, so it is charged less than a network on many factors.
_SPLINE_OPTIMISM = 0.3
#: The index spline's terms and ridges are chosen on at most this many rows, in several passes.
_INDEX_ROWS = 8_192
#: A sparse network's optimism per effective coefficient, each of which was picked from many.
_SPARSE_OPTIMISM = 1.5
#: The sparse networks draw their random numbers under this key, apart from the other networks.
_SPARSE = 1
#: A large sample uses single precision for its products of terms if the residuals exceed this
#: share of the response's standard deviation. Rounding errors are then negligible beside the noise.
_NOISE_FOR_SINGLE = 0.1
#: In a large sample, the leverages are estimated from this many random directions. Each is then
#: off by about a fifth, which averages out in a leave-one-out error if their mean is below the
#: second number. A leverage near one would magnify that error without limit.
_LEVERAGE_DIRECTIONS, _SMALL_LEVERAGE = 48, 0.1


class MemberFit(NamedTuple):
    """A fitted member, and its leave-one-out residuals.

    ``precision`` is one over the noise variance of a row of weight one.

    The leave-one-out formula does not undo a row's influence on the search for terms or directions,
    so these residuals are too small. ``optimism`` estimates the amount by which their weighted sum
    of squares is too low, in units of the noise variance.
    """

    member: Member
    residuals: Array
    precision: float
    optimism: float


def auto_units(n_rows: int, n_factors: int) -> int:
    """Return a number of hidden units that grows with the factors, as the rows and time allow."""
    wanted = min(max(_FEWEST_AUTO_UNITS, round(_UNITS_PER_FACTOR * n_factors)), _MOST_AUTO_UNITS)
    affordable = min(_MOST_AUTO_PARAMETERS, n_rows // _ROWS_PER_PARAMETER) // (n_factors + 2)
    return max(min(wanted, affordable), FEWEST_UNITS)


def auto_knots(n_rows: int, n_factors: int) -> int:
    """Return the number of knots per factor, which is lower with many factors or few rows."""
    wanted = max(_ALL_KNOTS // max(n_factors, 1), _FEWEST_AUTO_KNOTS)
    return max(min(wanted, _MOST_AUTO_KNOTS, n_rows // _ROWS_PER_PARAMETER), _FEWEST_KNOTS)


@dataclass(frozen=True)
class NetworkPlan:
    """The training settings of the network at position ``index`` in an ensemble."""

    index: int
    n_units: int
    n_steps: int
    start: NetworkMember | None
    seed: np.random.SeedSequence

    def fit(self, sample: Sample) -> MemberFit:
        """Train the network."""
        rng = stream(self.seed, self.index)
        if self.start is None:
            state = network_training.random_start(sample.inputs, self.n_units, self.index, rng)
        else:
            state = network_training.Training(self.start.network, self.start.ridges)
        data = sample.inputs, sample.y, sample.weighting
        state = network_training.train(state, *data, self.n_steps, rng, rough=sample.is_large)
        coef, bounded = state.network.parameters, state.network.bounded
        member = NetworkMember(coef, NO_COVARIANCE, 0.0, state.ridges, self.n_units, bounded)
        gram, _ = gram_and_moments(member.features, sample)
        rate = min(_NETWORK_OPTIMISM_PER_FACTOR * sample.n_factors, _MOST_NETWORK_OPTIMISM)
        return _with_posterior(member, sample, gram, state.ridges, rate)


def plan_networks(
    sample: Sample,
    n_networks: int,
    n_units: int,
    n_steps: int,
    earlier: list[NetworkMember],
    seed: np.random.SeedSequence,
) -> list[NetworkPlan]:
    """Plan an ensemble. A network continues an ``earlier`` one of its size, in half the steps."""
    limits.POSTERIOR_TERMS.check(
        network.count_parameters(n_units, sample.n_factors),
        f"A network of {n_units} units on {sample.n_factors} factors",
        "Lower n_units, or use fewer factors.",
    )
    plans = [NetworkPlan(index, n_units, n_steps, None, seed) for index in range(n_networks)]
    for index, start in enumerate(earlier[:n_networks]):
        if start.n_units == n_units:
            plans[index] = replace(plans[index], n_steps=(n_steps + 1) // 2, start=start)
    return plans


def fit_pilot(sample: Sample, seed: np.random.SeedSequence) -> tuple[MemberFit, Sample]:
    """Grow a first sparse network, and return it with the sample weighted by its noise."""
    grown, weighting = grow(sample.inputs, sample.y, sample.counts, None, stream(seed, _SPARSE, 0))
    sample = replace(sample, weighting=weighting)
    if sample.is_large and (sample.y - sample.by_row(grown.values)).std() > _NOISE_FOR_SINGLE:
        sample = replace(sample, is_single=True)
    return _sparse_fit(grown, sample), sample


def fit_sparse(sample: Sample, index: int, seed: np.random.SeedSequence) -> MemberFit:
    """Grow a further sparse network. Every other one has a different start, for variety."""
    data = sample.inputs, sample.y, sample.counts, sample.weighting
    grown, _ = grow(*data, stream(seed, _SPARSE, index), from_index=index % 2 == 0)
    return _sparse_fit(grown, sample)


def _sparse_fit(grown: SparseNetwork, sample: Sample) -> MemberFit:
    member = SparseMember(grown.parameters, NO_COVARIANCE, 0.0, grown.is_free)
    gram, _ = gram_and_moments(member.features, sample)
    ridges = prior_ridges(grown)[grown.is_free]
    return _with_posterior(member, sample, gram, ridges, _SPARSE_OPTIMISM)


def shock_fit(sample: Sample, member: Member) -> MemberFit:
    """Judge a member that was fitted to the paths, with its posterior as the prior for the rows."""
    gram, _ = gram_and_moments(lambda inputs: member.root @ member.features(inputs), sample)
    return _with_posterior(member, sample, gram, np.ones(len(gram)), _SPARSE_OPTIMISM, member.root)


def fit_additive(sample: Sample, n_knots: int, interactions: bool = True) -> MemberFit:
    """Fit the full spline, which has hinges in every factor."""
    d = sample.n_factors
    limits.POSTERIOR_TERMS.check(
        1 + d * (n_knots + 2) + interactions * d * (d - 1) // 2,
        f"A spline of {n_knots} knots on {d} factors",
        "Lower n_knots, set interactions=False, or use fewer factors.",
    )
    basis = SplineBasis.for_sample(sample.inputs, n_knots, interactions)
    member = SplineMember(np.empty(0), NO_COVARIANCE, 0.0, **vars(basis))
    gram, moments = gram_and_moments(member.features, sample)
    extend = np.vstack([np.eye(len(gram)), pooling_matrix(basis)])
    gram, moments = extend @ gram @ extend.T, extend @ moments
    total = float(sample.weights @ sample.y**2)
    n_rows = len(sample.y) / sample.weighting.inflation
    coef, ridges = fit_spline(basis.groups(), gram, moments, total, n_rows)
    member = replace(member, coef=coef @ extend, has_tangents=True)
    return _with_posterior(member, sample, gram, ridges, _SPLINE_OPTIMISM, extend)


def fit_along_index(sample: Sample) -> MemberFit:
    """Fit the index spline, which suits samples with many factors."""
    some = slice(_INDEX_ROWS)
    spline = fit_index_spline(sample.inputs[:, some], sample.y[some], sample.weights[some])
    member = IndexSplineMember(
        spline.coef, NO_COVARIANCE, 0.0, direction=spline.direction, **vars(spline.basis)
    )
    gram, moments = gram_and_moments(member.features, sample)
    root = evidence.posterior_root(gram, spline.precision, spline.ridges)
    member = replace(member, coef=spline.precision * root.T @ (root @ moments), has_tangents=True)
    # It searches for its index much as a network on many factors searches for directions.
    return _with_posterior(member, sample, gram, spline.ridges, _MOST_NETWORK_OPTIMISM)


def fit_selected(sample: Sample) -> MemberFit:
    """Fit a polynomial whose terms are chosen by forward selection under BIC."""
    X, n_rows = sample.inputs[:-1].T, len(sample.y)
    marginals = Marginals.of(X, None, DEFAULT_DEGREE)
    design = SelectionDesign(marginals, X, sample.y, None, sample.is_single)
    design.reweigh(sample.weights)
    selection = ForwardSelection(design, min(_MOST_TERMS, n_rows // ROWS_PER_TERM), DEFAULT_DEGREE)
    steps = selection.run(np.log(n_rows))
    basis = marginals.basis(np.array([step.term for step in steps], dtype=np.int64))
    gram, moments = gram_and_moments(lambda inputs: basis.evaluate(inputs[:-1].T), sample)
    ridges = np.full(len(basis), _POLYNOMIAL_RIDGE)
    root = evidence.posterior_root(gram, 1.0, ridges)
    member = PolynomialMember(root.T @ (root @ moments), root, 0.0, basis, np.inf)
    fit = _with_posterior(member, sample, gram, ridges, optimism_rate=0.0)
    fitted = fit.member
    widest = float(sample.by_row(fitted.variances).max()) ** 0.5
    member = replace(member, root=fitted.root, n_determined=fitted.n_determined, widest=widest)
    return fit._replace(member=member, optimism=len(basis))


def gram_and_moments(features: Callable[[Array], Array], sample: Sample) -> tuple[Array, Array]:
    """Return the weighted inner products of the features with each other and with the response."""
    gram, moments = np.zeros(()), np.zeros(())
    for rows, inputs in sample.blocks():
        block = features(inputs)
        root_weights = np.sqrt(sample.weights[rows]).astype(block.dtype)
        block *= root_weights
        gram = gram + block @ block.T
        moments = moments + block @ (root_weights * sample.y[rows]).astype(block.dtype)
    return gram, moments


def _with_posterior(
    member: Member,
    sample: Sample,
    gram: Array,
    ridges: Array,
    optimism_rate: float,
    extend: Array | None = None,
) -> MemberFit:
    """Add a member's posterior covariance, with the noise estimated from its own residuals.

    ``optimism_rate`` is the optimism per effective coefficient. If ``extend`` is given, ``gram``
    and ``ridges`` refer to the terms ``extend @ features``.
    """

    def with_root(root: Array) -> Member:
        if extend is not None:
            root = np.asarray(np.linalg.qr(root @ extend, mode="r"))
        return replace(member, root=np.ascontiguousarray(root), n_determined=n_determined)

    residuals = sample.y - sample.by_row(member.values)
    rss = sample.weighting.inflation * float(sample.weights @ residuals**2)
    n_determined = 0.0
    for _ in range(_NOISE_UPDATES):
        precision = evidence.noise_precision(rss, len(residuals), n_determined)
        root = evidence.posterior_root(gram, precision, ridges)
        n_determined = float(evidence.determined_shares(root, ridges).sum())
    full_root, are_small = root, n_determined < _SMALL_LEVERAGE * len(residuals)
    if sample.is_large and are_small and len(root) > _LEVERAGE_DIRECTIONS:
        directions = stream(root_seed(0)).standard_normal((_LEVERAGE_DIRECTIONS, len(root)))
        root = directions @ root / np.sqrt(_LEVERAGE_DIRECTIONS)
    leverages = precision * sample.weights * sample.by_row(with_root(root).variances)
    residuals /= 1 - np.minimum(leverages, _MOST_LEVERAGE)
    return MemberFit(with_root(full_root), residuals, precision, optimism_rate * n_determined)
