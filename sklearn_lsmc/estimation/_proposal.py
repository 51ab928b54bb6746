"""The Gaussian mixture from which importance sampling draws the outer shocks.

The nominal distribution is the standard normal one, which the shocks have in the real world. Each
other component is shifted toward a part of the tail.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, softmax

from .._solvers.matrices import first_axis_along
from .._utils.typing import Array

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
#: A component needs this many effective points, since fewer could not locate it.
_FEWEST_POINTS = 8
#: A component gets at least about this share of the draws, in case the pilot underrates it.
_SMALLEST_SHARE = 0.03
#: The number of clustering iterations. Rough clusters are enough, as the weights correct for them.
_CLUSTERING_STEPS = 10
#: The Marchenko-Pastur range is asymptotic, so it is widened by this factor for a finite pilot.
_NOISE_MARGIN = 1.2


@dataclass(frozen=True)
class Proposal:
    """A mixture whose components are ``mean + root @ e``, for a standard normal vector ``e``.

    ``e[0]`` moves a point in the direction of the mean. The nominal distribution comes last.
    """

    shares: Array
    means: Array
    roots: Array

    @classmethod
    def nominal(cls, n_shocks: int) -> "Proposal":
        """Return the standard normal distribution."""
        return cls(np.ones(1), np.zeros((1, n_shocks)), np.eye(n_shocks)[None])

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


def fit_proposal(z: Array, weights: Array, payoff: Array) -> Proposal:
    """Fit a mixture to a pilot run's tail, adding components that cut the estimator's variance."""
    mass = weights * payoff / (weights @ payoff)

    def fit(members: Array) -> tuple[float, Proposal]:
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


def _from_members(z: Array, mass: Array, members: Array, narrow_share: float) -> Proposal:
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
    return Proposal(
        shares=np.append(shares / shares.sum() * (1 - _NOMINAL_SHARE), _NOMINAL_SHARE),
        means=np.array([*means, np.zeros(z.shape[1])]),
        roots=np.array([*roots, nominal_root]),
    )
