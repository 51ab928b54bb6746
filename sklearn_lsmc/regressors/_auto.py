"""A stack of adaptive and local proxies, sized to the data."""

import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.model_selection import PredefinedSplit

from .._formula import Blend, Node, formula_of
from .._parallel import by_blocks, root_seed, run_tasks, stream
from .._solvers.stacking import convex_weights
from .._typing import Array, Data, Seed
from .._validation.data import (
    as_counts,
    as_fitted,
    check_values,
    drop_unweighted,
    validate_sample,
)
from .._validation.learners import check_learner, check_splits, fit_clone
from .._validation.parameters import check_flag, check_integer
from ..basis._families import Marginals
from ..basis._terms import count_terms
from ._adaptive import AdaptiveLSMCRegressor
from ._base import ProxyRegressor
from ._lsmc import LSMCRegressor
from ._response_clustered import ResponseClusteredRegressor
from ._variance import NOISE_FREE, precisions

#: Local candidates as (n_clusters, gate_degree, degree), the most flexible first.
_LOCAL_SHAPES = [(6, 5, 1), (4, 5, 2), (3, 3, 2), (2, 3, 3), (6, 2, 2), (3, 2, 2), (6, 1, 2)]
_LOCAL_SHAPES += [(3, 2, 1), (6, 1, 1), (3, 1, 1), (2, 1, 1)]
_MOST_LOCAL = 5
#: A local candidate needs this many rows for each coefficient, and for each term of its gate...
_ROWS_PER_COEFFICIENT, _ROWS_PER_GATE_TERM = 20, 75
#: ...and at most this many multiplications for its gate's Hessian or for its local fits.
_MOST_WORK = 3e10
#: Folds are dealt in at least this many runs of consecutive rows. A run of a Sobol design is
#: itself evenly spread, which random rows are not, and sorted data is still mixed well.
_RUNS = 64
_PREDICTED_ROWS = 2**17


