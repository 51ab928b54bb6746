"""Fitting the members of a blend, and weighting them by their leave-one-out errors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._solvers.evidence import TINY_SQUARES
from ..._solvers.stacking import convex_weights
from ..._utils import limits
from ..._utils.parallel import run_tasks
from ..._utils.typing import Array
from . import fitting
from .fitting import FEWEST_UNITS, MemberFit, auto_knots, auto_units, plan_networks
from .members import NetworkMember
from .posterior import Posterior
from .sample import Sample
from .tails import with_large_residuals, with_uncertain_tails, with_unseen_paths

#: The most training steps per network, as a compromise between convergence and time.
N_STEPS = 40
#: Above this many rows, the networks get this many steps instead. A large sample resolves finer
#: detail, and the usual number of steps is too few to converge on it.
_MANY_ROWS, _MORE_STEPS = 20_000, 56
#: A large sample needs only this share of the steps, because its damping falls faster.
_LARGE_SHARE = 0.8
#: The networks get this many parameters for each one that the data determined in the pilot fit. The
#: spare ones leave room for detail that the sparse pilot missed, and more would cost time.
_PARAMETERS_PER_DETERMINED = 2.5
#: A network is not reduced below about this many parameters, as it is then quick to fit anyway.
_SMALL_NETWORK = 200
#: The networks keep their size while it lies between these multiples of the wanted size. A warm
#: start can only continue from networks of the same size, so small changes are not worth making.
_KEPT_SIZE_RANGE = 0.75, 1.5
#: With fewer rows than this, the blend has no polynomial, as the choice of its terms would be
#: mostly chance.
_FEWEST_TO_SELECT = 20
#: The reference of a joint fit has this many networks. A fourth would add little but time.
_REFERENCE_NETWORKS = 3
#: Noise below this share of the values' variance is little. If the shocks leave no more, fewer
#: members are needed to make up for what their networks miss.
_LITTLE_NOISE = 0.05
#: The weights are moved this share of the way towards equal weights, because members that fit most
#: of the data equally well may still differ in the tail.
_EQUAL_SHARE = 0.2
#: In those equal weights, a member counts half if its sum of squares exceeds the best member's by
#: this many noise variances. A member that is further behind than that is clearly poor.
_PLAUSIBLE_EXCESS = 30
#: A smaller weight than this becomes zero. The rare draws from so poor a member would otherwise
#: make the error bar erratic.
_LEAST_WEIGHT = 0.01
#: The variance that sets the tie-breaking ridge of ``convex_weights``. It is well below the
#: response's variance of one, so that members which fit almost exactly are still told apart.
_TIE_VARIANCE = 1e-3


def _residuals_of(fits: list[MemberFit]) -> Array:
    """Return the leave-one-out residuals, with one row per member."""
    return np.array([fit.residuals for fit in fits])


def _error_products(fits: list[MemberFit], sample: Sample) -> Array:
    """Return M such that ``w @ M @ w`` estimates the out-of-sample error of convex weights w."""
    residuals, n_rows = _residuals_of(fits), len(sample.y)
    products = (residuals * sample.weights) @ residuals.T / n_rows
    optimism = np.array([fit.optimism for fit in fits]) * products.diagonal().min() / n_rows
    return products + (optimism[:, None] + optimism) / 2


def blend_weights(fits: list[MemberFit], sample: Sample, least: float = _LEAST_WEIGHT) -> Array:
    """Return the weights with the least estimated error, moved partly towards equal weights."""
    products, n_rows = _error_products(fits, sample), len(sample.y)
    errors = products.diagonal() + TINY_SQUARES
    plausible = 1 / (1 + n_rows * (errors / errors.min() - 1) / _PLAUSIBLE_EXCESS)
    best = convex_weights(products, n_rows, _TIE_VARIANCE)
    weights = (1 - _EQUAL_SHARE) * best + _EQUAL_SHARE * (plausible / plausible.sum())
    weights[weights < min(least, weights.max())] = 0.0
    return weights / weights.sum()


def blend_of(fits: list[MemberFit], weights: Array, sample: Sample) -> Posterior:
    """Return the average of the members, each with its full error bar.

    On many noisy rows, each member follows the noise in its own way, so their average cancels part
    of their errors, and the residuals show how far a tail may be off. On few or precise rows, the
    members tend to miss the same detail, and the error bar takes credit for neither.
    """
    noise = sample.noise(weights @ _residuals_of(fits))
    is_ample = sample.rows_per_row * len(sample.y) > _MANY_ROWS and noise > _LITTLE_NOISE
    members = []
    for member, residuals, precision, _ in fits:
        member = with_uncertain_tails(member, precision, sample, is_ample)
        member = with_large_residuals(member, residuals**2, precision, sample)
        members.append(with_unseen_paths(member, sample))
    squares = float(weights @ weights)
    share = squares / max(1 - squares, squares) if is_ample else 1.0
    return Posterior(sample.scaling, members, weights, share**0.5)


def fit_reference(
    sample: Sample, seed: np.random.SeedSequence, **options: Any
) -> tuple[Posterior, Array]:
    """Return the small blend that guides a joint fit, and its leave-one-out residuals."""
    fits, sample = fit_members(sample, _REFERENCE_NETWORKS, False, [], seed, **options)
    weights = blend_weights(fits, sample)
    used = [fit for fit, weight in zip(fits, weights, strict=True) if weight]
    return blend_of(used, weights[weights > 0], sample), weights @ _residuals_of(fits)


def fit_members(
    sample: Sample,
    n_networks: int,
    polynomial: bool,
    earlier: list[NetworkMember],
    seed: np.random.SeedSequence,
    **options: Any,
) -> tuple[list[MemberFit], Sample]:
    """Fit the networks, the spline and the polynomial, and return them with the weighted sample.

    Half of the networks are sparse, including the first, which also measures the noise. The
    ``options`` are those of ``run_jobs``.
    """
    n_rows, n_factors = len(sample.y), sample.n_factors
    pilot, sample = fitting.fit_pilot(sample, seed)
    # With very many factors, only a sparse network stays within the limit on coefficients.
    is_wide = n_factors > limits.BLENDED_FACTORS.most
    n_dense = 0 if is_wide else n_networks // 2
    jobs: list[Callable[[Sample], MemberFit]] = [
        partial(fitting.fit_sparse, index=k, seed=seed) for k in range(1, n_networks - n_dense)
    ]
    if sample.from_shocks and pilot.residuals.var() < _LITTLE_NOISE:
        jobs, n_dense, polynomial = [], 0, False
    jobs += [partial(fitting.shock_fit, member=member) for member in sample.from_shocks]
    n_units = earlier[0].n_units if earlier else auto_units(n_rows, n_factors)
    n_units = _units_needed(sample, n_units, pilot.member.n_determined)
    n_steps = N_STEPS if n_rows <= _MANY_ROWS else _MORE_STEPS
    n_steps = round(n_steps * (_LARGE_SHARE if sample.is_large else 1))
    plans = plan_networks(sample, n_dense, n_units, n_steps, earlier, seed) if n_dense else []
    jobs += [plan.fit for plan in plans]
    if not sample.has_many_factors:
        jobs.append(partial(fitting.fit_additive, n_knots=auto_knots(n_rows, n_factors)))
    elif not is_wide:
        jobs.append(fitting.fit_along_index)
    if polynomial and n_factors and n_rows >= _FEWEST_TO_SELECT:
        jobs.append(fitting.fit_selected)
    return [pilot, *run_jobs(jobs, sample, "Members", **options)], sample


def run_jobs(
    jobs: Sequence[Callable[[Sample], Any]], sample: Sample, label: str, **options: Any
) -> list[Any]:
    """Apply each job to the sample. The options are ``n_jobs`` and ``verbose``."""
    options = {"n_jobs": None, "verbose": False, "label": label} | options
    return list(run_tasks(_call, (sample,), [(job,) for job in jobs], len(jobs), **options))


def _call(sample: Sample, job: Callable[[Sample], Any]) -> Any:
    return job(sample)


def _units_needed(sample: Sample, n_units: int, n_determined: float) -> int:
    """Return the number of hidden units, changed if the pilot fit needed far fewer or far more.

    With many factors and noisy rows, most of a large network is unused and only costs time.
    """
    most, per_unit = auto_units(len(sample.y), sample.n_factors), sample.n_factors + 2
    fewest = min(most, max(_SMALL_NETWORK // per_unit, FEWEST_UNITS))
    wanted = int(np.clip(_PARAMETERS_PER_DETERMINED * n_determined / per_unit, fewest, most))
    low, high = _KEPT_SIZE_RANGE
    return n_units if low * wanted <= n_units <= high * wanted else wanted
