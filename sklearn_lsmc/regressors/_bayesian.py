"""A blend of networks, a spline and a polynomial that also estimates its own error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.parallel import root_seed
from .._utils.typing import Array, Seed
from .._validation.parameters import check_flag, check_integer
from ._posterior.base import PosteriorRegressor, check_run_options, run_jobs
from ._posterior.blending import (
    best_weights,
    blend_weights,
    has_lost_a_feature,
    residuals_of,
    with_kinks,
)
from ._posterior.fitting import (
    FEWEST_UNITS,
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

#: The most training steps per network, as a compromise between convergence and time.
_N_STEPS = 40
#: Above this many rows, the networks get this many steps instead. A large sample resolves finer
#: detail, and the usual number of steps is too few to converge on it.
_MANY_ROWS, _MORE_STEPS = 20_000, 56
#: A large sample needs only this share of the steps, because its damping falls faster.
_LARGE_SHARE = 0.8
#: The networks get this many parameters for each one that the data determined in the pilot fit. The
#: spare ones leave room for detail that the short pilot fit missed, and more would cost time.
_PARAMETERS_PER_DETERMINED = 2.5
#: A network is not reduced below about this many parameters, as it is then quick to fit anyway.
_SMALL_NETWORK = 200
#: The networks keep their size while it lies between these multiples of the wanted size. A warm
#: start can only continue from networks of the same size, so small changes are not worth making.
_KEPT_SIZE_RANGE = 0.75, 1.5
#: With more factors than this, the full spline has no pairwise products. There are already 780
#: pairs at this limit, and they take most of the spline's time.
_MOST_PAIRED = 40
#: A network with kinks is tried for up to this many factors. With more, the rows cannot locate a
#: kink well enough to be worth the time.
_MOST_FACTORS_FOR_KINKS = 6
#: With fewer rows than this, the blend has no polynomial, as the choice of its terms would be
#: mostly chance.
_FEWEST_TO_SELECT = 20
#: A sample has "few rows" if it has at least this many factors, and fewer rows per factor than
#: this. The usual spline then has about as many terms as there are rows, and the search for the
#: polynomial's terms is slow and fits chance patterns.
_MANY_FACTORS, _FEW_ROWS_PER_FACTOR = 30, 16
#: If the values of such a sample are exact, the index spline replaces those two members, provided
#: that it leaves at most this share of the variance unexplained. In a poorer fit, its estimated
#: sensitivities follow chance patterns.
_MOST_UNEXPLAINED = 0.05
#: Networks that are fitted to so few rows have few units and turn out much alike, so one for each
#: activation function is enough.
_NETWORKS_FOR_FEW_ROWS = 2
#: Together, those networks get at most this weight. They have about a parameter for each row and
#: can pass through the exact values, so their leave-one-out errors often promise far too much.
_MOST_WEIGHT_FOR_FEW_ROWS = 0.3


class BayesianLSMCRegressor(PosteriorRegressor):
    """The most accurate general-purpose proxy, with an error bar.

    The proxy is a weighted average of several small neural networks, a spline and a polynomial,
    which are called its members. The members are weighted according to their leave-one-out errors.
    The fit also estimates how the noise varies between scenarios, and weights each row by the
    inverse of its noise variance.

    Each draw from the posterior comes from one member, chosen with a probability equal to its
    weight. The error bar is therefore wide where the members disagree. Unlike a bootstrap, it
    includes most of the proxy's bias.

    Parameters
    ----------
    warm_start : bool, default=False
        Whether a new fit starts from the networks of the previous fit. It then needs fewer steps.
    n_jobs : int, default=None
        The number of joblib workers. Each member is fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the networks' starting weights.
    verbose : bool, default=False
        Whether to show a progress bar.
    exact : bool, default=False
        Whether ``y`` is known to have no noise. This only matters with 30 or more factors and fewer
        than 16 rows per factor. The blend then has at most two networks, and a spline that
        concentrates its curvature on the most important factors. A :class:`RiskStudy` sets this
        parameter itself.
    n_networks : int, default=4
        The number of networks. More of them give a steadier average and a better measure of their
        disagreement, but they take most of the time of the fit.
    polynomial : bool, default=True
        Whether the blend has a polynomial. With many factors, the search for its terms is slow.

    Attributes
    ----------
    leaderboard_ : DataFrame
        One row per member, from best to worst, with its leave-one-out mean squared error (``mse``)
        and its ``weight``. Every ``mse`` includes the noise in ``y``, so even small differences
        matter.
    weights_ : ndarray of shape (n_members,)
        The weights of the networks, the spline and the polynomial (if there is one), in that order.
        There may be one more network, which is a version of the first with sharp kinks in place of
        its smooth bends.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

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
        n_networks: int = 4,
        polynomial: bool = True,
    ) -> None:
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.exact = exact
        self.n_networks = n_networks
        self.polynomial = polynomial

    @property
    def leaderboard_(self) -> pd.DataFrame:
        # This is built on demand, so that a pickle does not depend on the version of pandas.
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
        check_flag(self.polynomial, "polynomial")
        check_integer(self.n_networks, "n_networks")

    def _fit_members(
        self, sample: Sample, earlier: list[NetworkMember]
    ) -> tuple[list[Member], Array]:
        n_rows, n_factors = len(sample.y), sample.n_factors
        limits.BLENDED_FACTORS.check(n_factors, "The blend", "Use AdaptiveLSMCRegressor.")
        has_few_rows = n_factors >= _MANY_FACTORS and n_rows < _FEW_ROWS_PER_FACTOR * n_factors
        suits_index = has_few_rows and self.exact and sample.y.any()
        if suits_index and (fits := self._fit_to_few_rows(sample, earlier)):
            *of_networks, of_spline = blend_weights(fits, sample)
            share = min(1 - of_spline, _MOST_WEIGHT_FOR_FEW_ROWS)
            weights = np.append(share * np.divide(of_networks, sum(of_networks)), 1 - share)
            return self._finish_members(fits, sample), weights
        n_units, seed = auto_units(n_rows, n_factors), root_seed(self.random_state)
        n_units = earlier[0].n_units if earlier else n_units
        plans = plan_networks(sample, self.n_networks, n_units, _N_STEPS, earlier, seed)
        spline = partial(
            fit_screened if sample.has_many_factors else fit_additive,
            n_knots=auto_knots(n_rows, n_factors),
            interactions=n_factors <= _MOST_PAIRED,
        )
        jobs: list[Callable[[Sample], Fit]] = [partial(fit_network, plan=plans[0].shortened())]
        if not (earlier and sample.is_large):  # A trained network shows the noise well enough.
            jobs.append(spline)
        pilots = run_jobs(self, jobs, sample, "Noise")
        first_residuals = best_weights(pilots, sample) @ residuals_of(pilots)
        plain, sample = sample, sample.reweighed(first_residuals)

        n_units = _units_needed(sample, n_units, pilots[0].member.n_determined)
        n_steps = _N_STEPS if n_rows <= _MANY_ROWS else _MORE_STEPS
        n_steps = round(n_steps * (_LARGE_SHARE if sample.is_large else 1))
        plans = plan_networks(sample, self.n_networks, n_units, n_steps, earlier, seed)
        pilot = cast(NetworkMember, pilots[0].member)
        if sample.is_large and pilot.n_units == n_units:
            plans[0] = replace(plans[0], start=pilot)
        jobs = [*(partial(fit_network, plan=plan) for plan in plans), spline]
        if self.polynomial and n_factors and n_rows >= _FEWEST_TO_SELECT:
            jobs.append(partial(fit_selected, noise=first_residuals.std()))
        fits = run_jobs(self, jobs, sample, "Members")
        weights = blend_weights(fits, sample)
        if has_lost_a_feature(weights @ residuals_of(fits), first_residuals, sample.counts):
            sample, fits = plain, run_jobs(self, jobs, plain, "Members, without noise weights")
            weights = blend_weights(fits, sample)
        if 0 < n_factors <= _MOST_FACTORS_FOR_KINKS:
            fits, weights = with_kinks(fits, weights, sample, seed)
        return self._finish_members(fits, sample), weights

    def _fit_to_few_rows(self, sample: Sample, earlier: list[NetworkMember]) -> list[Fit]:
        """Return networks and an index spline, or an empty list if that spline fits poorly."""
        (spline,) = run_jobs(self, [fit_along_index], sample, "Index")
        if spline.residuals**2 @ sample.counts > _MOST_UNEXPLAINED * (sample.y**2 @ sample.counts):
            return []
        n_units, seed = auto_units(len(sample.y), sample.n_factors), root_seed(self.random_state)
        n_networks = min(self.n_networks, _NETWORKS_FOR_FEW_ROWS)
        plans = plan_networks(sample, n_networks, n_units, _N_STEPS, earlier, seed)
        jobs: list[Callable[[Sample], Fit]] = [partial(fit_network, plan=plan) for plan in plans]
        return [*run_jobs(self, jobs, sample, "Members"), spline]

    def _finish_members(self, fits: list[Fit], sample: Sample) -> list[Member]:
        """Record the errors for the leaderboard, and return the members with uncertain tails."""
        self._errors = residuals_of(fits) ** 2 @ sample.counts / len(sample.y)
        return [with_uncertain_tails(fit.member, fit.precision, sample) for fit in fits]


def _units_needed(sample: Sample, n_units: int, n_determined: float) -> int:
    """Return the number of hidden units, changed if the pilot fit needed far fewer or far more.

    With many factors and noisy rows, most of a large network is unused and only costs time.
    """
    most = auto_units(len(sample.y), sample.n_factors)
    fewest = min(most, max(_SMALL_NETWORK // (sample.n_factors + 2), FEWEST_UNITS))
    wanted = int(
        np.clip(_PARAMETERS_PER_DETERMINED * n_determined / (sample.n_factors + 2), fewest, most)
    )
    low, high = _KEPT_SIZE_RANGE
    return n_units if low * wanted <= n_units <= high * wanted else wanted
