"""Importance sampling of a proxy's tail (after Ha, 2018).

The outer shocks are drawn from a Gaussian mixture.
The nominal distribution is the standard normal one, which the shocks have in the real world. Each
other component is shifted toward a part of the tail.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from .._estimate import Estimate, from_sources
from .._simulation.model import checked_outer
from .._simulation.simulator import Simulator
from .._solvers.matrices import first_axis_along
from .._uncertainty.sampling import warn_if_few
from .._utils import limits
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Sampler, Seed
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.parameters import check_integer, check_probability
from ..basis._sobol import cell_centres, next_cells, sobol_engine, warn_if_unbalanced
from ..measures import RiskMeasure, ThresholdMeasure, check_measure
from ._calls import as_proxy_input, check_simulator, proxy_values

#: The standard error comes from the spread of this many independent batches, or Sobol scrambles.
#: More batches would measure it better, but leave fewer points in each.
_BATCHES = 32
#: A batch or a component needs this many effective points, since fewer could not locate a tail.
_FEWEST_POINTS = 8
#: A pilot run has this many points, or this many per shock if that is more, because a covariance
#: matrix is fitted to its tail.
_PILOT, _PILOT_PER_SHOCK = 4_096, 256
#: Each cross-entropy level keeps the worst tenth of the points, so this many levels reach a
#: probability of about 1e-14.
_ELITE, _MOST_LEVELS = 0.1, 14
#: Fewer points than this are too few to fit a proposal, so ties at the level are then included.
_FEWEST_ELITE = 20
#: The nominal distribution's share of the mixture, which caps every weight at ten.
_NOMINAL_SHARE = 0.1
#: The lowest variance of a main component. At one half or less, the importance weights of a
#: Gaussian would have infinite variance.
_SMALLEST_VARIANCE = 0.6
#: Along the shift, the tail is far narrower than that. A component may therefore give this share of
#: its draws to a narrow copy of itself, which has at least this variance. The weights then at most
#: double, so their variance stays finite.
_NARROW_SHARE, _NARROWEST_VARIANCE = 0.5, 0.05
#: More components could cover more separate regions, but each would be fitted to fewer points.
_MOST_COMPONENTS = 4
#: An extra component is kept only if it cuts the estimator's second moment below this share of the
#: best so far. A smaller gain on the pilot may be just overfitting.
_REQUIRED_MOMENT_RATIO = 0.85
#: A component gets at least about this share of the draws, in case the pilot underrates it.
_SMALLEST_SHARE = 0.03
#: The number of clustering iterations. Rough clusters are enough, as the weights correct for them.
_CLUSTERING_STEPS = 10
#: The Marchenko-Pastur range is asymptotic, so it is widened by this factor for a finite pilot.
_NOISE_MARGIN = 1.2


def importance_risk(
    proxy: Any,
    simulator: Simulator,
    measure: RiskMeasure,
    *,
    n_samples: int = 65_536,
    sampler: Sampler = "sobol",
    confidence: float = 0.95,
    random_state: Seed = None,
) -> Estimate:
    """Estimate a proxy's risk figure by importance sampling of the scenarios.

    Pilot runs of a few thousand points locate the tail, as :doc:`/methods/importance` describes.
    Drawing more scenarios there removes nearly all of the scenario noise. **The proxy's own error
    remains**, and is usually far larger: see :func:`bootstrap_risk`.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    simulator : Simulator
        The simulator whose ``outer`` method defines the real-world distribution of the scenarios.
    measure : RiskMeasure
        The risk measure to estimate.
    n_samples : int, default=65536
        The number of scenarios, not counting the pilot runs. It is ideally a power of two.
    sampler : {"sobol", "random"}, default="sobol"
        Whether to draw the scenarios from Sobol points or independently.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the sampling.

    Returns
    -------
    Estimate
        The risk figure. Its ``effective_sample_size`` is Kish's effective number of scenarios in
        the tail.

    Examples
    --------
    >>> from sklearn_lsmc import ExceedanceProbability
    >>> from sklearn_lsmc.simulators import GMIBSimulator
    >>> simulator = GMIBSimulator()
    >>> beyond = ExceedanceProbability(145)
    >>> round(importance_risk(simulator.exact_value, simulator, beyond, random_state=0).value, 5)
    0.00088
    """
    check_simulator(simulator, sampler)
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    n_samples = check_integer(n_samples, "n_samples", _FEWEST_POINTS * _BATCHES)
    limits.CELLS.check(2 * n_samples, "The sample", "Lower n_samples.")
    if sampler == "sobol":
        warn_if_unbalanced(n_samples, "n_samples")
    seed = root_seed(random_state)
    proposal = _cross_entropy_proposal(proxy, simulator, measure, stream(seed, 0))

    values, weights = np.empty((2, n_samples))
    figures, edges = [], np.arange(_BATCHES + 1) * n_samples // _BATCHES
    for batch in range(_BATCHES):
        rows, size = slice(edges[batch], edges[batch + 1]), int(edges[batch + 1] - edges[batch])
        rng, n_shocks = stream(seed, 1, batch), simulator.n_outer_shocks
        if sampler == "sobol":
            z = proposal.draw(cell_centres(next_cells(sobol_engine(n_shocks, rng), size)))
        else:
            z = proposal.draw(rng.random((size, n_shocks)))
        weights[rows] = proposal.weights(z)
        X = checked_outer(simulator, z)
        values[rows] = proxy_values(proxy, simulator, X)
        figures.append(measure.figure(values[rows], weights[rows], size))

    beyond = measure.sign * (values - measure.tail_start(values, weights, n_samples))
    # Values that are tied with a quantile count as part of its tail.
    is_in_tail = beyond > 0 if isinstance(measure, ThresholdMeasure) else beyond >= 0
    last_batch = as_proxy_input(proxy, simulator, X)
    warn_if_tail_is_extrapolated(proxy, last_batch, is_in_tail[rows], weights[rows])
    effective = _effective_size(weights[is_in_tail])
    remedy = "The proxy may never reach such values. Check the measure's threshold and tail."
    warn_if_few(int(effective), remedy)
    return from_sources(
        measure.figure(values, weights, n_samples),
        {"scenarios": float(np.std(figures, ddof=1)) / math.sqrt(_BATCHES)},
        "the proxy's own error",
        confidence,
        degrees_of_freedom=_BATCHES - 1,
        possible=measure.bounds,
        effective_sample_size=effective,
    )


@dataclass(frozen=True)
class _Proposal:
    """A mixture whose components are ``mean + root @ e``, for a standard normal vector ``e``.

    ``e[0]`` moves a point in the direction of the mean. The nominal distribution comes last.
    """

    shares: Array
    means: Array
    roots: Array

    def draw(self, u: Array) -> Array:
        """Turn uniform points into shocks.

        The first coordinate picks the component, and then the position along its shift, so
        that Sobol points are most evenly spread in the direction that matters most.
        """
        edges = np.r_[0.0, np.cumsum(self.shares)]
        component = np.searchsorted(edges[1:-1], u[:, 0])
        within = (u[:, 0] - edges[component]) / self.shares[component]
        z = ndtri(np.column_stack([within, u[:, 1:]]).clip(1e-15, 1 - 1e-15))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            rows = component == k
            z[rows] = mean + z[rows] @ root.T
        return z

    def weights(self, z: Array) -> Array:
        """Return the importance weights: the standard normal density divided by the mixture's."""
        logs = []
        for share, mean, root in zip(self.shares, self.means, self.roots, strict=True):
            e = (z - mean) @ np.linalg.inv(root).T
            _, log_determinant = np.linalg.slogdet(root)
            logs.append(math.log(share) - log_determinant - np.vecdot(e, e) / 2)
        return np.exp(-np.vecdot(z, z) / 2 - np.logaddexp.reduce(logs))


