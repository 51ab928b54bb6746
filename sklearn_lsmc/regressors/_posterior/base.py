"""The base class of proxies that average several models, each with a Gaussian posterior."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ..._formula import Clip, Fence, Join, Node, linear
from ..._solvers.systematic import systematic_counts
from ..._utils.limits import CELLS
from ..._utils.parallel import root_seed, row_blocks, run_tasks, single_thread, stream
from ..._utils.typing import Array, Data, Seed
from ..._validation.data import as_counts, drop_unweighted, validate_factors, validate_sample
from ..._validation.expansion import DROP_THE_TRANSFORMER, warn_if_expanded
from ..._validation.parameters import check_flag, check_integer
from .._base import ProxyRegressor
from .fitting import BLOCK
from .members import Member, NetworkMember, PolynomialMember, member_from_state
from .sample import Sample, Scaling, merge_copies

T = TypeVar("T")


class PosteriorRegressor(ProxyRegressor):
    """A weighted average of fitted models, which are called its members.

    A subclass defines ``_check_parameters`` and ``_fit_members``.
    """

    _saved: ClassVar[tuple[str, ...]] = ("weights_",)

    weights_: Array
    _scaling: Scaling
    _members: list[Member]

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the proxy, and estimate the noise in the data and the error of the fit.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            The number of paths that were averaged to get each value. Only the ratios between the
            weights matter.

        Returns
        -------
        self
            The fitted regressor.
        """
        self._check_parameters()
        X, y, counts = validate_sample(self, X, y, sample_weight)
        warn_if_expanded(X, DROP_THE_TRANSFORMER)
        X, y, counts = self._arranged(*merge_copies(*drop_unweighted(X, y, as_counts(counts))))
        scaling = Scaling.of(X, y)
        earlier = self._networks_to_continue(scaling)
        with single_thread():
            members, weights = self._fit_members(Sample.of(scaling, X, y, counts), earlier)
        self._scaling, self._members, self.weights_ = scaling, members, weights
        if len(np.unique(y)) < len(y):
            fitted = scaling.response(self.evaluate(X))
            self._scaling = scaling.with_plateaus(fitted, scaling.response(y))
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return self

    def predict(self, X: Data, return_std: bool = False) -> Any:
        """Evaluate the proxy.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        return_std : bool, default=False
            Whether to also return the standard error of each value.

        Returns
        -------
        values : ndarray of shape (n_samples,)
            The value in each scenario.
        std_error : ndarray of shape (n_samples,)
            The standard error of the fitted value, which does not include the noise of ``y``. It is
            only returned if ``return_std=True``.
        """
        check_flag(return_std, "return_std")
        X = validate_factors(self, X, reset=False)
        return (self.evaluate(X), self._std_errors(X)) if return_std else self.evaluate(X)

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw value functions from the posterior, and evaluate them on ``X``.

        Each function is a version of the proxy that is consistent with the fitting data.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The risk factors in their original units, with one row per scenario.
        n_samples : int, default=1
            The number of functions to draw.
        random_state : int, RandomState or Generator, default=None
            Seeds the draws. An integer gives the same functions for any ``X``.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            The values, with one column per function. They do not include the noise of ``y``.
        """
        X, n_samples = validate_factors(self, X, reset=False), check_integer(n_samples, "n_samples")
        CELLS.check(len(X) * n_samples, "The sample", "Lower n_samples, or pass fewer rows.")
        rng = stream(root_seed(random_state))
        n_draws = systematic_counts(self.weights_, n_samples, rng)
        columns = np.split(rng.permutation(n_samples), np.cumsum(n_draws)[:-1])
        steps = [m.draw_steps(count, rng) for count, m in zip(n_draws, self._members, strict=True)]
        draws = np.empty((len(X), n_samples))
        for rows, inputs, values in self._blocks(X):
            block = np.empty((n_samples, inputs.shape[1]))
            for k in np.flatnonzero(n_draws):
                deviations = self._members[k].deviations(steps[k], inputs, values[k])
                block[columns[k]] = values[k] + deviations
            block.clip(self._scaling.floor, self._scaling.cap, out=block)
            draws[rows] = self._scaling.y_center + self._scaling.y_scale * block.T
        return draws

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        blend = np.empty(len(X))
        for rows, _, values in self._blocks(X):
            blend[rows] = self._scaling.y_center + self._scaling.y_scale * (self.weights_ @ values)
        return blend

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the members, in the original units of factors and values."""
        scaling = self._scaling
        origin = np.zeros(inputs.size)
        origin[scaling.varying] = scaling.center
        to_standard = np.eye(inputs.size)[scaling.varying] / scaling.scale[:, None]
        factors = linear(inputs, to_standard, origin=origin)
        parts = [member.to_formula(factors) for member in self._members]
        if self._has_polynomial():
            parts[-1] = Fence(parts[-1], Join(tuple(parts[:-1])))
        floor, cap = (np.full(len(parts), bound) for bound in (scaling.floor, scaling.cap))
        values = Clip(Join(tuple(parts)), floor, cap)
        return linear(values, scaling.y_scale * self.weights_, scaling.y_center)

    def count_coefficients(self) -> int:
        """Return the effective number of coefficients, as a weighted mean over the members."""
        return round(float(self.weights_ @ [member.n_determined for member in self._members]))

    def get_state(self) -> dict[str, Any]:
        """Return the fitted state, under the names that a proxy file uses."""
        members = [member.get_state() for member in self._members]
        return super().get_state() | {"scaling": vars(self._scaling), "members": members}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file."""
        super().set_state(state)
        self._scaling = Scaling(**state["scaling"])
        self._members = [member_from_state(member) for member in state["members"]]

    @abstractmethod
    def _check_parameters(self) -> None:
        """Raise an error if a parameter is invalid."""

    @abstractmethod
    def _fit_members(
        self, sample: Sample, earlier: list[NetworkMember]
    ) -> tuple[list[Member], Array]:
        """Return the members and their weights. A polynomial member must come last."""

    def _arranged(self, X: Array, y: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Return the distinct rows in the order in which they are fitted."""
        return X, y, counts

    def _networks_to_continue(self, scaling: Scaling) -> list[NetworkMember]:
        """Return the previous fit's networks in the new units, if this is a warm start."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "_members"):
            return []
        if not np.array_equal(scaling.varying, self._scaling.varying) or not self._scaling.y_scale:
            return []
        networks = [member for member in self._members if isinstance(member, NetworkMember)]
        return [network.rescaled(self._scaling, scaling) for network in networks]

    def _has_polynomial(self) -> bool:
        return isinstance(self._members[-1], PolynomialMember)

    def _blocks(self, X: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each slice of the rows, with its standardised inputs and each member's values."""
        for rows in row_blocks(len(X), BLOCK):
            inputs = self._scaling.inputs(X[rows])
            values = np.array([member.values(inputs) for member in self._members])
            if self._has_polynomial():
                # A polynomial grows quickly where it has no data, and the other members do not. It
                # is kept within their range, extended on each side by the width of that range.
                low, high = values[:-1].min(axis=0), values[:-1].max(axis=0)
                values[-1] = values[-1].clip(2 * low - high, 2 * high - low)
            yield rows, inputs, values.clip(self._scaling.floor, self._scaling.cap)

    def _std_errors(self, X: Array) -> Array:
        """Return the standard deviation of the draws, both within and between the members."""
        variances = np.empty(len(X))
        for rows, inputs, values in self._blocks(X):
            pairs = zip(self._members, values, strict=True)
            within = np.array([member.variances(inputs, own) for member, own in pairs])
            between = (values - self.weights_ @ values) ** 2
            variances[rows] = self.weights_ @ (within + between)
        return self._scaling.y_scale * np.sqrt(variances)


def check_run_options(estimator: Any) -> None:
    """Check ``warm_start`` and ``verbose``, which all regressors with networks have."""
    check_flag(estimator.warm_start, "warm_start")
    check_verbose(estimator.verbose)


def check_verbose(verbose: Any) -> None:
    """Check ``verbose``, which may be a flag or, as in scikit-learn, a whole number."""
    if not isinstance(verbose, numbers.Integral):
        check_flag(verbose, "verbose")


def run_jobs(
    estimator: Any, jobs: Sequence[Callable[[Sample], T]], sample: Sample, label: str
) -> list[T]:
    """Apply each job to the sample, on the estimator's workers and with its progress bar."""
    options = {"n_jobs": estimator.n_jobs, "verbose": estimator.verbose, "label": label}
    return list(run_tasks(_call, (sample,), [(job,) for job in jobs], len(jobs), **options))


def _call(sample: Sample, job: Callable[[Sample], T]) -> T:
    return job(sample)
