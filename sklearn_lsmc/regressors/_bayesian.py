"""A blend of networks, a spline and a polynomial that knows its own error."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.parallel import root_seed, run_tasks
from .._utils.typing import Array, Seed
from .._validation.parameters import check_flag
from ._posterior.base import PosteriorRegressor, check_run_options
from ._posterior.blending import (
    best_weights,
    blend_weights,
    has_lost_a_feature,
    residuals_of,
    with_kinks,
)
from ._posterior.fitting import (
    Fit,
    auto_knots,
    auto_units,
    fit_additive,
    fit_along_index,
    fit_network,
    fit_screened,
    fit_selected,
    plan_networks,
)
from ._posterior.members import Member, NetworkMember
from ._posterior.sample import Sample
from ._posterior.tails import with_uncertain_tails

_N_NETWORKS, _N_STEPS = 4, 40
#: Many rows resolve detail that takes more steps to fit.
_MANY_ROWS, _MORE_STEPS = 20_000, 56
#: A network has this many parameters for each that the data determines, or is small anyway.
_ROOM, _SMALL_NETWORK = 2.5, 200
#: Beyond this many factors the spline has no products of pairs.
_MOST_PAIRED = 40
#: With more factors, the rows cannot place a kink well enough to be worth the time.
_MOST_FACTORS_FOR_KINKS = 6
#: With fewer rows, no polynomial is selected.
_FEWEST_TO_SELECT = 20
#: From this many factors on, with fewer rows per factor than this, the usual spline has about as
#: many terms as there are rows, and the polynomial's search is slow and fits chance patterns.
_MANY_FACTORS, _FEW_ROWS_PER_FACTOR = 30, 16
#: For exact values the index spline then takes their place, if it leaves at most this share of
#: the variance unexplained. Beyond that, its estimated sensitivities follow chance patterns.
_MOST_UNEXPLAINED = 0.05
#: Networks on so few rows have few units and come out much alike, so one of each type will do.
_NETWORKS_FOR_FEW_ROWS = 2


class BayesianLSMCRegressor(PosteriorRegressor):
    """The proxy to try first: a blend of networks, a spline and a polynomial, with an error bar.

    Rows count by the inverse of their noise. The members are weighted by their leave-one-out
    errors. A draw from the posterior comes from one member, chosen by weight, so the error bar
    is wide where they disagree: unlike a bootstrap, it sees most of the proxy's bias.

    Parameters
    ----------
    warm_start : bool, default=False
        Whether a refit continues from the last fit's networks, which takes fewer steps.
    n_jobs : int, default=None
        The number of joblib workers. Each member is fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the networks' starting weights.
    verbose : bool, default=False
        Whether to show a progress bar.
    exact : bool, default=False
        Whether ``y`` is known to have no noise. With 30 or more factors and fewer than 16 rows per
        factor, the blend then has two networks and a spline that concentrates its curvature on
        the factors that matter most. A study sets this itself.

    Attributes
    ----------
    leaderboard_ : DataFrame
        A row a member, the best first: its leave-one-out ``mse`` and its ``weight``. The noise
        in ``y`` is part of every ``mse``, so small differences matter.
    weights_ : ndarray of shape (n_members,)
        The weights of the networks, the spline and any polynomial, in that order. A fifth network,
        if there is one, has kinks where the first has bends.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The range of the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> simulator = PutSimulator()
    >>> proxy = BayesianLSMCRegressor(random_state=0).fit(*simulator.sample(2_000, random_state=0))
    >>> value, error = proxy.predict([[100.0]], return_std=True)
    >>> bool(abs(value - simulator.exact_value([[100.0]])) < 3 * error)
    True
    """

    _saved = ("_errors",)

    def __init__(
        self,
        *,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        exact: bool = False,
    ) -> None:
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.exact = exact

    @property
    def leaderboard_(self) -> pd.DataFrame:
        # Built on demand, so that a pickle does not depend on the version of pandas.
        names = [
            f"network {k + 1}" if isinstance(member, NetworkMember) else member.kind
            for k, member in enumerate(self._members)
        ]
        mse = self._scaling.y_scale**2 * self._errors
        board = pd.DataFrame({"mse": mse, "weight": self.weights_}, names)
        return board.rename_axis("member").sort_values("mse", kind="stable")

    def _check_parameters(self) -> None:
        check_run_options(self)
        check_flag(self.exact, "exact")

    def _fit_members(
        self, sample: Sample, earlier: list[NetworkMember]
    ) -> tuple[list[Member], Array]:
        n_rows, n_factors = len(sample.y), sample.n_factors
        limits.BLENDED_FACTORS.check(n_factors, "The blend", "Use AdaptiveLSMCRegressor.")
        has_few_rows = n_factors >= _MANY_FACTORS and n_rows < _FEW_ROWS_PER_FACTOR * n_factors
        suits_index = has_few_rows and self.exact and sample.y.any()
        if suits_index and (fits := self._fit_to_few_rows(sample, earlier)):
            return self._kept(fits, sample), blend_weights(fits, sample)
        n_units, seed = auto_units(n_rows, n_factors), root_seed(self.random_state)
        n_units = earlier[0].n_units if earlier else n_units
        plans = plan_networks(sample, _N_NETWORKS, n_units, _N_STEPS, earlier, seed)
        spline = partial(
            fit_screened if sample.has_many_factors else fit_additive,
            n_knots=auto_knots(n_rows, n_factors),
            interactions=n_factors <= _MOST_PAIRED,
        )
        pilots = self._run(
            [partial(fit_network, plan=plans[0].shortened()), spline], sample, "Noise"
        )
        first_residuals = best_weights(pilots, sample) @ residuals_of(pilots)
        plain, sample = sample, sample.reweighed(first_residuals)

        n_units = _units_needed(sample, n_units, pilots[0].member.n_determined)
        n_steps = _N_STEPS if n_rows <= _MANY_ROWS else _MORE_STEPS
        plans = plan_networks(sample, _N_NETWORKS, n_units, n_steps, earlier, seed)
        jobs: list[Callable[[Sample], Fit]] = [partial(fit_network, plan=plan) for plan in plans]
        jobs.append(spline)
        if n_factors and n_rows >= _FEWEST_TO_SELECT:
            jobs.append(fit_selected)
        fits = self._run(jobs, sample, "Members")
        weights = blend_weights(fits, sample)
        if has_lost_a_feature(weights @ residuals_of(fits), first_residuals, sample.counts):
            sample, fits = plain, self._run(jobs, plain, "Members, without noise weights")
            weights = blend_weights(fits, sample)
        if 0 < n_factors <= _MOST_FACTORS_FOR_KINKS:
            fits, weights = with_kinks(fits, weights, sample, seed)
        return self._kept(fits, sample), weights

    def _fit_to_few_rows(self, sample: Sample, earlier: list[NetworkMember]) -> list[Fit]:
        """Return networks and an index spline, or nothing if that spline fits poorly."""
        (spline,) = self._run([fit_along_index], sample, "Index")
        if spline.residuals**2 @ sample.counts > _MOST_UNEXPLAINED * (sample.y**2 @ sample.counts):
            return []
        n_units, seed = auto_units(len(sample.y), sample.n_factors), root_seed(self.random_state)
        plans = plan_networks(sample, _NETWORKS_FOR_FEW_ROWS, n_units, _N_STEPS, earlier, seed)
        jobs: list[Callable[[Sample], Fit]] = [partial(fit_network, plan=plan) for plan in plans]
        return [*self._run(jobs, sample, "Members"), spline]

    def _kept(self, fits: list[Fit], sample: Sample) -> list[Member]:
        """Note the members' errors for the leaderboard, and return the members."""
        self._errors = residuals_of(fits) ** 2 @ sample.counts / len(sample.y)
        return [with_uncertain_tails(fit, sample) for fit in fits]

    def _run(self, jobs: list[Callable[[Sample], Fit]], sample: Sample, label: str) -> list[Fit]:
        tasks = [(job,) for job in jobs]
        return list(
            run_tasks(
                _call,
                (sample,),
                tasks,
                len(tasks),
                n_jobs=self.n_jobs,
                verbose=self.verbose,
                label=label,
            )
        )


def _units_needed(sample: Sample, n_units: int, n_determined: float) -> int:
    """Resize the networks if the first one used far less, or more, than it had to spare.

    On many factors and noisy rows, most of a large network is idle and only takes time.
    """
    most = auto_units(len(sample.y), sample.n_factors)
    fewest = min(most, max(_SMALL_NETWORK // (sample.n_factors + 2), 3))
    wanted = int(np.clip(_ROOM * n_determined / (sample.n_factors + 2), fewest, most))
    return n_units if 0.75 * wanted <= n_units <= 1.5 * wanted else wanted


def _call(sample: Sample, job: Callable[[Sample], Fit]) -> Fit:
    return job(sample)
