"""An ensemble of small neural networks that also estimates its own error."""

from typing import Literal

import numpy as np

from .._utils.parallel import root_seed
from .._utils.typing import Seed
from .._validation.parameters import check_flag, check_integer, is_keyword
from ._posterior.base import PosteriorRegressor, check_verbose
from ._posterior.blending import blend_of, run_jobs
from ._posterior.fitting import auto_units, fit_pilot, plan_networks
from ._posterior.posterior import Posterior
from ._posterior.sample import Sample


class NeuralLSMCRegressor(PosteriorRegressor):
    """A proxy with an error bar, for portfolios whose risk factors interact smoothly.

    The proxy is the mean of a few small neural networks, each with one hidden layer and a linear
    skip connection. Outside the fitted range, it grows at most linearly. :doc:`/methods/bayesian`
    describes these dense networks, and how the rows are weighted by their noise.

    Parameters
    ----------
    n_units : int or "auto", default="auto"
        The number of hidden units in each network. ``"auto"`` chooses between 14 and 32 according
        to the number of factors, and lowers that if there are few rows or more than 14 factors.
    n_networks : int, default=4
        The number of networks. Their disagreement is part of the error bar.
    max_iter : int, default=40
        The maximum number of Levenberg-Marquardt steps per network. A warm start takes half as
        many.
    warm_start : bool, default=False
        Whether a new fit starts from the networks of the previous fit. It then needs fewer steps.
    n_jobs : int, default=None
        The number of joblib workers. Each network is fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the networks' starting weights.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    n_units_ : int
        The number of hidden units in each network.
    n_iter_ : int
        The largest number of steps that any network was allowed to take.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2_000, 2))
    >>> y = X.max(axis=1) + rng.normal(0, 0.3, 2_000)
    >>> proxy = NeuralLSMCRegressor(random_state=0).fit(X, y)
    >>> value, error = proxy.predict([[1.0, -1.0]], return_std=True)
    >>> bool(abs(value[0] - 1) < 3 * error[0] < 0.2)
    True
    """

    _saved = ("n_units_", "n_iter_")

    def __init__(
        self,
        n_units: int | Literal["auto"] = "auto",
        *,
        n_networks: int = 4,
        max_iter: int = 40,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.n_units = n_units
        self.n_networks = n_networks
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        if not is_keyword(self.n_units, "n_units", "auto"):
            check_integer(self.n_units, "n_units")
        check_integer(self.n_networks, "n_networks")
        check_integer(self.max_iter, "max_iter")
        check_flag(self.warm_start, "warm_start")
        check_verbose(self.verbose)

    def _fit_members(self, sample: Sample) -> Posterior:
        n_units = self.n_units
        if n_units == "auto":
            n_units = auto_units(len(sample.y), sample.n_factors)
        earlier, seed = self._networks_to_continue(sample.scaling), root_seed(self.random_state)
        plans = plan_networks(sample, self.n_networks, n_units, self.max_iter, earlier, seed)
        _, sample = fit_pilot(sample, seed)
        jobs = [plan.fit for plan in plans]
        fits = run_jobs(jobs, sample, "Networks", n_jobs=self.n_jobs, verbose=self.verbose)
        self.n_units_, self.n_iter_ = n_units, max(plan.n_steps for plan in plans)
        return blend_of(fits, np.full(len(fits), 1 / len(fits)), sample)
