"""Importance sampling of a proxy's tail (after Ha, 2018)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._estimate import Estimate, from_sources
from .._simulation.model import checked_outer
from .._simulation.shocks import paths_at_once
from .._simulation.simulator import Simulator
from .._uncertainty.sampling import warn_if_few
from .._utils import limits
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.typing import Array, Sampler, Seed
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.parameters import check_integer, check_probability
from ..basis._sobol import cell_centres, next_cells, sobol_engine, warn_if_unbalanced
from ..measures import RiskMeasure, ThresholdMeasure, check_measure
from ._calls import as_proxy_input, check_simulator, proxy_values
from ._proposal import Proposal, fit_proposal

#: The standard error comes from the spread of this many independent batches, or Sobol scrambles.
#: More batches would measure it better, but leave fewer points in each.
_BATCHES = 32
#: Each batch computes the figure by itself, so it needs at least a few points.
_FEWEST_PER_BATCH = 8
#: A pilot run has this many points, or this many per shock if that is more, because a covariance
#: matrix is fitted to its tail.
_PILOT, _PILOT_PER_SHOCK = 4_096, 256
#: Each cross-entropy level keeps the worst tenth of the points, so this many levels reach a
#: probability of about 1e-14.
_ELITE, _MOST_LEVELS = 0.1, 14
#: Fewer points than this are too few to fit a proposal, so ties at the level are then included.
_FEWEST_ELITE = 20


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

    Pilot runs of a few thousand points locate the tail by the cross-entropy method. A mixture of up
    to four shifted Gaussians is fitted to the outer shocks there, so the tail may consist of
    several separate regions. Sampling from that mixture removes nearly all of the scenario noise.
    **The proxy's own error remains**, and is usually far larger: see :func:`bootstrap_risk`.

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
    n_samples = check_integer(n_samples, "n_samples", _FEWEST_PER_BATCH * _BATCHES)
    limits.CELLS.check(2 * n_samples, "The sample", "Lower n_samples.")
    if sampler == "sobol":
        warn_if_unbalanced(n_samples, "n_samples")
    seed = root_seed(random_state)
    proposal = _cross_entropy_proposal(proxy, simulator, measure, stream(seed, 0))

    values, weights = np.empty((2, n_samples))
    figures, edges = [], np.arange(_BATCHES + 1) * n_samples // _BATCHES
    first_batch = []
    for batch in range(_BATCHES):
        start = done = edges[batch]
        size, rng = int(edges[batch + 1] - start), stream(seed, 1, batch)
        for u in _uniforms(size, simulator.n_outer_shocks, sampler, rng):
            z = proposal.draw(u)
            rows = slice(done, done + len(u))
            done += len(u)
            weights[rows] = proposal.weights(z)
            X = checked_outer(simulator, z)
            values[rows] = proxy_values(proxy, simulator, X)
            if batch == 0:
                first_batch.append(X)
        figures.append(measure.figure(values[start:done], weights[start:done], size))

    is_in_tail = _in_tail(measure, values, measure.tail_start(values, weights, n_samples))
    first_scenarios = as_proxy_input(proxy, simulator, np.vstack(first_batch))
    warn_if_tail_is_extrapolated(
        proxy, first_scenarios, is_in_tail[: edges[1]], weights[: edges[1]]
    )
    in_tail = weights[is_in_tail]
    effective = float(in_tail.sum() ** 2 / max(in_tail @ in_tail, 1e-300))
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


def _uniforms(n: int, n_shocks: int, sampler: str, rng: np.random.Generator) -> Iterator[Array]:
    engine = sobol_engine(n_shocks, rng) if sampler == "sobol" else None
    for rows in row_blocks(n, paths_at_once(n_shocks)):
        size = rows.stop - rows.start
        yield (
            rng.random((size, n_shocks))
            if engine is None
            else cell_centres(next_cells(engine, size))
        )


def _in_tail(measure: RiskMeasure, values: Array, start: float) -> Array:
    """Return which values are in the tail, counting those that are tied with a quantile."""
    distance = measure.sign * (values - start)
    return distance > 0 if isinstance(measure, ThresholdMeasure) else distance >= 0


def _cross_entropy_proposal(
    proxy: Any, simulator: Simulator, measure: RiskMeasure, rng: np.random.Generator
) -> Proposal:
    """Fit the proposal to ever more extreme levels, until its pilot run reaches the tail."""
    n_shocks = simulator.n_outer_shocks
    size = max(_PILOT, _PILOT_PER_SHOCK * n_shocks)
    limits.CELLS.check(4 * size * n_shocks, "The pilot run", "Use fewer outer shocks.")
    proposal = Proposal.nominal(n_shocks)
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
        proposal = fit_proposal(z[tail], weights[tail], payoff)
        if cut <= elite:
            break
    return proposal
