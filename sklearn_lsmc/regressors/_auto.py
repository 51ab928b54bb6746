"""A stack of regressors, weighted by cross-validation."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.model_selection import PredefinedSplit

from .._formula import Blend, Clip, Factors, Mixture, Node, formula_of, linear
from .._solvers.stacking import convex_weights
from .._utils.parallel import integer_seed, root_seed, run_tasks, stream
from .._utils.typing import Array, Data, Seed
from .._validation.data import as_counts, as_fitted, drop_unweighted
from .._validation.expansion import DROP_THE_TRANSFORMER, warn_if_expanded
from .._validation.frames import as_table
from .._validation.learners import (
    check_learner,
    check_splits,
    fit_clone,
    quiet_values,
    seeded_clone,
)
from .._validation.parameters import check_integer
from ..basis._families import Marginals
from ..basis._polynomials import PolynomialBasis
from ._base import SplittingRegressor
from ._lsmc import LSMCRegressor
from ._posterior.base import check_verbose
from ._response_clustered import ResponseClusteredRegressor
from ._response_clustered_cv import ResponseClusteredRegressorCV
from ._variance import NOISE_FREE, precisions

#: The rows are split into at least this many runs of consecutive rows, which are then assigned to
#: the folds. A run of a Sobol design is itself evenly spread, unlike a random subset. With this
#: many runs, sorted data is still mixed well.
_RUNS = 64
#: With more factors than this, a curved gate would take longer than the other candidates together.
_FEW_FACTORS = 8

Split = tuple[Array, Array]


class _Data(NamedTuple):
    """The validated data, and a function that converts its rows to the user's type of table."""

    X: Array
    y: Array
    weights: Array | None
    table: Callable[[Array], Data]

    def rows(self, rows: Array | slice = slice(None)) -> tuple[Array, Array, Array | None]:
        """Return the factors, responses and weights of ``rows``, without those of zero weight."""
        weights = None if self.weights is None else self.weights[rows]
        return drop_unweighted(self.X[rows], self.y[rows], weights)

    def fit(self, model: Any, rows: Array | slice = slice(None)) -> Any:
        """Fit a clone of the model to ``rows``."""
        X, y, weights = self.rows(rows)
        return fit_clone(model, "estimators", self.table(X), y, weights)[0]

    def test_errors(self, model: Any, train: Array, test: Array) -> Array:
        """Return the errors on the test rows of a fit to the training rows."""
        fitted = self.fit(model, train)
        return quiet_values(fitted, self.table(self.X[test]), repr(model)) - self.y[test]


