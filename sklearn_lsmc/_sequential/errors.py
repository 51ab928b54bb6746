"""The errors of a study's values, of which the proxy's own posterior is only one part.

The true value in a scenario is taken to be the sum of three independent terms:

- a draw from the proxy's posterior, stretched where no round has tested the proxy;
- the scenario's own misfit, about which only its own runs say anything;
- a shift that is common to all scenarios, from noise that the runs share.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._formula.program import identity_of
from .._uncertainty.expressions import Predicted, std_errors
from .._uncertainty.figures import FEW_DRAWS, NEAR_MARGIN
from .._uncertainty.sources import Source
from .._utils.parallel import integer_seed, root_seed, stream
from .._utils.rows import root_mean_square, row_keys
from .._utils.typing import Array, Data
from .._validation.frames import as_table
from ..measures import ThresholdMeasure
from ..regressors._rolled import RolledProxy
from .earlier import Origin
from .ledger import Ledger
from .regression import FEWEST_FOR_SCATTER
from .tables import Pooled

#: This many draws estimate a standard error to within about 6%. Every round needs them.
_N_DRAWS = 120
#: A proxy tends to understate its error by this factor wherever no round has tested it.
UNTESTED_WIDENING = 1.3
#: A scenario counts as tested if its standard error is no larger than that of this share of the
#: paths, and as untested from this multiple of that error on.
_TESTED_SHARE, _UNTESTED_RATIO = 0.6, 2.0
#: The variance of the misfit is reduced by this many of its standard errors, so that noise alone
#: rarely leads to a correction.
_MISFIT_MARGIN = 2
#: Each scenario's misfit is one of this many sets of draws, chosen by its factors. It is then the
#: same in any set of scenarios, and few scenarios near a figure share one.
_MISFIT_DRAWS = 4_096


@dataclass(frozen=True, eq=False)
class Misfit:
    """An independent error in each scenario, with the standard deviation ``deviation``.

    The valued scenarios have the sorted ``keys``. ``credibility`` is the weight that the mean of
    each one's runs, ``valued``, gets against the proxy's value.
    """

    keys: Array
    valued: Array
    credibility: Array
    deviation: float

    @classmethod
    def of(cls, ledger: Ledger, source: Source, values: Array) -> Self | None:
        """Weigh the runs against the proxy, whose predictions in the scenarios are ``values``.

        Return None if the proxy's own errors explain the residuals.
        """
        pooled, measure = Pooled.of(ledger.runs.told()), ledger.measure
        if not len(pooled):
            return None
        X = ledger.at(pooled.scenario)
        predicted = Predicted.of(source, ledger.named(X))
        misses, errors = pooled.value - predicted.value, std_errors(predicted, FEW_DRAWS)
        beyond = measure.sign * (predicted.value - measure.tail_start(values, ledger.weights))
        near = beyond + NEAR_MARGIN * errors >= 0
        if ledger.is_of_line or ledger.firm.functions or ledger.runs.is_cover.any():
            near[:] = True  # The study's own tail is not all that counts.
        if ledger.is_exact:  # The residuals then measure the misfit in the other scenarios.
            variance, credibility = np.sum(misses[near] ** 2) / max(near.sum(), 1), np.ones(len(X))
        else:
            variance, of_path = _split_residuals(pooled.take(near), misses[near], errors[near])
            if not variance:
                return None
            credibility = near * variance / (variance + of_path / pooled.paths)
        order = np.argsort(keys := row_keys(X))
        return cls(keys[order], pooled.value[order], credibility[order], math.sqrt(variance))

    def corrected(self, X: Data, values: Array, rng: np.random.Generator | None = None) -> Array:
        """Correct the proxy's values or, given ``rng``, correct its draws and add what remains."""
        keys = row_keys(np.asarray(X, float))
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        credibility = self.credibility[places] * (self.keys[places] == keys)
        values = (1 - credibility) * values + credibility * self.valued[places]
        if rng is not None:
            normals = rng.standard_normal((len(values), _MISFIT_DRAWS))[:, keys % _MISFIT_DRAWS]
            values += self.deviation * np.sqrt(1 - credibility) * normals
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class StudySource(Source):
    """A study's proxy, with all three terms of its error."""

    n_draws: int = _N_DRAWS
    omits: str = "losses in regions that no valuation reached"
    remedy: str = (
        "To get runs there, pass the stress or the measure to cover() and extend the study. For "
        "other scenarios, roll the study forward to them."
    )
    names: list[str] | None = None
    #: The largest standard error among the scenarios that count as tested.
    tested_error: float = math.inf
    misfit: Misfit | None = None
    shared_error: float = 0.0
    #: An amount to add to the values of the real-world scenarios, which the origin may supply.
    offset: float = 0.0
    #: A widening that the study's own rounds cannot test, and so cannot lower.
    least_widening: float = 1.0

    def tested_by(self, X: Array, paths: Array, rounds: Array) -> Self:
        """Return the source with its ``tested_error``, if any of these runs aimed at the figure."""
        if not (rounds > 1).any():
            return self
        errors = std_errors(Predicted.of(self, as_table(X, self.names)), FEW_DRAWS)
        tested = np.quantile(errors, _TESTED_SHARE, weights=paths, method="inverted_cdf")
        return replace(self, tested_error=float(tested) or math.inf)

    def values(self, X: Data) -> Array:
        """Return the proxy's values, corrected by each scenario's own runs."""
        return self.corrected(X, super().values(X))

    def corrected(self, X: Data, predicted: Array) -> Array:
        """Correct the proxy's predictions by each scenario's own runs."""
        return predicted if self.misfit is None else self.misfit.corrected(X, predicted)

    def draws(self, X: Data, values: Array, n_draws: int, seed: int) -> Array:
        """Return draws of the sum of the three terms."""
        draws = super().draws(X, values, n_draws, seed)
        rng = stream(root_seed(seed), self.column, 1)
        if self.tested_error < math.inf:
            moves = draws - (values if self.misfit is None else super().values(X))
            ratios = root_mean_square(moves) / self.tested_error
            stretch = np.interp(ratios, (1, _UNTESTED_RATIO), (0, UNTESTED_WIDENING - 1))
            draws = draws + moves * stretch
        shifts = self.shared_error * rng.standard_normal((n_draws, 1))
        draws = draws if self.misfit is None else self.misfit.corrected(X, draws, rng)
        return draws + shifts - shifts.mean()