def _cross_entropy_proposal(
    proxy: Any, simulator: Simulator, measure: RiskMeasure, rng: np.random.Generator
) -> _Proposal:
    """Fit the proposal to ever more extreme levels, until its pilot run reaches the tail."""
    n_shocks = simulator.n_outer_shocks
    size = max(_PILOT, _PILOT_PER_SHOCK * n_shocks)
    limits.CELLS.check(4 * size * n_shocks, "The pilot run", "Use fewer outer shocks.")
    # The first pilot run is drawn from the nominal distribution alone.
    proposal = _Proposal(np.ones(1), np.zeros((1, n_shocks)), np.eye(n_shocks)[None])
    for _ in range(_MOST_LEVELS):
        z = proposal.draw(rng.random((size, n_shocks)))
        weights = proposal.weights(z)
        values = proxy_values(proxy, simulator, checked_outer(simulator, z.copy()))
        losses = measure.sign * values
        cut = measure.sign * measure.tail_start(values, weights, size)
        elite = float(np.quantile(losses, 1 - _ELITE))
        level = min(cut, elite)
        tail = losses > level
        if tail.sum() < _FEWEST_ELITE:  # The proxy is flat from this level on, or nearly so.
            tail = losses >= level
        payoff = np.ones(tail.sum())
        if cut <= elite and measure.averages_tail and (losses[tail] > cut).all():
            payoff = losses[tail] - cut
        proposal = _fit_proposal(z[tail], weights[tail], payoff)
        if cut <= elite:
            break
    return proposal


