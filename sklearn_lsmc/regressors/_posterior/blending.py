"""Weighting the members of a blend by their leave-one-out errors."""

import math
from typing import cast

import numpy as np

from ..._solvers.stacking import convex_weights
from ..._utils.typing import Array
from .fitting import Fit, fit_kinked
from .members import NetworkMember
from .sample import Sample

#: The weights are moved this share of the way towards equal weights, because members that fit most
#: of the data equally well may still differ in the tail.
_EQUAL_SHARE = 0.2
#: In those equal weights, a member counts half if its sum of squares exceeds the best member's by
#: this many noise variances. The value is large, so that only a clearly poor member loses weight.
_PLAUSIBLE_EXCESS = 100
#: The weight of the network with kinks if it fits as well as the best other member. The data then
#: favours neither a kink nor a bend, so the two count equally.
_KINKS_WEIGHT = 0.5
#: That network is left out if its weight would be below this. It would hardly change the blend, and
#: would still cost time in every prediction.
_LEAST_WEIGHT = 0.03
#: That network's weight falls by a factor of e each time that its sum of squares rises by this many
#: noise variances above the best. A likelihood would fall three times as fast, but leave-one-out
#: errors are themselves noisy.
_KINKS_EXCESS = 6.0
#: If weighting the rows by their noise multiplies the unweighted sum of squares by more than this,
#: the fit has lost a feature. Weights that only reflect noise change it by a few percent at most.
_LOST_FEATURE_RATIO = 1.2
#: The variance that sets the tie-breaking ridge of ``convex_weights``. It is well below the
#: response's variance of one, so that members which fit almost exactly are still told apart.
_TIE_VARIANCE = 1e-3
#: This is added to the members' errors, so that their ratios are defined even for an exact fit.
_TINY_ERROR = 1e-20


def residuals_of(fits: list[Fit]) -> Array:
    """Return the leave-one-out residuals, with one row per member."""
    return np.array([fit.residuals for fit in fits])


def _error_products(fits: list[Fit], sample: Sample) -> Array:
    """Return M such that ``w @ M @ w`` estimates the out-of-sample error of convex weights w."""
    residuals, n_rows = residuals_of(fits), len(sample.y)
    products = (residuals * sample.weights) @ residuals.T / n_rows
    optimism = np.array([fit.optimism for fit in fits]) * products.diagonal().min() / n_rows
    return products + (optimism[:, None] + optimism) / 2


def blend_weights(fits: list[Fit], sample: Sample) -> Array:
    """Return the weights with the least estimated error, moved partly towards equal weights."""
    products = _error_products(fits, sample)
    return mixed_weights(products, len(sample.y), _EQUAL_SHARE, _PLAUSIBLE_EXCESS)


def with_kinks(
    fits: list[Fit], weights: Array, sample: Sample, seed: np.random.SeedSequence
) -> tuple[list[Fit], Array]:
    """Add a network with kinks, weighted by how well it fits compared with the best other member.

    Noisy rows cannot distinguish a kink from a tight bend, and weight decay always chooses the
    bend. That fills in a narrow dip. All the smooth members would make the same error, so their
    disagreement would not reveal it.
    """
    kinked = fit_kinked(sample, cast(NetworkMember, fits[0].member), seed)
    *others, kinked_error = _error_products([*fits, kinked], sample).diagonal() + _TINY_ERROR
    excess = max(len(sample.y) * (kinked_error / min(others) - 1), 0.0)
    if (weight := _KINKS_WEIGHT * math.exp(-excess / _KINKS_EXCESS)) < _LEAST_WEIGHT:
        return fits, weights
    position = sum(isinstance(fit.member, NetworkMember) for fit in fits)
    fits = [*fits[:position], kinked, *fits[position:]]
    return fits, np.insert((1 - weight) * weights, position, weight)


def best_weights(fits: list[Fit], sample: Sample) -> Array:
    """Return the convex weights with the least estimated error."""
    return convex_weights(_error_products(fits, sample), len(sample.y), _TIE_VARIANCE)


def mixed_weights(products: Array, n_rows: int, equal_share: float, half_excess: float) -> Array:
    """Return the weights that minimise ``w @ products @ w``, moved partly towards equal weights.

    In those equal weights, a member counts half if its sum of squares exceeds the best member's by
    ``half_excess`` noise variances.
    """
    errors = products.diagonal() + _TINY_ERROR
    plausible = 1 / (1 + n_rows * (errors / errors.min() - 1) / half_excess)
    best = convex_weights(products, n_rows, _TIE_VARIANCE)
    return (1 - equal_share) * best + equal_share * (plausible / plausible.sum())


def has_lost_a_feature(residuals: Array, first_residuals: Array, counts: Array) -> bool:
    """Return whether the fit with noise weights is far worse than the first fit without them.

    If the first fit only partly captures a narrow, sharp feature of the value, the rest of it looks
    like local noise. The rows there then get so little weight that the members ignore the feature.
    """
    return bool(counts @ residuals**2 > _LOST_FEATURE_RATIO * (counts @ first_residuals**2))
