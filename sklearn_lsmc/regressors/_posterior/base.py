"""The base classes of proxies that estimate their own error."""

import numbers
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from ..._formula import Node
from ..._utils.limits import CELLS
from ..._utils.parallel import root_seed, single_thread, stream
from ..._utils.typing import Array, Data, Seed
from ..._utils.warnings import inner_step
from ..._validation.data import (
    as_counts,
    as_fitted,
    drop_unweighted,
    validate_factors,
    warn_if_misaligned,
)
from ..._validation.expansion import DROP_THE_TRANSFORMER, warn_if_expanded
from ..._validation.learners import output_draws
from ..._validation.parameters import check_flag, check_integer
from ...denoising._denoise import checked_paths
from .._base import ProxyRegressor
from .members import Member, NetworkMember
from .posterior import Posterior
from .sample import Sample, Scaling
from .shocks import sample_from_paths


def _has_error_bar(regressor: "ErrorBarRegressor") -> bool:
    return regressor._why_no_error_bar() is None  # noqa: SLF001


class ErrorBarRegressor(ProxyRegressor):
    """A proxy that can give the standard errors of its values, and draw whole functions."""

    #: A proxy of a restricted form takes its error from this more flexible fit of the same rows.
    _reference: Posterior | None = None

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
        values : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The value in each scenario.
        std_error : ndarray of the same shape
            The standard error of the fitted value, which does not include the noise of ``y``. It is
            only returned if ``return_std=True``.
        """
        check_flag(return_std, "return_std")
        if return_std and (reason := self._why_no_error_bar()):
            raise ValueError(reason)
        X = validate_factors(self, X, reset=False)
        with inner_step():
            values = self.evaluate(X)
        if not return_std:
            return values
        parts = zip(self._parts(), np.atleast_2d(values.T), strict=True)
        errors = [part._std_errors(X, own) for part, own in parts]  # noqa: SLF001
        return values, np.transpose(errors).reshape(values.shape)

    @available_if(_has_error_bar)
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
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
            The values, with one column per function. They do not include the noise of ``y``.
            Several outputs are drawn jointly, because they share their paths.
        """
        X, n_samples = validate_factors(self, X, reset=False), check_integer(n_samples, "n_samples")
        parts, seed = self._parts(), root_seed(random_state)
        size = len(X) * len(parts) * n_samples
        CELLS.check(size, "The sample", "Lower n_samples, or pass fewer rows.")
        if len(parts) == 1:
            return self._draws(X, n_samples, stream(seed))
        return output_draws(self, as_fitted(self, X), n_samples, stream(seed)).transpose(2, 0, 1)

    def _parts(self) -> list["ErrorBarRegressor"]:
        """Return the proxy of each output."""
        return list(vars(self).get("outputs_", {None: self}).values())

    def _std_errors(self, X: Array, values: Array) -> Array:
        return self._source_of_errors().std_errors(X, None if self._reference is None else values)

    def _draws(self, X: Array, n_draws: int, rng: np.random.Generator) -> Array:
        with inner_step():
            around = None if self._reference is None else self.evaluate(X)
        return self._source_of_errors().draws(X, n_draws, rng, around)

    def _state(self) -> dict[str, Any]:
        reference = {} if self._reference is None else {"reference": self._reference.get_state()}
        return super()._state() | reference

    def _restore(self, state: Mapping[str, Any]) -> None:
        super()._restore(state)
        self.__dict__.pop("_reference", None)
        if "reference" in state:
            self._reference = Posterior.from_state(state["reference"])

    def _source_of_errors(self) -> Posterior:
        assert self._reference is not None
        return self._reference

    def _why_no_error_bar(self) -> str | None:
        """Return a message if this regressor has no error bar, or will have none once fitted."""
        return None