def _fit_proposal(z: Array, weights: Array, payoff: Array) -> _Proposal:
    """Fit a mixture to a pilot run's tail, adding components that cut the estimator's variance."""
    mass = weights * payoff / (weights @ payoff)

    def fit(members: Array) -> tuple[float, _Proposal]:
        options = (_from_members(z, mass, members, share) for share in (0.0, _NARROW_SHARE))
        moments = [(float((mass * payoff) @ option.weights(z)), option) for option in options]
        return min(moments, key=lambda pair: pair[0])

    members = np.ones((len(z), 1))
    least, best = fit(members)
    while members.shape[1] < _MOST_COMPONENTS:
        members = _split_widest(z, mass, members)
        if min(_effective_size(mass * column) for column in members.T) < _FEWEST_POINTS:
            break
        moment, candidate = fit(members)
        if moment < _REQUIRED_MOMENT_RATIO * least:
            least, best = moment, candidate
    return best


def _effective_size(mass: Array) -> float:
    return float(mass.sum() ** 2 / max(mass @ mass, 1e-300))


def _moments(z: Array, mass: Array) -> tuple[Array, Array]:
    mean = mass @ z / mass.sum()
    return mean, ((z - mean).T * mass) @ (z - mean) / mass.sum()


def _split_widest(z: Array, mass: Array, members: Array) -> Array:
    """Split the most elongated cluster, then refit all as a mixture of unit-variance Gaussians."""
    means, covariances = zip(*(_moments(z, mass * column) for column in members.T), strict=True)
    values, vectors = np.linalg.eigh(np.array(covariances))
    widest = int(values[:, -1].argmax())
    side = (z - means[widest]) @ vectors[widest, :, -1] > 0
    split_off = np.where(side, members[:, widest], 0.0)
    members = np.column_stack([members, split_off])
    members[side, widest] = 0.0
    for _ in range(_CLUSTERING_STEPS):
        sizes = np.maximum(mass @ members, 1e-300)
        centres = (members.T * mass) @ z / sizes[:, None]
        logits = z @ centres.T - np.vecdot(centres, centres) / 2 + np.log(sizes)
        members = softmax(logits, axis=1)
    return members


def _fit_gaussian(z: Array, mass: Array) -> tuple[Array, Array, Array]:
    """Return a cluster's mean, its axes (the first along the mean) and its variance along each."""
    n_shocks = z.shape[1]
    mean, covariance = _moments(z, mass)
    axes = first_axis_along(mean) if mean.any() else np.eye(n_shocks)
    rotated = axes.T @ covariance @ axes
    # In the directions orthogonal to the shift, set a variance to one if sampling noise can explain
    # it, that is, if it lies in the Marchenko-Pastur range.
    values, vectors = np.linalg.eigh(rotated[1:, 1:])
    noise = _NOISE_MARGIN * math.sqrt(n_shocks / _effective_size(mass))
    beyond_noise = np.abs(np.sqrt(np.abs(values)) - 1) > noise
    values = np.where(beyond_noise, values, 1.0)
    order = np.argsort(-values, kind="stable")
    axes[:, 1:] = axes[:, 1:] @ vectors[:, order]
    return mean, axes, np.r_[rotated[0, 0], values[order]]


def _from_members(z: Array, mass: Array, members: Array, narrow_share: float) -> _Proposal:
    """Mix the nominal distribution with one Gaussian per cluster, and any narrow copies of them.

    ``members`` has one column of membership weights per cluster.
    """
    means, roots = [], []
    for column in members.T:
        mean, axes, fitted_variances = _fit_gaussian(z, mass * column)
        variances = np.maximum(fitted_variances, _SMALLEST_VARIANCE)
        means.append(mean)
        roots.append(axes * np.sqrt(variances))
        if narrow_share:
            variances[0] = max(fitted_variances[0], _NARROWEST_VARIANCE)
            means.append(mean)
            roots.append(axes * np.sqrt(variances))
    shares = np.maximum(mass @ members, _SMALLEST_SHARE)
    if narrow_share:
        shares = np.outer(shares, [1 - narrow_share, narrow_share]).ravel()
    leading = roots[int(shares.argmax())]
    nominal_root = leading / np.linalg.norm(leading, axis=0)
    return _Proposal(
        shares=np.append(shares / shares.sum() * (1 - _NOMINAL_SHARE), _NOMINAL_SHARE),
        means=np.array([*means, np.zeros(z.shape[1])]),
        roots=np.array([*roots, nominal_root]),
    )
