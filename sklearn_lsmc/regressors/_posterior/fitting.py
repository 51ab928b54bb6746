"""Fitting each kind of member, with its leave-one-out residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._solvers import evidence, marquardt, network
from ..._solvers.forward import ForwardSelection
from ..._solvers.index_spline import fit_index_spline
from ..._solvers.screening import leaves_out_too_much, screened_basis
from ..._solvers.spline import SplineBasis, fit_spline, pooling_matrix
from ..._utils import limits
from ..._utils.parallel import row_blocks, stream
from ..._utils.typing import Array
from ...basis._families import Marginals
from .._selection_design import SelectionDesign
from .members import IndexSplineMember, Member, NetworkMember, PolynomialMember, SplineMember
from .sample import Sample

BLOCK = 1_024
#: Automatic sizes: the knots of all factors together, and the parameters of one network.
_ALL_KNOTS, _MOST_AUTO_PARAMETERS = 240, 520
_MOST_TERMS, _MOST_DEGREE = 150, 8
_MOST_LEVERAGE = 0.95
#: The ridges are estimates, and smooth away what the data cannot quite resolve. The error bar is
#: that of ridges whose logarithms are lower by this many of their own standard errors.
_LOOSENING = 4.5
_MOST_LOOSENING = 100.0
#: The error bar takes the noise to be larger by this many of its own standard errors, as far as
#: heavy tails make those exceed a normal sample's.
_NOISE_MARGIN = 1.5
#: The index and the sensitivities are searched for, much as a network's directions are.
_INDEX_OPTIMISM = 0.6
#: A bend this many times narrower is a kink for any practical purpose. The network starts close
#: to its optimum, so it needs only these few steps.
_SHARPENING, _KINK_STEPS = 25.0, 12
#: Noise of this share of the response's deviation hides the rounding of single precision.
_NOISY = 0.1
_UNKNOWN = np.empty((0, 0))


class Fit(NamedTuple):
    """A member, and each row's residual as if the row had been left out.

    Leaving a row out does not undo the search for terms or directions that it took part in.
    ``optimism`` is what that hides of the weighted sum of squares, in units of the noise.
    ``precision`` is one over the variance of a row of weight one.
    """

    member: Member
    residuals: Array
    precision: float
    optimism: float = 0.0


def auto_units(n_rows: int, n_factors: int) -> int:
    """Return a number of units that grows with the factors, as far as rows and time allow."""
    wanted = min(max(14, round(2.5 * n_factors)), 32)
    affordable = min(_MOST_AUTO_PARAMETERS, n_rows // 4) // (n_factors + 2)
    return max(min(wanted, affordable), 3)


def auto_knots(n_rows: int, n_factors: int) -> int:
    """Return the knots a factor: fewer where there are many factors or few rows."""
    return max(min(max(_ALL_KNOTS // max(n_factors, 1), 8), 60, n_rows // 4), 2)


@dataclass(frozen=True)
class NetworkPlan:
    """How an ensemble's ``index``-th network is to be trained."""

    index: int
    n_units: int
    n_steps: int
    start: NetworkMember | None
    seed: np.random.SeedSequence

    def shortened(self) -> "NetworkPlan":
        """Return the plan of a first fit, which only has to show the noise."""
        return replace(self, n_steps=(self.n_steps + 1) // 2)


def plan_networks(
    sample: Sample,
    n_networks: int,
    n_units: int,
    n_steps: int,
    earlier: list[NetworkMember],
    seed: np.random.SeedSequence,
) -> list[NetworkPlan]:
    """Plan an ensemble, which continues from the earlier networks that have the right size."""
    limits.POSTERIOR_TERMS.check(
        network.count_parameters(n_units, sample.n_factors),
        f"A network of {n_units} units on {sample.n_factors} factors",
        "Lower n_units, or use fewer factors.",
    )
    plans = [NetworkPlan(index, n_units, n_steps, None, seed) for index in range(n_networks)]
    for index, start in enumerate(earlier[:n_networks]):
        if start.n_units == n_units:
            plans[index] = replace(plans[index].shortened(), start=start)
    return plans


def fit_network(sample: Sample, plan: NetworkPlan) -> Fit:
    """Train one network."""
    rng = stream(plan.seed, plan.index)
    if plan.start is None:
        state = marquardt.random_start(sample.inputs, plan.n_units, plan.index, rng)
    else:
        state = marquardt.Training(plan.start.network, plan.start.ridges)
    data = sample.inputs, sample.y, sample.weights
    state = marquardt.train(state, *data, plan.n_steps, rng, rough=sample.is_large)
    return _network_fit(state, sample)


def fit_kinked(sample: Sample, smooth: NetworkMember, seed: np.random.SeedSequence) -> Fit:
    """Turn the bends of a network of ramps into kinks, and fit it again."""
    state = marquardt.sharpened(marquardt.Training(smooth.network, smooth.ridges), _SHARPENING)
    data = sample.inputs, sample.y, sample.weights
    state = marquardt.train(state, *data, _KINK_STEPS, stream(seed), keep_decay=True)
    return _network_fit(state, sample)


def _network_fit(state: marquardt.Training, sample: Sample) -> Fit:
    fitted = state.network
    member = NetworkMember(
        fitted.parameters, _UNKNOWN, 0.0, state.ridges, fitted.n_units, fitted.bounded
    )
    if sample.is_large and (sample.y - fitted.values(sample.inputs)).std() > _NOISY:
        sample = replace(sample, inputs=sample.inputs.astype(np.float32))
    gram, _ = _products(member.features, sample)
    fit = _with_posterior(member, sample, gram, state.ridges)
    return fit._replace(optimism=min(0.05 * sample.n_factors, 0.6) * fit.member.n_determined)


def fit_additive(sample: Sample, n_knots: int, interactions: bool) -> Fit:
    """Fit the spline."""
    d = sample.n_factors
    limits.POSTERIOR_TERMS.check(
        1 + d * (n_knots + 2) + interactions * d * (d - 1) // 2,
        f"A spline of {n_knots} knots on {d} factors",
        "Lower n_knots, set interactions=False, or use fewer factors.",
    )
    basis = SplineBasis.for_sample(sample.inputs, n_knots, interactions)
    return _spline_fit(SplineMember(np.empty(0), _UNKNOWN, 0.0, **vars(basis)), basis, sample)


def fit_screened(sample: Sample, n_knots: int, interactions: bool) -> Fit:
    """Fit a spline that curves in a few of many factors, or the whole spline if that fails."""
    direction, basis = screened_basis(sample.inputs, sample.y, sample.weights, n_knots)
    member = IndexSplineMember(np.empty(0), _UNKNOWN, 0.0, direction=direction, **vars(basis))
    fit = _spline_fit(member, basis, sample)
    residuals = sample.y - _by_blocks(fit.member.values, sample)
    if leaves_out_too_much(sample.inputs, sample.weights * residuals, interactions):
        return fit_additive(sample, n_knots, interactions)
    return fit


def _spline_fit(member: SplineMember, basis: SplineBasis, sample: Sample) -> Fit:
    gram, moments = _products(member.features, sample)
    extend = np.vstack([np.eye(len(gram)), pooling_matrix(basis)])
    gram, moments = extend @ gram @ extend.T, extend @ moments
    total = float(sample.weights @ sample.y**2)
    coef, ridges = fit_spline(basis.groups(), gram, moments, total, len(sample.y))
    fit = _with_posterior(replace(member, coef=coef @ extend), sample, gram, ridges, extend)
    return fit._replace(optimism=0.3 * fit.member.n_determined)


def fit_along_index(sample: Sample) -> Fit:
    """Fit the spline that suits few rows per factor."""
    spline = fit_index_spline(sample.inputs, sample.y, sample.weights)
    member = IndexSplineMember(
        spline.coef, _UNKNOWN, 0.0, direction=spline.direction, **vars(spline.basis)
    )
    gram, _ = _products(member.features, sample)
    fit = _with_posterior(member, sample, gram, spline.ridges)
    return fit._replace(optimism=_INDEX_OPTIMISM * fit.member.n_determined)


def fit_selected(sample: Sample) -> Fit:
    """Fit a polynomial whose terms are chosen by forward selection under BIC."""
    X, n_rows = sample.inputs[:-1].T, len(sample.y)
    marginals = Marginals.of(X, None, _MOST_DEGREE)
    design = SelectionDesign(marginals, X, sample.y, None, single=sample.is_large)
    design.reweigh(sample.weights)
    selection = ForwardSelection(design, min(_MOST_TERMS, n_rows // 2), _MOST_DEGREE)
    steps = selection.run(np.log(n_rows))
    basis = marginals.basis(np.array([step.term for step in steps], dtype=np.int64))
    gram, moments = _products(lambda inputs: basis.evaluate(inputs[:-1].T), sample)
    ridges = np.full(len(basis), 1e-10)
    root = evidence.posterior_root(gram, 1.0, ridges)
    member = PolynomialMember(root.T @ (root @ moments), root, 0.0, basis, np.inf)
    fit = _with_posterior(member, sample, gram, ridges)
    fitted = fit.member
    widest = float(_by_blocks(fitted.variances, sample).max()) ** 0.5
    member = replace(member, root=fitted.root, n_determined=fitted.n_determined, widest=widest)
    return fit._replace(member=member, optimism=len(basis))


def _by_blocks(function: Callable[[Array], Array], sample: Sample) -> Array:
    blocks = row_blocks(len(sample.y), BLOCK)
    return np.concatenate([function(sample.inputs[:, rows]) for rows in blocks])


def _products(features: Callable[[Array], Array], sample: Sample) -> tuple[Array, Array]:
    """Return the weighted products of the features with each other, and with the response."""
    gram, moments = np.zeros(()), np.zeros(())
    for rows in row_blocks(len(sample.y), BLOCK):
        root_weights = np.sqrt(sample.weights[rows]).astype(sample.inputs.dtype)
        block = features(sample.inputs[:, rows])
        block *= root_weights
        gram = gram + block @ block.T
        moments = moments + block @ (root_weights * sample.y[rows]).astype(block.dtype)
    return gram, moments


def _with_posterior(
    member: Member, sample: Sample, gram: Array, ridges: Array, extend: Array | None = None
) -> Fit:
    """Give a member its covariance, at the level of noise that its own residuals show.

    ``gram`` and ``ridges`` are those of the terms ``extend @ features``, if that is given.
    """

    def with_root(root: Array) -> Member:
        if extend is not None:
            root = np.asarray(np.linalg.qr(root @ extend, mode="r"))
        return replace(member, root=np.ascontiguousarray(root), n_determined=n_determined)

    residuals = sample.y - _by_blocks(member.values, sample)
    rss = float(sample.weights @ residuals**2)
    n_determined = 0.0
    for _ in range(2):
        precision = evidence.noise_precision(rss, len(residuals), n_determined)
        root = evidence.posterior_root(gram, precision, ridges)
        n_determined = float(evidence.determined_shares(root, ridges).sum())
    leverages = precision * sample.weights * _by_blocks(with_root(root).variances, sample)
    # A ridge is estimated like a variance, from as many numbers as the data determines.
    looser = min(np.exp(_LOOSENING * np.sqrt(2 / max(n_determined, 1.0))), _MOST_LOOSENING)
    precision /= _noise_margin(sample.weights * residuals**2)
    if sample.cautious_weights is not sample.weights:
        gram, _ = _products(member.features, replace(sample, weights=sample.cautious_weights))
        gram = gram if extend is None else extend @ gram @ extend.T
    wider = evidence.posterior_root(gram, precision, ridges / looser)
    return Fit(with_root(wider), residuals / (1 - np.minimum(leverages, _MOST_LEVERAGE)), precision)


def _noise_margin(squares: Array) -> float:
    """Return a factor on the noise. If a few rows make up much of it, larger ones were missed."""
    if not squares.any():
        return 1.0
    relative_error, if_normal = np.linalg.norm(squares) / squares.sum(), np.sqrt(3 / len(squares))
    return 1 + _NOISE_MARGIN * max(float(relative_error - if_normal), 0.0)