def source_of(ledger: Ledger, proxy: Any, predicted: Array, seed: int) -> StudySource:
    """Return the draws of a ledger's proxy, given its predictions in the real-world scenarios."""
    plain = StudySource(proxy=proxy, seed=seed, fit=identity_of(proxy), names=ledger.names)
    if ledger.is_of_table and not len(ledger.runs):
        return replace(plain, remedy="Report this figure as an extrapolation, or leave it out.")
    misfit = Misfit.of(ledger, plain, predicted)
    if ledger.earlier and proxy.inherits_error:
        inherited = inherited_source(ledger, ledger.earlier.origin, proxy)
        return replace(inherited, fit=plain.fit, misfit=misfit)
    runs = ledger.runs.fitted()
    source = plain.tested_by(ledger.factors(runs), runs.effective_paths, runs.round)
    return replace(source, misfit=misfit, shared_error=ledger.runs.told().shared_error)


def inherited_source(ledger: Ledger, origin: Origin, proxy: RolledProxy) -> StudySource:
    """Return the draws of a proxy that inherits the errors of the last full study."""
    seed = integer_seed(origin.entropy)
    source = StudySource(proxy=proxy, seed=seed, fit=origin.entropy, names=ledger.names)
    return replace(
        source.tested_by(origin.runs.X, origin.runs.n_inner, origin.runs.round),
        shared_error=proxy.slope * origin.shared_error,
        offset=0.0 if isinstance(ledger.measure, ThresholdMeasure) else proxy.slope * origin.offset,
        least_widening=origin.widening,  # Repeats cannot test the error of the old proxy.
    )


def _split_residuals(pooled: Pooled, misses: Array, errors: Array) -> tuple[float, float]:
    """Return the variance of the scenarios' misfit, and the variance of one path.

    The first is the part of the residuals' variance that is clearly explained neither by noise nor
    by the proxy's standard error.
    """
    known = ~np.isnan(pooled.path_variance)
    if known.sum() < FEWEST_FOR_SCATTER:
        return 0.0, 0.0
    paths, path_variances = pooled.paths[known], pooled.path_variance[known]
    excess = (misses**2 - errors**2)[known] - path_variances / paths
    shares = paths / paths.sum()
    mean = shares @ excess
    std_error = np.linalg.norm(shares * (excess - mean))
    return max(float(mean - _MISFIT_MARGIN * std_error), 0.0), float(shares @ path_variances)
