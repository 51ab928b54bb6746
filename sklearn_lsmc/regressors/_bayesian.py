"""A blend of networks, a spline and a polynomial that also estimates its own error."""

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.parallel import root_seed
from .._utils.typing import Seed
from .._validation.parameters import check_flag, check_integer
from ._posterior.base import PathwiseRegressor, check_verbose
from ._posterior.blending import N_STEPS, blend_of, blend_weights, fit_members, run_jobs
from ._posterior.fitting import MemberFit, auto_units, fit_along_index, plan_networks
from ._posterior.members import NetworkMember
from ._posterior.posterior import Posterior
from ._posterior.sample import Sample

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


class BayesianLSMCRegressor(PathwiseRegressor):
    """The most accurate general-purpose proxy, with an error bar.

    The proxy is a weighted average of several small neural networks, a spline and a polynomial,
    which are called its members. Half of the networks are sparse, and the others dense. The error
    bar is wide where the members disagree, so unlike a bootstrap it includes most of the proxy's
    bias. :doc:`/methods/bayesian` describes the members, and how they and the rows are weighted.

    If :meth:`fit` is given the paths' ``shocks``, two more networks learn from those too.

    Parameters
    ----------
    warm_start : bool, default=False
        Whether a new fit starts from the dense networks of the previous fit, which then need fewer
        steps.
    n_jobs : int, default=None
        The number of joblib workers. Each member is fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the networks' starting weights and their searches.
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
        The sparse networks come first, then any that were fitted to shocks, and then the dense
        ones.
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
            f"network {k + 1}" if member.kind.endswith("network") else member.kind
            for k, member in enumerate(self._members)
        ]
        mse = self._scaling.y_scale**2 * self._errors
        board = pd.DataFrame({"mse": mse, "weight": self.weights_}, names)
        return board.rename_axis("member").sort_values("mse", kind="stable")

    def _check_parameters(self) -> None:
        check_flag(self.warm_start, "warm_start")
        check_verbose(self.verbose)
        check_flag(self.exact, "exact")
        check_flag(self.polynomial, "polynomial")
        check_integer(self.n_networks, "n_networks")

    def _fit_members(self, sample: Sample) -> Posterior:
        n_rows, n_factors = len(sample.y), sample.n_factors
        limits.BLENDED_FACTORS.check(n_factors, "The blend", "Use AdaptiveLSMCRegressor.")
        earlier, seed = self._networks_to_continue(sample.scaling), root_seed(self.random_state)
        has_few_rows = n_factors >= _MANY_FACTORS and n_rows < _FEW_ROWS_PER_FACTOR * n_factors
        suits_index = has_few_rows and self.exact and sample.y.any()
        if suits_index and (fits := self._fit_to_few_rows(sample, earlier, seed)):
            *of_networks, of_spline = blend_weights(fits, sample, least=0.0)
            share = min(1 - of_spline, _MOST_WEIGHT_FOR_FEW_ROWS)
            weights = np.append(share * np.divide(of_networks, sum(of_networks)), 1 - share)
        else:
            members = self.n_networks, self.polynomial, earlier, seed
            fits, sample = fit_members(sample, *members, n_jobs=self.n_jobs, verbose=self.verbose)
            weights = blend_weights(fits, sample)
        self._errors = np.array([sample.noise(fit.residuals) for fit in fits])
        return blend_of(fits, weights, sample)

    def _fit_to_few_rows(
        self, sample: Sample, earlier: list[NetworkMember], seed: np.random.SeedSequence
    ) -> list[MemberFit]:
        """Return networks and an index spline, or an empty list if that spline fits poorly."""
        spline = fit_along_index(sample)
        if spline.residuals**2 @ sample.counts > _MOST_UNEXPLAINED * (sample.y**2 @ sample.counts):
            return []
        n_networks = min(self.n_networks, _NETWORKS_FOR_FEW_ROWS)
        n_units = auto_units(len(sample.y), sample.n_factors)
        plans = plan_networks(sample, n_networks, n_units, N_STEPS, earlier, seed)
        jobs = [plan.fit for plan in plans]
        networks = run_jobs(jobs, sample, "Members", n_jobs=self.n_jobs, verbose=self.verbose)
        return [*networks, spline]
