"""Learning from the shocks and the controls of the paths, before the usual members are fitted.

A path's value is a function of its scenario and its shocks, with no noise at all. A network that is
fitted to both learns the tail of the scenarios from every path that ends there, whichever scenario
it started in. Its mean over the shocks is a member of the blend. The other members are fitted to
the values less the noise that the network explains, and make up for whatever it has missed.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ..._solvers import evidence
from ..._solvers.noise import Weighting
from ..._solvers.sparse_growth import grow, prior_ridges
from ..._solvers.sparse_network import N_SHAPES, SparseNetwork
from ..._utils.parallel import run_tasks, stream
from ..._utils.typing import Array
from ...denoising._crossfit import Denoised, cross_fit
from ...denoising._sample import PathSample
from .fitting import gram_and_moments
from .members import ShockMember
from .sample import Sample, Scaling, standard_order

#: This many networks are fitted to the shocks. Their disagreement is part of the error bar.
_N_NETWORKS = 2
#: A network is slow if its units each use many shocks. More than this many are therefore replaced
#: by their main directions, of which there are at most the second number.
_MOST_SHOCKS, _MOST_DIRECTIONS = 40, 24
#: A first network finds those directions in this many rows, among this many of the shocks.
_PILOT_ROWS, _PILOT_SHOCKS = 2_048, 128
#: If it leaves more than this share of the variance, the network of ``denoise`` searches too.
_MOST_LEFT = 0.01
#: A direction is dropped if it is weaker than this share of the strongest.
_WEAKEST_DIRECTION = 0.003
#: Networks are not used if they leave more than this share of the noise that chance would leave.
_USELESS = 0.7
#: A network is refuted if it is this many standard errors behind. Losing a sound one costs little.
_REFUTED = 1.5
#: The error between the paths is worth this many of them, as measured on random portfolios. A
#: tail's noise is measured in this share of the rows.
_UNSEEN_PATHS, _OUTER_SHARE = 0.7, 0.1
#: If less than this share of the noise is left, the error is mostly lack of fit, which is far from
#: normal. Only 85% of the 95% intervals then held on random portfolios, so they are widened.
_LITTLE_LEFT, _WIDENING = 0.1, 2.0
#: The networks draw their random numbers under this key, apart from the other members.
_KEY = 2

#: A member, its value in each row, and the residuals of its network.
_NetworkFit = tuple[ShockMember, Array, Array]


def sample_from_paths(paths: PathSample, seed: np.random.SeedSequence, **options: Any) -> Sample:
    """Return the denoised rows, with the members that their shocks give."""
    paths = paths.take(np.flatnonzero(paths.weights))
    keys = np.hstack([paths.X, paths.shocks[:, :1]])
    paths = paths.take(standard_order(keys, paths.y, paths.weights))
    scaling = Scaling.of(paths.X, paths.y)
    shocks, denoised = _useful_shocks(paths, scaling, seed, options)
    values = paths.y if denoised is None else denoised.values
    if not shocks.size or not scaling.y_scale:
        return Sample.condensed(paths.X, values, paths.weights, scaling)

    joint, tasks = _joint_sample(paths, shocks, scaling), [(k, seed) for k in range(_N_NETWORKS)]
    fits = run_tasks(_fit_network, (joint,), tasks, len(tasks), label="Shocks", **options)
    members, means, residuals = zip(*_not_refuted(list(fits), joint), strict=True)
    level, left = np.mean(means, axis=0), np.mean(residuals, axis=0)
    noise, left_squares = joint.y - level, joint.counts @ left**2
    size = max(shocks.shape[1], *(len(member.coef) for member in members))
    if left_squares >= _USELESS * _left_by_chance(size, len(paths)) * (joint.counts @ noise**2):
        denoised = denoised or cross_fit(paths, seed, **options)
        return Sample.condensed(paths.X, denoised.values, paths.weights, scaling)

    by_denoising = np.inf if denoised is None else joint.counts @ (values - denoised.level) ** 2
    if scaling.y_scale**2 * left_squares < by_denoising:
        values = scaling.y_center + scaling.y_scale * (level + left)
    return replace(
        Sample.condensed(paths.X, values, paths.weights, scaling),
        from_shocks=members,
        unseen=_unseen_errors(level, noise),
        widening=_WIDENING if left.var() < _LITTLE_LEFT * noise.var() else 1.0,
    )


def _left_by_chance(n_coefficients: int, n_rows: int) -> float:
    """Return the least share of the noise that networks of this size leave by fitting chance.

    Their units are the best of many candidates, so each coefficient removes far more than one row's
    worth. The formula lies just below the shares that were measured with unrelated shocks.
    """
    return max(1 - 2 * n_coefficients / n_rows, 0.0) ** 3


def _unseen_errors(level: Array, noise: Array) -> Array:
    """Return the error in the lower and the upper tail from what happens between the paths.

    The residuals cannot show where a jump lies between two paths, or how a payoff goes on beyond
    the last one. That error is about one path's worth, among those paths that carry the noise.
    """
    squares, n_outer = noise**2, int(_OUTER_SHARE * len(noise)) + 1
    by_level = squares[np.argsort(level)]
    sizes = np.sqrt([by_level[:n_outer].mean(), by_level[-n_outer:].mean()])
    return _UNSEEN_PATHS * sizes * (squares @ squares) / (squares.sum() ** 2 or 1.0)


def _not_refuted(fits: list[_NetworkFit], joint: Sample) -> list[_NetworkFit]:
    """Leave out a network whose mean fits the noisy values clearly worse than the best one's.

    A network can pass through every path and still be wild between them, which its mean includes.
    """
    squares = np.array([joint.counts * (joint.y - means) ** 2 for _, means, _ in fits])
    excess = squares - squares[squares.sum(axis=1).argmin()]
    is_kept = excess.sum(axis=1) <= _REFUTED * np.linalg.norm(excess, axis=1)
    return list(itertools.compress(fits, is_kept))


def _useful_shocks(
    paths: PathSample, scaling: Scaling, seed: np.random.SeedSequence, options: dict[str, Any]
) -> tuple[Array, Denoised | None]:
    """Return the shocks or their main directions, and the result of denoising if it was needed.

    Orthonormal combinations of the shocks are again independent and standard normal, so poor
    directions only leave more noise.
    """
    n_shocks, n_factors = paths.shocks.shape[1], len(scaling.varying)
    is_small = len(paths) <= _PILOT_ROWS and n_shocks <= _PILOT_SHOCKS
    if n_shocks <= _MOST_SHOCKS or is_small or not scaling.y_scale:
        return paths.shocks, cross_fit(paths, seed, **options) if paths.controls.size else None
    some = paths.take(slice(_PILOT_ROWS))
    pilot = _joint_sample(some, some.shocks[:, :_PILOT_SHOCKS], scaling)
    network = _grown(pilot, _N_NETWORKS, seed)
    amounts = np.append(np.abs(network.table[:-1, -N_SHAPES:]).sum(axis=1), 1.0)
    found = amounts[:, None] * network.table[:, n_factors : -N_SHAPES - 1]
    effects = np.pad(found, [(0, 0), (0, n_shocks - found.shape[1])])
    is_enough = np.var(pilot.y - network.values(pilot.inputs)) < _MOST_LEFT * np.var(pilot.y)
    denoised = None if is_enough and not paths.controls.size else cross_fit(paths, seed, **options)
    if not is_enough and denoised and denoised.network:
        effects = denoised.network.shock_effects(paths.scenarios.shape[1])
    _, strengths, axes = np.linalg.svd(effects, full_matrices=False)
    axes = axes[strengths > _WEAKEST_DIRECTION * strengths[0]][:_MOST_DIRECTIONS]
    return paths.shocks @ axes.T, denoised


def _joint_sample(paths: PathSample, shocks: Array, scaling: Scaling) -> Sample:
    """Return the rows with the shocks as further inputs.

    They are not weighted by their noise, because the residuals are only a lack of fit.
    """
    counts, factors = paths.weights / paths.weights.mean(), scaling.inputs(paths.X)
    inputs = np.vstack([factors[:-1], shocks.T, factors[-1]])
    return Sample(paths.X, scaling, inputs, scaling.response(paths.y), counts, Weighting(counts))


def _grown(joint: Sample, index: int, seed: np.random.SeedSequence) -> SparseNetwork:
    data = joint.inputs, joint.y, joint.counts, joint.weighting
    return grow(*data, stream(seed, _KEY, index), from_index=index % 2 == 1)[0]


def _fit_network(joint: Sample, index: int, seed: np.random.SeedSequence) -> _NetworkFit:
    """Return a network's mean with its posterior, that mean in each row, and the residuals."""
    network = _grown(joint, index, seed)
    left, ridges = joint.y - joint.by_row(network.values), prior_ridges(network)[network.is_free]
    precision = evidence.noise_precision(joint.weights @ left**2, len(left), len(ridges))
    root = evidence.posterior_root(gram_and_moments(network.features, joint)[0], precision, ridges)
    member = ShockMember(network.parameters, root, float(len(ridges)), network.is_free)
    of_factors = replace(joint, inputs=joint.scaling.inputs(joint.factors))
    return member, of_factors.by_row(member.values), left
