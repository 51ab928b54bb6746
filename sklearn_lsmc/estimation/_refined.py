"""A proxy's figure, corrected by inner simulation where it counts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._estimate import Estimate, from_sources
from .._parallel import root_seed, stream
from .._simulation.sampling import draw_values
from .._simulation.simulator import Simulator
from .._typing import Array, Data, Sampler, Seed
from .._validation.parameters import check_integer, check_probability
from .._warnings import warn
from ..measures import RiskMeasure, check_measure
from ..regressors import AdaptiveLSMCRegressor
from ._calls import check_simulator, proxy_values
from ._scenario_error import scenario_error

#: The band that is re-ranked starts at this many times the tail, and widens by this factor...
_WIDENING = 3
#: ...while more than this share of the tail comes from its outer half.
_INTRUDERS = 0.01
#: Each round of re-ranking takes this share of the budget; what is left measures the figure.
_ROUND_SHARE, _MOST_ROUNDS = 0.2, 3
_SMALLEST_BAND, _SMALLEST_SET = 200, 20
#: A quantile is decided by the scenarios within this share of its rank.
_WINDOW = 0.25
_SMALLEST_BUDGET = 1_000


class _Residuals(NamedTuple):
    """Simulated minus predicted losses in some scenarios, and the variance of their noise."""

    rows: Array
    values: Array
    noise: float


@dataclass
class _Valuer:
    """Spends inner paths on scenarios, each time with fresh random numbers."""

    simulator: Simulator
    X: Array
    sign: float
    sampler: str
    rng: np.random.Generator
    n_jobs: int | None
    verbose: bool

    def residuals(self, rows: Array, losses: Array, paths: int) -> _Residuals:
        if 2 * len(rows) > paths:
            rows = self.rng.choice(rows, paths // 2, replace=False)
        # Two independent halves show the noise, for Sobol paths as for random ones.
        twice, n_inner = self.X[rows].repeat(2, axis=0), paths // (2 * len(rows))
        blocks = draw_values(
            self.simulator,
            twice,
            n_inner,
            sampler=self.sampler,
            seed=root_seed(self.rng),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        halves = self.sign * np.concatenate([mean for _, (mean, _) in blocks]).reshape(-1, 2)
        noise = float(np.mean(np.diff(halves) ** 2)) / 4
        return _Residuals(rows, halves.mean(axis=1) - losses[rows], noise)


def refined_risk(
    proxy: Any,
    simulator: Simulator,
    scenarios: Data,
    measure: RiskMeasure,
    budget: int,
    *,
    sampler: Sampler = "sobol",
    confidence: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Estimate:
    """Estimate a figure with inner paths spent on the scenarios that decide it.

    The proxy only has to rank the scenarios roughly. Part of the budget corrects it on the worst
    of them and ranks those again; the rest, on fresh paths, measures what error is left in the
    tail or around the quantile. This removes most of the proxy's bias. A bad scenario that the
    proxy ranks as harmless is never looked at.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    simulator : Simulator
        Its ``inner`` values the scenarios.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios.
    measure : RiskMeasure
        The figure.
    budget : int
        The most inner paths in all, at least 1,000.
    sampler : {"sobol", "random"}, default="sobol"
        How the paths within a scenario are drawn.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the paths.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    Estimate
        Its ``sources`` are ``"inner paths"``, ``"ranking"`` (the size of the bias from
        scenarios still out of order) and ``"scenarios"``.

    Examples
    --------
    >>> from sklearn_lsmc import ExpectedShortfall
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> simulator, shortfall = PutSimulator(), ExpectedShortfall(0.99, "lower")
    >>> X = simulator.sample_scenarios(10_000, random_state=0)
    >>> estimate = refined_risk(lambda X: 20 - 0.2 * X[:, 0], simulator, X, shortfall, 200_000)
    >>> abs(estimate.value - shortfall(simulator.exact_value(X))) < 0.01
    True
    """
    check_simulator(simulator, sampler)
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    budget = check_integer(budget, "budget", _SMALLEST_BUDGET)
    X, sign = simulator.as_scenarios(scenarios), measure.sign
    valuer = _Valuer(simulator, X, sign, sampler, stream(root_seed(random_state)), n_jobs, verbose)
    losses = sign * proxy_values(proxy, simulator, X)
    losses, spent = _rerank(valuer, measure, losses, int(_ROUND_SHARE * budget))

    worst_first, n_tail = np.argsort(-losses, kind="stable"), _tail_size(measure, losses)
    if measure.averages_tail:
        deciding = worst_first[: max(n_tail, _SMALLEST_SET)]
    else:
        reach = max(int(_WINDOW * min(n_tail, len(X) - n_tail)), _SMALLEST_SET // 2)
        deciding = worst_first[max(n_tail - reach, 0) : n_tail + reach]
    left = valuer.residuals(deciding, losses, budget - spent)
    losses = losses + left.values.mean()

    def effect(shift: float) -> float:
        """Return how far the figure moves when all losses move this far."""
        up, down = (measure.figure(sign * (losses + step)) for step in (2 * shift, -2 * shift))
        return abs(up - down) / 4

    count = len(left.rows)
    variance = float(left.values.var()) * count / max(count - 1, 1)
    # Errors of variance v in the ranking narrow an exponential tail of mean m by v / (2 m).
    scatter = max(variance - left.noise * (1 + 4 / math.sqrt(count)), 0.0)
    tail = losses[worst_first[: max(n_tail, _SMALLEST_SET)]]
    narrowing = scatter / max(2 * (tail.mean() - tail.min()), math.sqrt(scatter), 1e-300)
    sources = {
        "inner paths": effect(math.sqrt(variance / count)),
        "ranking": effect(narrowing),
        "scenarios": scenario_error(measure, sign * losses, "Use more scenarios."),
    }
    omits = "bad scenarios that the proxy ranks as harmless"
    figure = measure.figure(sign * losses)
    return from_sources(figure, sources, omits, confidence, possible=measure.bounds)


def _cut(measure: RiskMeasure, losses: Array) -> float:
    return measure.sign * measure.tail_start(measure.sign * losses)


def _tail_size(measure: RiskMeasure, losses: Array) -> int:
    return int((losses > _cut(measure, losses)).sum())


def _rerank(valuer: _Valuer, measure: RiskMeasure, losses: Array, paths: int) -> tuple[Array, int]:
    """Correct the worst scenarios' losses; return all losses, and the paths that took."""
    worst_first = np.argsort(-losses, kind="stable")
    size = max(_WIDENING * _tail_size(measure, losses), _SMALLEST_BAND, len(losses) // 100)
    for done in range(1, _MOST_ROUNDS + 1):
        band = worst_first[:size]
        corrected = _correct(valuer.X, losses, band, valuer.residuals(band, losses, paths))
        in_tail = corrected[worst_first] >= _cut(measure, corrected)
        if size >= len(losses) or in_tail[size // 2 :].sum() <= _INTRUDERS * in_tail.sum():
            return corrected, done * paths
        size = _WIDENING * max(size, int(in_tail.sum()))
    warn(
        f"The proxy ranks the scenarios poorly: the tail may reach beyond its worst {len(band):,}, "
        "so the figure may understate risk. Improve the proxy, or raise budget."
    )
    return corrected, _MOST_ROUNDS * paths


def _correct(X: Array, losses: Array, band: Array, seen: _Residuals) -> Array:
    """Add a smooth fit of the residuals, and each one's own as far as it stands above noise."""
    model = AdaptiveLSMCRegressor(criterion="bic", max_terms=60, max_degree=4, variance_model=False)
    model.fit(np.column_stack([X[seen.rows], losses[seen.rows]]), seen.values)
    smooth = model.predict(np.column_stack([X[band], losses[band]]))
    # Beyond the band, the correction at its edge keeps the order.
    correction = np.full(len(losses), smooth[-max(len(band) // 10, 1) :].mean())
    correction[band] = smooth
    own = seen.values - correction[seen.rows]
    if own.var() > seen.noise:
        correction[seen.rows] += (1 - seen.noise / own.var()) * own
    return losses + correction
