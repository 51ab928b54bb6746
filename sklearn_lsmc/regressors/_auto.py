"""A stacked ensemble of adaptive polynomials and local models, chosen to suit the data's size."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.model_selection import PredefinedSplit

from .._formula import Blend, Node, formula_of
from .._solvers.stacking import convex_weights
from .._utils.parallel import by_blocks, integer_seed, root_seed, run_tasks, stream
from .._utils.typing import Array, Data, Seed
from .._validation.data import (
    as_counts,
    as_fitted,
    drop_unweighted,
    validate_sample,
)
from .._validation.expansion import DROP_THE_TRANSFORMER, warn_if_expanded
from .._validation.frames import as_table
from .._validation.learners import (
    check_splits,
    fit_clone,
    quiet_values,
    routing_for_splitter,
    seeded_clone,
)
from .._validation.parameters import check_flag, check_integer
from ..basis._families import Marginals
from ._auto_candidates import addressable, default_candidates, named_candidates, with_replaced
from ._base import PolynomialRegressor, ProxyRegressor
from ._corridor import (
    Corridor,
    choose_corridor,
    confine,
    confined_formulas,
    fit_corridors,
    pinned_ends,
)
from ._variance import NOISE_FREE, precisions

#: The rows are split into at least this many runs of consecutive rows, which are then assigned to
#: the folds. A run of a Sobol design is itself evenly spread, unlike a random subset. With this
#: many runs, sorted data is still mixed well.
_RUNS = 64
#: Predictions are made for this many rows at a time, which limits their memory.
_PREDICTED_ROWS = 2**17
#: When the candidates are sized, each factor counts as supporting powers up to this one at most. A
#: factor with few distinct values supports fewer, and so adds fewer terms.
_SUMMARY_DEGREE = 4

Split = tuple[Array, Array]


class _Sample(NamedTuple):
    """The validated data, and a function that converts its rows to the user's type of table."""

    X: Array
    y: Array
    weights: Array | None
    table: Callable[[Array], Data]

    def rows(self, rows: Array | slice) -> tuple[Array, Array, Array | None]:
        """Return the factors, responses and weights of ``rows``, without those of zero weight."""
        weights = None if self.weights is None else self.weights[rows]
        return drop_unweighted(self.X[rows], self.y[rows], weights)


