"""Learning from the shocks and the controls of the paths, before the usual members are fitted.

A path's value is a function of its scenario and its shocks, with no noise at all. A network that is
fitted to both learns the tail of the scenarios from every path that ends there, whichever scenario
it started in. Its mean over the shocks is a member of the blend. The other members are fitted to
the values less the noise that the network explains, and make up for whatever it has missed.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._solvers import evidence
from ..._solvers.noise import Weighting
from ..._solvers.sparse_growth import grow, prior_ridges
from ..._utils.parallel import run_tasks, stream
from ..._utils.typing import Array
from ...denoising._crossfit import cross_fit
from ...denoising._sample import PathSample
from .fitting import gram_and_moments
from .members import ShockMember
from .sample import Sample, Scaling, standard_order

#: This many networks are fitted to the shocks. Their disagreement is part of the error bar.
_N_NETWORKS = 2
#: A network takes at most this many shocks, as the time of its search grows with their square.
_MOST_SHOCKS = 128
#: More than that are replaced by this many of their main directions.
_N_DIRECTIONS = 16
#: The networks draw their random numbers under this key, apart from the other members.
_KEY = 2


def sample_from_paths(paths: PathSample, seed: np.random.SeedSequence, **options: Any) -> Sample:
    """Return the denoised rows, with the members that their shocks give."""
    paths = paths.take(np.flatnonzero(paths.weights))
    paths = paths.take(
        standard_order(np.hstack([paths.X, paths.shocks[:, :1]]), paths.y, paths.weights)
    )
    X, shocks, scaling = paths.X, paths.shocks, Scaling.of(paths.X, paths.y)
    values, noise, members = paths.y, np.inf, []
    if paths.controls.size or shocks.shape[1] > _MOST_SHOCKS:
        denoised = cross_fit(paths, seed, **options)
        values, noise = denoised.values, paths.weights @ (denoised.values - denoised.level) ** 2
        if shocks.shape[1] > _MOST_SHOCKS:
            shocks = (
                shocks[:, :0]
                if denoised.network is None
                else shocks @ denoised.network.main_directions(X.shape[1], _N_DIRECTIONS).T
            )
    if shocks.size and scaling.y_scale:
        counts, factors = paths.weights / paths.weights.mean(), scaling.inputs(X)
        inputs = np.vstack([factors[:-1], shocks.T, factors[-1]])
        joint = Sample(X, scaling, inputs, scaling.response(paths.y), counts, Weighting(counts))
        tasks = [(index, seed) for index in range(_N_NETWORKS)]
        fits = run_tasks(_fit_network, (joint,), tasks, len(tasks), label="Shocks", **options)
        members, each_left = map(list, zip(*fits, strict=True))
        left = scaling.y_scale * np.mean(each_left, axis=0)
        if paths.weights @ left**2 < noise:
            means = [replace(joint, inputs=factors).by_row(member.values) for member in members]
            values = scaling.y_center + scaling.y_scale * np.mean(means, axis=0) + left
    return replace(Sample.of(X, values, paths.weights, scaling), from_shocks=tuple(members))


def _fit_network(
    joint: Sample, index: int, seed: np.random.SeedSequence
) -> tuple[ShockMember, Array]:
    """Return a network's mean with its posterior, and what the network leaves unexplained.

    The rows are not weighted by their noise, because the residuals are only a lack of fit.
    """
    data = joint.inputs, joint.y, joint.counts, joint.weighting
    network, _ = grow(*data, stream(seed, _KEY, index), from_index=index % 2 == 1)
    left, ridges = joint.y - joint.by_row(network.values), prior_ridges(network)[network.is_free]
    precision = evidence.noise_precision(joint.weights @ left**2, len(left), len(ridges))
    root = evidence.posterior_root(gram_and_moments(network.features, joint)[0], precision, ridges)
    return ShockMember(network.parameters, root, float(len(ridges)), network.is_free), left