class AutoLSMCRegressor(SplittingRegressor):
    """A weighted average of several regressors, with weights chosen by cross-validation.

    The weights are those for which the candidates' blend best predicts the rows that they were not
    fitted to. The candidates are then refitted on all rows. See :doc:`/methods/auto`.

    Parameters
    ----------
    estimators : list or dict of regressors, default=None
        The candidates, as a list of regressors, a list of (name, regressor) pairs or a dict. Their
        parameters can be set as ``name__parameter``. The default is a linear fit, a staged
        :class:`ResponseClusteredRegressor` and a :class:`ResponseClusteredRegressorCV`, so that the
        proxy can be handed over as a table of polynomials.
    cv : int, splitter or iterable of splits, default=5
        The cross-validation folds. With an integer, short runs of consecutive rows are assigned at
        random to that many folds.
    n_jobs : int, default=None
        The number of joblib workers. Each fit runs on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the folds, and any candidates that have no seed.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    leaderboard_ : DataFrame
        One row per candidate, from best to worst, with its out-of-fold mean squared error (``mse``)
        and its ``weight``. Every ``mse`` includes the noise in ``y``, so even small differences
        matter.
    weights_ : ndarray of shape (n_candidates,)
        The weights, in the order of the candidates.
    estimators_ : dict
        The refitted candidates by name, in the same order. A candidate with zero weight is None.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import HestonSimulator
    >>> X, y = HestonSimulator().sample(2_000, random_state=0)
    >>> proxy = AutoLSMCRegressor(random_state=0).fit(X, y)
    >>> proxy.leaderboard_.columns.tolist(), round(float(proxy.weights_.sum()), 9)
    (['mse', 'weight'], 1.0)
    """

    # Releases up to 0.4.0 kept some polynomials within a corridor, which is a quadratic trend's
    # coefficients and the least and greatest difference from it. Their stored fits still hold it.
    _saved = ("estimators_", "weights_", "_errors", "_corridors")

    def __init__(
        self,
        *,
        estimators: Any = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        check_verbose(self.verbose)

    def _fit(self, X: Array, y: Array, weights: Array | None, groups: Data = None) -> None:
        warn_if_expanded(X, DROP_THE_TRANSFORMER)
        names, library = (vars(self).get(key) for key in ("feature_names_in_", "frame_library_"))
        data = _Data(X, y, as_counts(weights), partial(as_table, names=names, library=library))
        candidates, splits = self._candidates(X.shape[1]), self._split(data, groups)

        tasks = [(model, *split) for model in candidates.values() for split in splits]
        errors = self._run(_Data.test_errors, data, tasks, "Candidates")
        held_out = np.concatenate(errors).reshape(len(candidates), -1)
        tested = np.concatenate([test for _, test in splits])
        self._errors, self.weights_ = _errors_and_weights(held_out, tested, data)

        kept = [name for name, weight in zip(candidates, self.weights_, strict=True) if weight]
        fitted = self._run(_Data.fit, data, [(candidates[name],) for name in kept], "Refits")
        self.estimators_ = dict.fromkeys(candidates) | dict(zip(kept, fitted, strict=True))
        self._corridors: dict[str, tuple[Array, float, float]] = {}

    def _split(self, data: _Data, groups: Data) -> list[Split]:
        cv, rng = self.cv, stream(root_seed(self.random_state))
        if isinstance(cv, numbers.Integral):
            cv = _assign_folds(len(data.X), check_integer(cv, "cv", 2), rng)
        return check_splits(cv, data.X, data.y, groups, data.weights)

    def _run(self, task: Any, data: _Data, arguments: list[Any], label: str) -> list[Any]:
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "verbose": self.verbose, "label": label}
        return list(run_tasks(task, (data,), arguments, len(arguments), **options))

    def _candidates(self, n_factors: int) -> dict[str, Any]:
        # None of these grows faster than linearly. The first two help with many similar positions.
        named = {
            "linear": LSMCRegressor(1),
            "staged": ResponseClusteredRegressor(
                6, gate_degree="auto" if n_factors <= _FEW_FACTORS else 1, joint=False
            ),
            "local": ResponseClusteredRegressorCV(),
        }
        if self.estimators is not None:
            named = _checked_candidates(self.estimators)
        if self.random_state is None:
            return named
        seed = integer_seed(self.random_state)
        return {name: seeded_clone(model, seed) for name, model in named.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include each named candidate, and its parameters as ``name__parameter``.

        Returns
        -------
        dict
            The value of each parameter, by name.
        """
        params = super().get_params(deep)
        if deep:
            for name, model in self._addressable().items():
                params[name] = model
                params.update({f"{name}__{k}": v for k, v in model.get_params().items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including the named candidates and their own parameters.

        Parameters
        ----------
        **params : dict
            The new values, under the names that :meth:`get_params` uses.

        Returns
        -------
        self
            The regressor.
        """
        self.estimators = params.pop("estimators", self.estimators)
        replaced = {name: params.pop(name) for name in self._addressable() if name in params}
        if replaced:
            pairs = [(name, replaced.get(name, model)) for name, model in _named(self.estimators)]
            self.estimators = dict(pairs) if isinstance(self.estimators, Mapping) else pairs
        return super().set_params(**params)

    def _addressable(self) -> dict[str, Any]:
        """Return the candidates whose names can be parameters. ``fit`` reports invalid ones."""
        taken = super().get_params(deep=False)
        return {
            name: model
            for name, model in _named(self.estimators)
            if isinstance(name, str) and "__" not in name and ": " not in name and name not in taken
            if hasattr(model, "get_params") and not isinstance(model, type)
        }

    def _restore(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file. Files of release 0.1.0 have no corridors."""
        super()._restore({"corridors": {}, **state})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_corridors": {}, **state} if "weights_" in state else state)

    @property
    def leaderboard_(self) -> pd.DataFrame:
        # This is built on demand, so that a pickle does not depend on the version of pandas.
        board = pd.DataFrame({"mse": self._errors, "weight": self.weights_}, list(self.estimators_))
        return board.rename_axis("candidate").sort_values("mse", kind="stable")

    def _evaluate(self, X: Array) -> Array:
        factors, total = as_fitted(self, X), np.zeros(len(X))
        for name, weight, model in self._members():
            values = np.ravel(model.predict(factors))
            if name in self._corridors:
                trend, low, high = self._corridors[name]
                terms = model.to_formula(Factors(X.shape[1])).source
                basis = PolynomialBasis(
                    terms.origin, terms.a, terms.b, terms.powers, terms.rotation
                )
                centre = basis.combine(X, trend)
                values = values.clip(centre + low, centre + high)
            total += weight * values
        return total

    def _formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the refitted candidates."""
        parts: list[tuple[str, float, Node]] = []
        for name, weight, model in self._members():
            formula = formula_of(model, inputs)
            if name in self._corridors:
                trend, departure = _in_corridor(formula, *self._corridors[name])
                parts += [(name, weight, trend), (f"{name}, departure", weight, departure)]
            elif isinstance(formula, Blend):
                inner = zip(formula.names, formula.weights, formula.members, strict=True)
                parts += [(f"{name}, {own}", weight * share, each) for own, share, each in inner]
            else:
                parts.append((name, weight, formula))
        names, weights, members = zip(*parts, strict=True)
        return Blend(names, np.array(weights), members)

    def _members(self) -> list[tuple[str, float, Any]]:
        """Return the name, weight and fitted model of each candidate with a positive weight."""
        entries = zip(self.estimators_.items(), self.weights_, strict=True)
        return [(name, weight, model) for (name, model), weight in entries if weight > 0]


def _in_corridor(polynomial: Any, trend: Array, low: float, high: float) -> tuple[Node, Node]:
    """Split a polynomial into its trend, and its clipped departure from that trend."""
    terms = polynomial.source
    departure = Clip(linear(terms, polynomial.weights - trend), np.array([low]), np.array([high]))
    # Writing the departure as a mixture with one cluster lets polynomial_terms list it.
    return linear(terms, trend), Mixture(linear(terms, np.zeros(1)), departure)


def _named(estimators: Any) -> list[tuple[Any, Any]]:
    """Return the candidates as pairs, making up a name for any that has none."""
    entries = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
    return [
        (entry[0], entry[1])
        if isinstance(entry, tuple | list) and len(entry) == 2
        else (f"{index}: {type(entry).__name__}", entry)
        for index, entry in enumerate(entries if isinstance(entries, list | tuple) else [])
    ]


def _checked_candidates(estimators: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for index, (name, model) in enumerate(_named(estimators)):
        if name in named or model is None:
            raise ValueError(
                f"estimators must be regressors with distinct names, but the entry {name!r} is "
                "repeated or is None. Rename or remove it."
            )
        check_learner(model, f"estimators[{index}]", "predict")
        named[name] = model
    if not named:
        raise ValueError(
            f"estimators must be a non-empty list or dict of regressors; got {estimators!r}."
        )
    return named


def _errors_and_weights(errors: Array, tested: Array, data: _Data) -> tuple[Array, Array]:
    """Return each candidate's mean squared error, and the weights of the best blend."""
    X, y, counts = data.rows()
    share = np.ones(len(tested)) if data.weights is None else data.weights[tested]
    variance, marginals = float(np.cov(y, ddof=0, aweights=counts)), Marginals.of(X, counts, 2)
    mse = np.average(errors**2, axis=1, weights=share)
    if mse.min() > NOISE_FREE**2 * variance > 0:
        # With inverse variances as weights, regions without noise would decide the blend, however
        # large the errors were elsewhere. Their square root is a compromise.
        squares = errors[mse.argmin()] ** 2
        share = share * precisions(marginals, data.X[tested], squares, share) ** 0.5
    return mse, convex_weights((errors * share) @ errors.T / share.sum(), marginals.mass, variance)


def _assign_folds(n_rows: int, n_folds: int, rng: np.random.Generator) -> PredefinedSplit:
    if n_folds > n_rows:
        raise ValueError(
            f"cv={n_folds} needs at least {n_folds} rows; got n_samples={n_rows}. "
            "Lower cv, or add rows."
        )
    runs = np.arange(n_rows) >> max((n_rows // max(_RUNS, n_folds)).bit_length() - 1, 0)
    return PredefinedSplit((rng.permutation(runs[-1] + 1) % n_folds)[runs])