class AutoLSMCRegressor(ProxyRegressor):
    """The proxy to try first: a cross-validated blend of several models.

    Each candidate predicts the rows it was not fitted to. The non-negative weights, summing to
    one, whose blend of those predictions has the least squared error are then applied to the
    candidates refitted on all rows. In that error, a row counts in inverse proportion to the
    standard deviation of the noise around it.

    Parameters
    ----------
    estimators : list or dict of regressors, default=None
        Your own candidates, as a list, a list of (name, regressor) or a dict. None takes
        adaptive polynomials and as many local models as the rows and factors support.
    cv : int, splitter or iterable of splits, default=5
        The folds. An integer deals short runs of consecutive rows to the folds at random.
    n_jobs : int, default=None
        The number of joblib workers. Each fit runs on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the folds.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    leaderboard_ : DataFrame
        A row a candidate, the best first: its out-of-fold ``mse`` and its ``weight``. The noise
        in ``y`` is part of every ``mse``, so small differences matter.
    weights_ : ndarray of shape (n_candidates,)
        The weights, in the order of the candidates.
    estimators_ : dict
        The refitted candidates by name, in that order; None for those of zero weight.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The range of the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import HestonSimulator
    >>> X, y = HestonSimulator().sample(2_000, random_state=0)
    >>> proxy = AutoLSMCRegressor(random_state=0).fit(X, y)
    >>> proxy.leaderboard_.columns.tolist(), round(float(proxy.weights_.sum()), 9)
    (['mse', 'weight'], 1.0)
    """

    _saved = ("estimators_", "weights_", "_errors")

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
        """Cross-validate the candidates, weigh them and refit them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Raw risk factors.
        y : array-like of shape (n_samples,)
            Noisy values.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.
        groups : array-like of shape (n_samples,), default=None
            Passed to the splitter.

        Returns
        -------
        self
            The fitted regressor.
        """
        if not isinstance(self.verbose, numbers.Integral):
            check_flag(self.verbose, "verbose")
        X, y, weights = validate_sample(self, X, y, sample_weight)
        weights = as_counts(weights)
        factors, responses, counts = drop_unweighted(X, y, weights)
        marginals = Marginals.of(factors, counts, 4)
        candidates = _sized_to(marginals) if self.estimators is None else _named(self.estimators)
        cv, rng = self.cv, stream(root_seed(self.random_state))
        if isinstance(cv, numbers.Integral):
            cv = _deal_folds(len(X), check_integer(cv, "cv", 2), rng)
        splits = check_splits(cv, X, y, groups, weights)

        sample = X, y, weights, getattr(self, "feature_names_in_", None)
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "verbose": self.verbose}
        tasks = [(model, *split) for model in candidates.values() for split in splits]
        held_out = run_tasks(_test_errors, sample, tasks, len(tasks), label="Candidates", **options)
        errors = np.concatenate(list(held_out)).reshape(len(candidates), -1)
        tested = np.concatenate([test for _, test in splits])
        share = np.ones(len(tested)) if weights is None else weights[tested]
        mse = np.average(errors**2, axis=1, weights=share)
        variance = float(np.cov(responses, ddof=0, aweights=counts))
        if mse.min() > NOISE_FREE**2 * variance > 0:
            # Full inverse variances would hand the choice to regions without noise, however
            # large the errors elsewhere; their root is the compromise.
            share = (
                share * precisions(marginals, X[tested], errors[mse.argmin()] ** 2, share) ** 0.5
            )
        products = (errors * share) @ errors.T / share.sum()
        self.weights_ = convex_weights(products, marginals.mass, variance)

        kept = [name for name, weight in zip(candidates, self.weights_, strict=True) if weight > 0]
        refits = [(candidates[name], slice(None)) for name in kept]
        fitted = run_tasks(_fit_rows, sample, refits, len(refits), label="Refits", **options)
        self.estimators_: dict[str, Any] = dict.fromkeys(candidates)
        self.estimators_.update(zip(kept, fitted, strict=True))
        self._errors = mse
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        return self

    @property
    def leaderboard_(self) -> pd.DataFrame:
        # Built on demand, so that a pickle does not depend on the version of pandas.
        board = pd.DataFrame({"mse": self._errors, "weight": self.weights_}, list(self.estimators_))
        return board.rename_axis("candidate").sort_values("mse", kind="stable")

    def evaluate(self, X: Array) -> Array:
        """Return the value in each row of an array that is already checked."""
        return by_blocks(self._blend, X, _PREDICTED_ROWS)

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the refitted candidates."""
        kept = {name: model for name, model in self.estimators_.items() if model is not None}
        members = tuple(formula_of(model, inputs) for model in kept.values())
        return Blend(tuple(kept), self.weights_[self.weights_ > 0], members)

    def _blend(self, X: Array) -> Array:
        members = zip(self.weights_, self.estimators_.values(), strict=True)
        factors = as_fitted(self, X)
        parts = [w * np.ravel(model.predict(factors)) for w, model in members if w > 0]
        return np.sum(parts, axis=0)


def _deal_folds(n_rows: int, n_folds: int, rng: np.random.Generator) -> PredefinedSplit:
    if n_folds > n_rows:
        raise ValueError(f"cv={n_folds} needs that many rows; got n_samples={n_rows}.")
    runs = np.arange(n_rows) >> max((n_rows // max(_RUNS, n_folds)).bit_length() - 1, 0)
    return PredefinedSplit((rng.permutation(runs[-1] + 1) % n_folds)[runs])


def _sized_to(marginals: Marginals) -> dict[str, Any]:
    """Return the default candidates that these rows and factors support."""
    n, caps = marginals.mass * (1 + 1e-12), marginals.caps
    candidates: dict[str, Any] = {
        "adaptive, AIC": AdaptiveLSMCRegressor(),
        "adaptive, BIC": AdaptiveLSMCRegressor(criterion="bic"),
    }
    if n >= _ROWS_PER_COEFFICIENT * count_terms(caps, 1):
        candidates["linear"] = LSMCRegressor(1)
    local = {}
    for k, gate_degree, degree in _LOCAL_SHAPES:
        gate, terms = count_terms(caps, gate_degree), count_terms(caps, degree)
        work = n * max(k * (k - 1) / 2 * gate**2, terms**2)
        rows = max(_ROWS_PER_COEFFICIENT * ((k - 1) * gate + k * terms), _ROWS_PER_GATE_TERM * gate)
        if n >= rows and work <= _MOST_WORK:
            model = ResponseClusteredRegressor(k, gate_degree=gate_degree, degree=degree)
            local[f"local {k}-{gate_degree}-{degree}"] = model
    return candidates | dict(list(local.items())[:_MOST_LOCAL])


def _named(estimators: Any) -> dict[str, Any]:
    entries = list(estimators.items()) if isinstance(estimators, Mapping) else estimators
    if not isinstance(entries, list | tuple) or not entries:
        raise ValueError(f"estimators must be a list or dict of regressors; got {estimators!r}.")
    named: dict[str, Any] = {}
    for index, entry in enumerate(entries):
        paired = isinstance(entry, tuple | list) and len(entry) == 2
        name, model = entry if paired else (f"{index}: {type(entry).__name__}", entry)
        if name in named or model is None:
            raise ValueError(f"estimators must be regressors with distinct names; see {name!r}.")
        check_learner(model, f"estimators[{index}]", "predict")
        named[name] = model
    return named


def _table(X: Array, names: Array | None) -> Data:
    return X if names is None else pd.DataFrame(X, columns=names)


def _fit_rows(
    X: Array, y: Array, weights: Array | None, names: Array | None, model: Any, rows: Array | slice
) -> Any:
    X, y, weights = drop_unweighted(X[rows], y[rows], None if weights is None else weights[rows])
    return fit_clone(model, "estimators", _table(X, names), y, weights)[0]


def _test_errors(
    X: Array,
    y: Array,
    weights: Array | None,
    names: Array | None,
    model: Any,
    train: Array,
    test: Array,
) -> Array:
    predicted = _fit_rows(X, y, weights, names, model, train).predict(_table(X[test], names))
    return check_values(predicted, f"The prediction of {model!r}") - y[test]