class AutoLSMCRegressor(ProxyRegressor):
    """A proxy that chooses its own form, by blending several models through cross-validation.

    Use it if you need an accurate proxy that can be handed over as a table of polynomials.

    Each candidate model predicts the rows that it was not fitted to. The fit finds the non-negative
    weights, summing to one, for which the blend of those predictions has the least squared error.
    In that error, each row is weighted by the inverse of the standard deviation of the noise around
    it. The candidates are then refitted on all rows, and blended with those weights.

    The default candidates are limited in how they extrapolate. The local models stay within the
    range of ``y``. A polynomial stays as close to its own quadratic trend as the fitting rows do,
    with two exceptions. It is left unrestricted if the held-out rows clearly show that the value
    outgrows that trend. It is kept within the range of ``y`` if the data shows that the value
    levels off at both ends.

    Parameters
    ----------
    estimators : list or dict of regressors, default=None
        Your own candidates, as a list of regressors, a list of (name, regressor) pairs or a dict.
        Their extrapolation is not restricted, and their parameters can be set as
        ``name__parameter``. The default is adaptive polynomials, and as many local models
        (:class:`ResponseClusteredRegressor`) as the numbers of rows and factors support.
    cv : int, splitter or iterable of splits, default=5
        The cross-validation folds. With an integer, short runs of consecutive rows are assigned at
        random to that many folds.
    n_jobs : int, default=None
        The number of joblib workers. Each fit runs on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the folds, and any of your own candidates that have no seed.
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
        The refitted candidates by name, in the same order. A candidate with zero weight is None. If
        you use one of these polynomials on its own, its extrapolation is not restricted.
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

    def fit(self, X: Data, y: Data, sample_weight: Data = None, *, groups: Data = None) -> Self:
        """Cross-validate the candidates, choose their weights, and refit them on all rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, read as the number of times that the row counts.
        groups : array-like of shape (n_samples,), default=None
            Group labels, which are passed to the splitter in ``cv``.

        Returns
        -------
        self
            The fitted regressor.
        """
        if not isinstance(self.verbose, numbers.Integral):
            check_flag(self.verbose, "verbose")
        X, y, weights = validate_sample(self, X, y, sample_weight)
        warn_if_expanded(X, DROP_THE_TRANSFORMER)
        names, library = (vars(self).get(key) for key in ("feature_names_in_", "frame_library_"))
        table = partial(as_table, names=names, library=library)
        sample = _Sample(X, y, as_counts(weights), table)
        factors, responses, counts = sample.rows(slice(None))
        marginals = Marginals.of(factors, counts, _SUMMARY_DEGREE)
        candidates = self._candidates(marginals, responses, counts)

        splits = self._split(sample, groups)
        tested = np.concatenate([test for _, test in splits])
        share = np.ones(len(tested)) if sample.weights is None else sample.weights[tested]
        held_out = self._cross_validate(candidates, sample, splits)
        pinned = pinned_ends(factors, responses)
        choices = [choose_corridor(options, share, pinned) for options in held_out]
        errors = held_out[np.arange(len(candidates)), choices]

        self._errors = np.average(errors**2, axis=1, weights=share)
        self.weights_ = _blend_weights(errors, share, X[tested], sample, marginals)
        self._refit(candidates, sample, choices)
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        return self

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests, in which ``fit`` asks for what the splitter needs."""
        return routing_for_splitter(super().get_metadata_routing(), self.cv)

    def _split(self, sample: _Sample, groups: Data) -> list[Split]:
        cv, rng = self.cv, stream(root_seed(self.random_state))
        if isinstance(cv, numbers.Integral):
            cv = _assign_folds(len(sample.X), check_integer(cv, "cv", 2), rng)
        return check_splits(cv, sample.X, sample.y, groups, sample.weights)

    def _run(self, task: Any, sample: _Sample, arguments: list[Any], label: str) -> list[Any]:
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "verbose": self.verbose, "label": label}
        return list(run_tasks(task, tuple(sample), arguments, len(arguments), **options))

    def _candidates(self, marginals: Marginals, y: Array, counts: Array | None) -> dict[str, Any]:
        if self.estimators is None:
            return default_candidates(marginals, y, counts)
        named = named_candidates(self.estimators)
        if self.random_state is None:
            return named
        seed = integer_seed(self.random_state)
        return {name: seeded_clone(model, seed) for name, model in named.items()}

    def _confines(self, candidate: Any) -> bool:
        return self.estimators is None and isinstance(candidate, PolynomialRegressor)

    def _cross_validate(
        self, candidates: dict[str, Any], sample: _Sample, splits: list[Split]
    ) -> Array:
        """Return the held-out errors, indexed by candidate, choice of corridor and test row."""
        models = candidates.values()
        tasks = [(model, self._confines(model), *split) for model in models for split in splits]
        errors = np.hstack(self._run(_test_errors, sample, tasks, "Candidates"))
        return np.array(np.hsplit(errors, len(candidates)))

    def _refit(self, candidates: dict[str, Any], sample: _Sample, choices: list[int]) -> None:
        """Fit each candidate with a positive weight to all rows, and keep its chosen corridor."""
        entries = zip(candidates, choices, self.weights_, strict=True)
        kept = {name: choice for name, choice, weight in entries if weight > 0}
        tasks = [(candidates[name], self._confines(candidates[name]), slice(None)) for name in kept]
        fitted = self._run(_fit_rows, sample, tasks, "Refits")
        self.estimators_: dict[str, Any] = dict.fromkeys(candidates)
        self._corridors: dict[str, Corridor] = {}
        for (name, choice), (model, corridors) in zip(kept.items(), fitted, strict=True):
            self.estimators_[name] = model
            if corridors[choice] is not None:
                self._corridors[name] = corridors[choice]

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
            self.estimators = with_replaced(self.estimators, replaced)
        return super().set_params(**params)

    def _addressable(self) -> dict[str, Any]:
        return addressable(self.estimators, taken=super().get_params(deep=False))

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file. Files of release 0.1.0 have no corridors."""
        super().set_state({"corridors": {}, **state})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_corridors": {}, **state} if "weights_" in state else state)

    @property
    def leaderboard_(self) -> pd.DataFrame:
        # This is built on demand, so that a pickle does not depend on the version of pandas.
        board = pd.DataFrame({"mse": self._errors, "weight": self.weights_}, list(self.estimators_))
        return board.rename_axis("candidate").sort_values("mse", kind="stable")

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        return by_blocks(self._blend, X, _PREDICTED_ROWS)

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the refitted candidates."""
        parts: list[tuple[str, float, Node]] = []
        for name, weight, model in self._members():
            if name in self._corridors:
                trend, departure = confined_formulas(model, self._corridors[name], inputs)
                parts += [(name, weight, trend), (f"{name}, departure", weight, departure)]
            else:
                parts.append((name, weight, formula_of(model, inputs)))
        names, weights, members = zip(*parts, strict=True)
        return Blend(names, np.array(weights), members)

    def _members(self) -> list[tuple[str, float, Any]]:
        """Return the name, weight and fitted model of each candidate with a positive weight."""
        entries = zip(self.estimators_.items(), self.weights_, strict=True)
        return [(name, weight, model) for (name, model), weight in entries if weight > 0]

    def _blend(self, X: Array) -> Array:
        factors, total = as_fitted(self, X), np.zeros(len(X))
        for name, weight, model in self._members():
            values = np.ravel(model.predict(factors))
            total += weight * confine(model, self._corridors.get(name), X, values)
        return total