class PosteriorRegressor(ErrorBarRegressor):
    """A weighted average of fitted models, which are called its members.

    A subclass defines ``_check_parameters`` and ``_fit_members``.
    """

    weights_: Array
    _scaling: Scaling
    _members: list[Member]
    _disagreement = 1.0

    def _fit(self, X: Array, y: Array, weights: Array | None, **drivers: Data) -> None:
        warn_if_expanded(X, DROP_THE_TRANSFORMER)
        with single_thread():
            self._set_average(self._fit_members(self._sample(X, y, weights, **drivers)))

    def _sample(self, X: Array, y: Array, weights: Array | None, **drivers: Data) -> Sample:
        return Sample.of(*drop_unweighted(X, y, as_counts(weights)))

    def _evaluate(self, X: Array) -> Array:
        return self._average().values(X)

    def _formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the members, in the original units of factors and values."""
        return self._average().to_formula(inputs)

    def count_coefficients(self) -> int:
        """Return the effective number of coefficients, as a weighted mean over the members."""
        return round(float(self.weights_ @ [member.n_determined for member in self._members]))

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._average().get_state()

    def _restore(self, state: Mapping[str, Any]) -> None:
        super()._restore(state)
        self._set_average(Posterior.from_state(state))

    @abstractmethod
    def _fit_members(self, sample: Sample) -> Posterior:
        """Return the members and their weights."""

    def _set_average(self, average: Posterior) -> None:
        self._scaling, self._members = average.scaling, average.members
        self.weights_, self._disagreement = average.weights, average.disagreement

    def _average(self) -> Posterior:
        return Posterior(self._scaling, self._members, self.weights_, self._disagreement)

    def _source_of_errors(self) -> Posterior:
        return self._reference or self._average()

    def _networks_to_continue(self, scaling: Scaling) -> list[NetworkMember]:
        """Return the previous fit's networks in the new units, if this is a warm start."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "_members"):
            return []
        if not np.array_equal(scaling.varying, self._scaling.varying) or not self._scaling.y_scale:
            return []
        networks = [member for member in self._members if isinstance(member, NetworkMember)]
        return [network.rescaled(self._scaling, scaling) for network in networks]


class PathwiseRegressor(PosteriorRegressor):
    """A blend that can also learn from the shocks and the controls of its paths."""

    n_jobs: int | None
    random_state: Seed
    verbose: bool
    # Groups that are routed to a search's splitter are not meant for the fit, unless it asks.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        *,
        shocks: Data = None,
        controls: Data = None,
        groups: Data = None,
    ) -> Self:
        """Fit the proxy, and estimate the noise in the data and the error of the fit.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The simulated value of each scenario, which may be noisy. With ``shocks``, each must be
            the value of one path. Several columns, such as lines of business, get a proxy each,
            which ``outputs_`` holds under the column's name.
        sample_weight : array-like of shape (n_samples,), default=None
            The number of paths behind each value. Only the ratios between the weights matter.
        shocks : array-like of shape (n_samples, n_shocks), default=None
            The independent standard normal numbers that drove each path, as in :func:`denoise`.
            They make the proxy far more accurate, and are not needed to predict.
        controls : array-like of shape (n_samples, n_controls), default=None
            Quantities whose mean is zero in every scenario, as in :func:`denoise`.
        groups : array-like of shape (n_samples,), default=None
            A label that rows share if their shocks or controls are not independent.

        Returns
        -------
        self
            The fitted regressor.
        """
        warn_if_misaligned(X=X, shocks=shocks, controls=controls, groups=groups)
        return self._fit_table(X, y, sample_weight, shocks=shocks, controls=controls, groups=groups)

    def _sample(self, X: Array, y: Array, weights: Array | None, **drivers: Data) -> Sample:
        if drivers["shocks"] is None and drivers["controls"] is None:
            X, y, counts = drop_unweighted(X, y, as_counts(weights))
            return Sample.condensed(X, y, counts, verbose=self.verbose)
        paths = checked_paths(as_fitted(self, X), y, weights, **drivers)
        options = {"n_jobs": self.n_jobs, "verbose": self.verbose}
        return sample_from_paths(paths, root_seed(self.random_state), **options)


def check_verbose(verbose: Any) -> None:
    """Check ``verbose``, which may be a flag or, as in scikit-learn, a whole number."""
    if not isinstance(verbose, numbers.Integral):
        check_flag(verbose, "verbose")
