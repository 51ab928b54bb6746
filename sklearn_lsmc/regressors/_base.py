"""The base classes of the regressors."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags

from .._formula import Join, Node, linear
from .._solvers.least_squares import Factor, factorise
from .._utils.correlation import correlation_of, error_correlation
from .._utils.parallel import run_tasks
from .._utils.storable import Saveable
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import as_fitted, output_names, validate_factors, validate_sample
from .._validation.learners import innermost, output_proxies, routing_for_splitter
from .._validation.region import Region
from ..basis._polynomials import PolynomialBasis

#: Files and pickles leave out ``labels_`` for more rows than this, so that their size does not grow
#: with the sample.
_MOST_STORED_LABELS = 10_000
#: The outputs' total gets a fit of its own if the variance of its noise is below this share of the
#: sum of theirs. On hedged portfolios, the two kinds of total are about equally accurate there.
_HEDGED_SHARE = 0.5
_OF_FACTORS = "n_features_in_", "feature_names_in_", "frame_library_", "region_"
_OF_OUTPUTS = "outputs_", "output_correlation_", "error_correlation_", "total_", "total_shares_"
_SAVED_FOR_OUTPUTS = "n_features_in_", "data_min_", "data_max_", *_OF_OUTPUTS


class ProxyRegressor(Saveable, RegressorMixin, BaseEstimator):
    """The base class of this library's regressors.

    A subclass defines ``_check_parameters``, ``_fit``, ``_evaluate``, ``_formula`` and ``_saved``,
    all for a single output. For a ``y`` of several columns, this class fits a clone to each.
    """

    #: The region that the fitting data covers. Proxies from release 0.1.0 do not record it.
    region_: Region | None
    #: Only a fit to several columns has these: each column's proxy, the correlation of their
    #: noise, and that of the proxies' errors.
    outputs_: dict[str, Any]
    output_correlation_: Array
    error_correlation_: Array
    #: If their noise cancels, this is a fit to their total, and otherwise None. Each output then
    #: takes its share of the gap between that fit and their sum, so that they add up to it.
    total_: Any
    total_shares_: Array
    #: Whether the fit to a sum is always the sum of the fits, so that a total needs none.
    _is_linear_in_y: ClassVar[bool] = False

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the proxy.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The simulated value of each scenario, which may be noisy. Several columns, such as lines
            of business, get a proxy each, which ``outputs_`` holds under the column's name.
        sample_weight : array-like of shape (n_samples,), default=None
            The number of times that each row counts, such as the number of paths behind its value.

        Returns
        -------
        self
            The fitted regressor.
        """
        return self._fit_table(X, y, sample_weight)

    def _fit_table(self, X: Data, y: Data, sample_weight: Data, **options: Any) -> Self:
        """Do the work of ``fit``. The ``options`` are a subclass's further arguments."""
        self._check_parameters()
        names = output_names(y)
        X, y, weights = validate_sample(self, X, y, sample_weight, outputs=names)
        earlier = vars(self).get("outputs_", {})
        if names or earlier:
            self._forget_fit()
        if names:
            self._fit_outputs(X, dict(zip(names, y.T, strict=True)), weights, earlier, options)
        else:
            self._fit(X, y, weights, **options)
        assert self.region_ is not None
        self.data_min_, self.data_max_ = self.region_.bounds[:2].copy()
        return self

    def _forget_fit(self) -> None:
        """Drop all that an earlier fit has left, except what describes the factors."""
        private = "_members", "_scaling", "_disagreement", "_reference", "_seen", "_products"
        public = [name for name in vars(self) if name.endswith("_")]
        for name in {*self._all_saved(), *private, *public} - {*_OF_FACTORS}:
            self.__dict__.pop(name, None)

    def _fit_outputs(
        self,
        X: Array,
        columns: dict[str, Array],
        weights: Array | None,
        earlier: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        """Fit a proxy to each column. A warm start continues from the ``earlier`` ones."""
        table = as_fitted(self, X)
        fitted = self._fit_clones(table, columns, weights, earlier, options)
        self._set_outputs(fitted, X, columns, weights)
        if options.get("shocks") is not None:  # What the shocks leave is each fit's own misfit.
            self.error_correlation_ = np.eye(len(columns))
        is_hedged = self._products.sum() < _HEDGED_SHARE * self._products.trace()
        if is_hedged and not self._is_linear_in_y:
            total = {"total": np.sum(list(columns.values()), axis=0)}
            self.total_ = self._fit_clones(table, total, weights, {}, options)["total"]

    def _fit_clones(
        self,
        X: Data,
        columns: dict[str, Array],
        weights: Array | None,
        earlier: dict[str, Any],
        options: dict[str, Any],
    ) -> dict[str, Any]:
        """Fit a clone to each column, which this regressor's workers share out."""
        parameters = self.get_params(deep=False)
        quiet = {k: v for k, v in (("n_jobs", None), ("verbose", False)) if k in parameters}
        tasks = []
        for name, y in columns.items():
            proxy = clone(self).set_params(**quiet)
            if parameters.get("warm_start") and earlier.get(name) is not None:
                proxy = earlier[name].set_params(**proxy.get_params(deep=False))
            tasks.append((proxy, name, y))
        work = {"n_jobs": parameters.get("n_jobs"), "verbose": parameters.get("verbose", False)}
        shared = X, weights, options
        fitted = run_tasks(_fit_column, shared, tasks, len(tasks), label="Outputs", **work)
        return dict(zip(columns, fitted, strict=True))

    def _set_outputs(
        self, fitted: dict[str, Any], X: Array, columns: dict[str, Array], weights: Array | None
    ) -> None:
        self.outputs_, self.total_ = fitted, None
        with inner_step():
            residuals = np.array(list(columns.values())) - self.evaluate(X).T
        self._set_noise((residuals if weights is None else residuals * weights) @ residuals.T)

    def _set_noise(self, products: Array) -> None:
        """Record the weighted sums of the products of the outputs' residuals."""
        self._products, self.output_correlation_ = products, correlation_of(products)
        self.error_correlation_ = error_correlation(self.output_correlation_)
        self.total_shares_ = products.diagonal() / (products.trace() or 1.0)

    if not TYPE_CHECKING:  # A type checker would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            for output, proxy in list(vars(self).get("outputs_", {}).items())[:1]:
                if name.endswith("_") and not name.startswith("_") and hasattr(proxy, name):
                    raise AttributeError(
                        f"This {type(self).__name__} has several outputs, and each has its own "
                        f"{name}, such as outputs_[{output!r}].{name}."
                    )
            return object.__getattribute__(self, name)

    def _check_parameters(self) -> None:
        """Raise an error if a parameter is invalid."""

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        """Fit checked arrays. The weights are as they were given, and some may be zero."""
        raise NotImplementedError

    def predict(self, X: Data) -> Array:
        """Evaluate the proxy.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The value in each scenario.
        """
        X = validate_factors(self, X, reset=False)
        with inner_step():
            return self.evaluate(X)

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        if "outputs_" not in vars(self):
            return self._evaluate(X)
        values = np.column_stack([each.evaluate(X) for each in self.outputs_.values()])
        if self.total_ is not None:
            values += np.outer(self.total_.evaluate(X) - values.sum(axis=1), self.total_shares_)
        return values

    def to_formula(self, inputs: Node) -> Node:
        """Return the fitted function as a formula in ``inputs``, with an entry for each output."""
        if "outputs_" not in vars(self):
            return self._formula(inputs)
        own = Join(tuple(each.to_formula(inputs) for each in self.outputs_.values()))
        if self.total_ is None:
            return own
        gap = linear(Join((self.total_.to_formula(inputs), own)), np.r_[1.0, -np.ones(own.size)])
        return linear(Join((own, gap)), np.c_[np.eye(own.size), self.total_shares_])

    def get_state(self) -> dict[str, Any]:
        """Return the fitted state, under the names that a proxy file uses."""
        if "outputs_" in vars(self):
            state = {name.strip("_"): getattr(self, name) for name in _SAVED_FOR_OUTPUTS}
        else:
            state = self._state()
        if np.size(state.get("labels", ())) > _MOST_STORED_LABELS:
            state["labels"] = None
        region = vars(self).get("region_")
        return state | {"region": region and vars(region)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file."""
        if "outputs" in state:
            self.__dict__.update({name: state[name.strip("_")] for name in _SAVED_FOR_OUTPUTS})
        else:
            self._restore(state)
        self.region_ = None if state.get("region") is None else Region(**state["region"])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _evaluate(self, X: Array) -> Array:
        raise NotImplementedError

    def _formula(self, inputs: Node) -> Node:
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return super().get_state()

    def _restore(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)


class SplittingRegressor(ProxyRegressor):
    """A proxy that cross-validates, with the splitter in its parameter ``cv``."""

    cv: Any

    def fit(self, X: Data, y: Data, sample_weight: Data = None, *, groups: Data = None) -> Self:
        """Fit the proxy.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The simulated value of each scenario, which may be noisy. Several columns, such as lines
            of business, get a proxy each, which ``outputs_`` holds under the column's name.
        sample_weight : array-like of shape (n_samples,), default=None
            The number of times that each row counts, such as the number of paths behind its value.
        groups : array-like of shape (n_samples,), default=None
            Group labels, which are passed to the splitter in ``cv``.

        Returns
        -------
        self
            The fitted regressor.
        """
        return self._fit_table(X, y, sample_weight, groups=groups)

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests, in which ``fit`` asks for what the splitter needs."""
        return routing_for_splitter(super().get_metadata_routing(), self.cv)


class PolynomialRegressor(ProxyRegressor):
    """A proxy that consists of a single polynomial."""

    _saved: ClassVar[tuple[str, ...]] = ("_basis", "coef_", "powers_", "rank_", "condition_number_")

    def _evaluate(self, X: Array) -> Array:
        return self._basis.combine(X, self.coef_)

    def _formula(self, inputs: Node) -> Node:
        """Return the terms times the coefficients."""
        return linear(self._basis.to_formula(inputs), self.coef_)

    def sandwich_error(self, X: Array, residuals: Array, counts: Array | None) -> float:
        """Return the root mean squared standard error of the fit, over its fitting rows.

        This is the square root of ``trace(inv(A) B) / n``, where ``A = sum(t t')`` and
        ``B = sum(e^2 t t')`` for each row's terms t and residual e.
        """
        n_terms = len(self.coef_)
        # Keep the constant, the terms with a non-zero coefficient, and the response.
        used = np.r_[0, 1 + np.flatnonzero(self.coef_[1:]), n_terms]

        def blocks(weights: Array | None = counts) -> Iterator[Array]:
            every = self._basis.regression_blocks(X, residuals, weights)
            return every if len(used) > n_terms else (block[used] for block in every)

        root = factorise(blocks, len(X), len(used) - 1).inverse_root()
        scaled = blocks(residuals**2 if counts is None else residuals**2 * counts)
        trace = sum(np.square(root @ block[:-1]).sum() for block in scaled)
        return math.sqrt(trace / (len(X) if counts is None else counts.sum()))

    def _set_polynomial(self, basis: PolynomialBasis, coef: Array, factor: Factor) -> None:
        self._basis, self.coef_, self.powers_ = basis, coef, basis.powers
        self.rank_, self.condition_number_ = factor.rank, factor.condition_number


def _fit_column(
    X: Data, weights: Array | None, options: dict[str, Any], proxy: Any, name: str, y: Array
) -> Any:
    try:
        with inner_step():
            return proxy.fit(X, y, weights, **options)
    except ValueError as error:
        error.add_note(f"While fitting the column {name!r} of y.")
        raise


def count_parameters(model: Any) -> int:
    """Return the number of coefficients of a fitted model, or zero if it is not known."""
    model = innermost(model)
    if outputs := output_proxies(model):
        total = getattr(model, "total_", None)
        return sum(map(count_parameters, outputs.values() if total is None else [total]))
    if hasattr(model, "count_coefficients"):
        return model.count_coefficients()
    if hasattr(model, "powers_"):
        return model.rank_
    return sum(int(np.count_nonzero(getattr(model, part, 0))) for part in ("coef_", "intercept_"))