def _blend_weights(
    errors: Array, share: Array, X_tested: Array, sample: _Sample, marginals: Marginals
) -> Array:
    """Return the convex weights that minimise the blend's held-out error."""
    _, responses, counts = sample.rows(slice(None))
    variance = float(np.cov(responses, ddof=0, aweights=counts))
    mse = np.average(errors**2, axis=1, weights=share)
    if mse.min() > NOISE_FREE**2 * variance > 0:
        # With inverse variances as weights, regions without noise would decide the blend, however
        # large the errors were elsewhere. Their square root is a compromise.
        share = share * precisions(marginals, X_tested, errors[mse.argmin()] ** 2, share) ** 0.5
    products = (errors * share) @ errors.T / share.sum()
    return convex_weights(products, marginals.mass, variance)


def _assign_folds(n_rows: int, n_folds: int, rng: np.random.Generator) -> PredefinedSplit:
    if n_folds > n_rows:
        raise ValueError(
            f"cv={n_folds} needs at least {n_folds} rows; got n_samples={n_rows}. "
            "Lower cv, or add rows."
        )
    runs = np.arange(n_rows) >> max((n_rows // max(_RUNS, n_folds)).bit_length() - 1, 0)
    return PredefinedSplit((rng.permutation(runs[-1] + 1) % n_folds)[runs])


def _fit_rows(
    X: Array,
    y: Array,
    weights: Array | None,
    table: Callable[[Array], Data],
    model: Any,
    confined: bool,
    rows: Array | slice,
) -> tuple[Any, list[Corridor | None]]:
    """Fit a clone of the model to ``rows``, and return it with its possible corridors."""
    X, y, weights = _Sample(X, y, weights, table).rows(rows)
    fitted = fit_clone(model, "estimators", table(X), y, weights)[0]
    return fitted, fit_corridors(fitted, X, y, weights) if confined else [None, None, None]


def _test_errors(
    X: Array,
    y: Array,
    weights: Array | None,
    table: Callable[[Array], Data],
    model: Any,
    confined: bool,
    train: Array,
    test: Array,
) -> Array:
    """Return the errors on the test rows, with one row for each choice of corridor."""
    fitted, corridors = _fit_rows(X, y, weights, table, model, confined, train)
    values = quiet_values(fitted, table(X[test]), repr(model))
    return np.array([confine(fitted, each, X[test], values) for each in corridors]) - y[test]
