"""Check, fit, unwrap and draw from the estimators that users pass to this library.

Only this module looks inside a Pipeline, a search, a FrozenEstimator, a
TransformedTargetRegressor or a MultiOutputRegressor to find the proxy in it.
"""

import copy
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import check_cv
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler, RobustScaler, StandardScaler

from .._utils.correlation import correlated
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .data import check_lengths, checked_outputs
from .expansion import warn_if_pipeline_expands_twice
from .frames import plain, select_rows
from .parameters import check_integer
from .weight_routing import fit_weighted

#: A MultiOutputRegressor does not record how its outputs' noise is correlated. Lines of business
#: tend to lose together, so this is assumed. It is halfway between independence and the worst case.
_UNKNOWN_CORRELATION = 0.5
#: Outputs are correlated in units of their standard errors, which takes at least this many draws.
_FEWEST_MIXED = 12
#: The draws of outputs that are added up are made in blocks of this many numbers, or 64 MB.
_BLOCK_CELLS = 2**23


def check_learner(learner: Any, name: str, method: str) -> None:
    """Raise an error if an inner estimator cannot be cloned and fitted, or lacks ``method``."""
    if learner is None:
        return
    if isinstance(learner, type):
        raise ValueError(f"{name} must be an instance; write {learner.__name__}().")
    # Stacking shows the methods of its default final estimator only once it is fitted.
    is_default_stack = getattr(innermost(learner), "final_estimator", "none") is None
    for needed in ("get_params", "fit", method):
        if not hasattr(type(innermost(learner)) if is_default_stack else learner, needed):
            raise ValueError(
                f"{name} must be a scikit-learn estimator with a {needed} method; "
                f"{learner!r} has none."
            )
    warn_if_pipeline_expands_twice(learner)


def seeded_clone(learner: Any, seed: int) -> Any:
    """Return a clone in which every ``random_state`` that was None is set to ``seed``."""
    learner = clone(learner)
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return learner.set_params(**dict.fromkeys(unseeded, seed))


def routing_for_splitter(request: Any, cv: Any) -> Any:
    """Request ``groups`` as metadata for ``fit`` if the splitter ``cv`` requests it."""
    if hasattr(cv, "get_metadata_routing") and request.fit.requests.get("groups") is None:
        wanted = cv.get_metadata_routing().split.requests.get("groups")
        request.fit.add_request(param="groups", alias=wanted)
    return request


def fit_clone(
    learner: Any, name: str, X: Data, y: Array | None, weights: Array | None, method: str = "fit"
) -> tuple[Any, Any]:
    """Fit a clone of ``learner``, and return the clone and the result of ``method``."""
    learner = clone(learner)
    return learner, quiet_fit(learner, name, X, y, weights, method)


@inner_step()
def quiet_fit(
    learner: Any, name: str, X: Data, y: Array | None, weights: Array | None, method: str = "fit"
) -> Any:
    """Fit ``learner`` in place, without the data warnings that the caller has already given."""
    if weights is None:
        return getattr(learner, method)(X, y)
    return fit_weighted(learner, name, X, y, weights, method)


def check_splits(
    cv: Any, X: Array, y: Array, groups: Data, weights: Array | None
) -> list[tuple[Array, Array]]:
    """Return the training and test rows of each split that has positive weight in both parts."""
    if isinstance(cv, numbers.Real | str):
        n_folds = check_integer(cv, "cv", 2)
        if n_folds > len(X):
            raise ValueError(f"cv={n_folds} needs at least {n_folds} rows; got n_samples={len(X)}.")
    rows = np.arange(len(X))
    splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y, groups)]
    counted = np.ones(len(X), dtype=bool) if weights is None else weights > 0
    usable = [
        (train, test) for train, test in splits if counted[train].any() and counted[test].any()
    ]
    if not usable:
        raise ValueError(
            "No split of cv has rows of positive weight in both its training set and its test set."
        )
    return usable


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "scoring"))


def best_of(estimator: Any) -> Any:
    """Return the estimator inside fitted searches and FrozenEstimators, or else the estimator."""
    if isinstance(estimator, FrozenEstimator):
        return best_of(estimator.estimator)
    if not (_is_search(estimator) and hasattr(estimator, "cv_results_")):
        return estimator
    if not hasattr(estimator, "best_estimator_"):
        raise ValueError("The search has no best estimator; run it with refit=True.")
    return best_of(estimator.best_estimator_)


def _layers(estimator: Any) -> Iterator[Any]:
    """Yield an estimator, the one inside it that predicts, and so on. They need not be fitted."""
    yield estimator
    if isinstance(estimator, FrozenEstimator):
        yield from _layers(estimator.estimator)
    elif isinstance(estimator, Pipeline):
        yield from _layers(estimator.steps[-1][1])
    elif isinstance(estimator, TransformedTargetRegressor):
        yield from _layers(getattr(estimator, "regressor_", estimator.regressor))
    elif _is_search(estimator):
        yield from _layers(getattr(estimator, "best_estimator_", estimator.estimator))


def innermost(proxy: Any) -> Any:
    """Return the regressor inside all the wrappers of an estimator, or of its ``predict``."""
    return list(_layers(getattr(proxy, "__self__", proxy)))[-1]


def output_proxies(proxy: Any) -> dict[str, Any]:
    """Return the regressor of each output by name. A fit to a single output has none."""
    last = innermost(proxy)
    if isinstance(last, MultiOutputRegressor):
        return {f"y{j}": each for j, each in enumerate(getattr(last, "estimators_", []))}
    return getattr(last, "outputs_", {})


def is_frozen(estimator: Any) -> bool:
    """Return whether fitting would leave the estimator that predicts as it is."""
    return any(isinstance(layer, FrozenEstimator) for layer in _layers(estimator))


def _without_target_transformer(estimator: Any) -> Any:
    estimator = best_of(estimator)
    while isinstance(estimator, TransformedTargetRegressor) and hasattr(estimator, "regressor_"):
        estimator = best_of(estimator.regressor_)
    return estimator


def steps_of(pipeline: Pipeline) -> list[Any]:
    """Return the steps of a Pipeline, except those that are None or ``"passthrough"``."""
    return [step for _, step in pipeline.steps if step not in (None, "passthrough")]


def final_step(estimator: Any) -> Any:
    """Return the last step of a Pipeline, however deeply nested, and anything else as it is."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return estimator


def first_step(estimator: Any) -> Any:
    """Return the estimator that receives the raw factors, inside any searches and Pipelines."""
    estimator = _without_target_transformer(estimator)
    if isinstance(estimator, Pipeline) and (steps := steps_of(estimator)):
        return first_step(steps[0])
    return estimator


def fitted_range(estimator: Any) -> tuple[Array, Array] | None:
    """Return each raw factor's minimum and maximum in the fit, or None if no step records them."""
    estimator = _without_target_transformer(estimator)
    if isinstance(estimator, MultiOutputRegressor):
        return fitted_range(estimator.estimators_[0])
    if hasattr(estimator, "data_min_"):
        return estimator.data_min_, estimator.data_max_
    if not isinstance(estimator, Pipeline):
        return None
    first, *rest = steps_of(estimator)
    found = fitted_range(first)
    if found is None and rest and isinstance(first, StandardScaler | RobustScaler | MaxAbsScaler):
        scaled = fitted_range(make_pipeline(*rest))
        return None if scaled is None else tuple(first.inverse_transform(np.array(scaled)))
    return found


def column_parts(transformer: ColumnTransformer) -> list[tuple[str, Any, list[int]]]:
    """Return the name, step and column positions of each transformer that produces output.

    The step is either a fitted transformer or ``"passthrough"``.
    """
    names = list(getattr(transformer, "feature_names_in_", []))
    parts = []
    for name, step, columns in transformer.transformers_:
        positions = _positions(columns, names, transformer.n_features_in_)
        if type(step) is FunctionTransformer and step.func is None:
            step = "passthrough"
        if step != "drop" and positions:
            parts.append((name, step, positions))
    return parts


def _positions(columns: Any, names: list[str], n_columns: int) -> list[int]:
    if isinstance(columns, slice):
        start, stop = columns.start, columns.stop
        start = names.index(start) if isinstance(start, str) else start
        stop = names.index(stop) + 1 if isinstance(stop, str) else stop
        return list(range(n_columns)[start : stop : columns.step])
    listed = [names.index(c) if isinstance(c, str) else c for c in np.ravel(columns).tolist()]
    return np.arange(n_columns)[listed].tolist()


def categories_of(estimator: Any) -> dict[int, Array]:
    """Return the categories of each raw factor that a fitted encoder receives, by position."""
    first = first_step(estimator)
    if isinstance(first, ColumnTransformer) and hasattr(first, "transformers_"):
        return categories_in(column_parts(first))
    return dict(enumerate(getattr(first, "categories_", [])))


def categories_in(parts: list[tuple[str, Any, list[int]]]) -> dict[int, Array]:
    """Return the same for the ``column_parts`` of a ColumnTransformer."""
    return {at[j]: own for _, step, at in parts for j, own in categories_of(step).items()}


def stages(estimator: Any, X: Data) -> Iterator[tuple[Any, Data]]:
    """Yield each fitted step inside searches and Pipelines, with ``X`` as it receives it."""
    estimator = best_of(estimator)
    if not isinstance(estimator, Pipeline):
        yield estimator, X
        return
    steps = steps_of(estimator)
    for step in steps:
        yield from stages(step, X)
        if step is not steps[-1]:
            X = step.transform(X)


def numeric_columns(X: Data) -> pd.DataFrame:
    """Return the columns of finite numbers, as floats. A Pipeline may also take text and gaps."""
    table = pd.DataFrame(plain(X)).infer_objects().select_dtypes(["number", "bool"]).astype(float)
    return table.loc[:, np.isfinite(table.to_numpy()).all(axis=0)]


def predicted_outputs(proxy: Any, X: Data, name: str = "estimator") -> tuple[Array, list[str]]:
    """Return the ``checked_outputs`` of a fitted estimator or a function of ``X``."""
    function = getattr(proxy, "predict", proxy)
    if not callable(function):
        raise ValueError(f"{name} must be a fitted estimator or a function of X; got {proxy!r}.")
    table, names = checked_outputs(function(X), f"The result of {name}")
    check_lengths(**{"X": X, f"the result of {name}": table})
    return table, names and (list(output_proxies(proxy)) or names)


def predicted_values(proxy: Any, X: Data, name: str = "proxy") -> Array:
    """Return one finite value per row, from a fitted estimator or a function of ``X``.

    The values of an estimator's outputs are added up. A function could return several by mistake.
    """
    table, names = predicted_outputs(proxy, X, name)
    if names and not hasattr(getattr(proxy, "__self__", proxy), "predict"):
        raise ValueError(f"The result of {name} must be one column; got shape {table.shape}.")
    return table.sum(axis=1) if names else table[:, 0]


def quiet_values(proxy: Any, X: Data, name: str = "proxy") -> Array:
    """Return ``predicted_values`` without warnings, for a caller that checks extrapolation."""
    with inner_step():
        return predicted_values(proxy, X, name)


def last_stage(estimator: Any, X: Data) -> tuple[Any, Data]:
    """Return the estimator that makes the prediction, and ``X`` as it receives it."""
    *_, last = stages(estimator, X)
    return last


def innermost_stage(estimator: Any, X: Data) -> tuple[Any, Data]:
    """Return the estimator that records the fitted region, and ``X`` as it receives it.

    This also looks inside a TransformedTargetRegressor and a MultiOutputRegressor, so the
    estimator's predictions may differ from the proxy's.
    """
    last, inputs = last_stage(getattr(estimator, "__self__", estimator), X)
    inner = _without_target_transformer(last)
    if isinstance(inner, MultiOutputRegressor):
        inner = inner.estimators_[0]
    return (last, inputs) if inner is last else innermost_stage(inner, inputs)


def has_draws(proxy: Any) -> bool:
    """Return whether an estimator can draw from its posterior, once it is fitted."""
    if isinstance(last := innermost(proxy), MultiOutputRegressor):
        return has_draws(getattr(last, "estimators_", [last.estimator])[0])
    return any(hasattr(layer, "sample_y") for layer in _layers(proxy))


def require_draws(regressor: Any) -> Any:
    """Return the regressor, or raise an error if it cannot draw from its posterior."""
    if not has_draws(regressor):
        raise ValueError(
            "The proxy must have a sample_y method, as joint fits of local LSMC and "
            f"BayesianLSMCRegressor do; {regressor!r} has none."
        )
    return regressor


def posterior_draws(proxy: Any, X: Data, n_samples: int, rng: np.random.Generator) -> Array:
    """Return draws of the value from the ``sample_y`` inside a proxy, with one row per draw.

    The draws of several outputs are added up.
    """
    if not (n_outputs := len(output_proxies(proxy))):
        draws = output_draws(proxy, X, n_samples, rng)
        return draws[0] if len(draws) == 1 else draws.sum(axis=0)
    blocks = row_blocks(len(X), max(_BLOCK_CELLS // (n_outputs * n_samples), 1))
    # Each block starts from the same state, so that it gets the same functions.
    states = [*(copy.deepcopy(rng) for _ in blocks[1:]), rng]
    sums = [
        output_draws(proxy, select_rows(X, rows), n_samples, state).sum(axis=0)
        for rows, state in zip(blocks, states, strict=True)
    ]
    return np.hstack(sums)


@inner_step()
def output_draws(
    proxy: Any, X: Data, n_samples: int, rng: np.random.Generator, columns: Sequence[int] = ()
) -> Array:
    """Return joint draws, with an axis for the outputs, for the draws and for the rows.

    ``columns`` may select some outputs. The others are then drawn only if these depend on them.
    """
    last, inputs = last_stage(proxy, X)
    if isinstance(last, TransformedTargetRegressor):  # Its transformer may mix the outputs.
        inner = output_draws(last.regressor_, inputs, n_samples, rng)
        draws = last.transformer_.inverse_transform(inner.reshape(len(inner), -1).T)
        draws = np.reshape(np.transpose(draws), (-1, *inner.shape[1:]))
    elif output_proxies(last):
        return _joint_draws(last, inputs, n_samples, int(rng.integers(2**31)), list(columns))
    else:
        shape, seed = (len(X), n_samples), int(rng.integers(2**31))
        sample_y = _without_noise(require_draws(last)).sample_y
        draws = np.asarray(sample_y(inputs, n_samples=n_samples, random_state=seed), np.float64)
        draws = draws[:, None] if draws.ndim == 2 else draws
        if draws.shape[::2] != shape or not np.isfinite(draws).all():
            raise ValueError(f"sample_y must return finite values of shape {shape}.")
        draws = draws.transpose(1, 2, 0)
    return draws[list(columns)] if columns else draws


def _joint_draws(regressor: Any, X: Data, n_samples: int, seed: int, columns: list[int]) -> Array:
    """Draw from the proxies of the outputs, and reconcile the draws with any fit to their total."""
    parts, total = list(output_proxies(regressor).values()), getattr(regressor, "total_", None)
    every, root = list(range(len(parts))), root_seed(seed)
    columns = columns or every
    drawn = columns if total is None or len(columns) == 1 else every
    n_draws = max(n_samples, _FEWEST_MIXED)
    draws = np.array([posterior_draws(parts[j], X, n_draws, stream(root, j)) for j in drawn])
    if len(drawn) > 1:
        assumed = np.where(np.eye(len(parts)), 1.0, _UNKNOWN_CORRELATION)
        correlation = getattr(regressor, "error_correlation_", assumed)[np.ix_(drawn, drawn)]
        draws = correlated(correlation, [parts[j].predict(X) for j in drawn], draws)
    if total is None:
        return draws[:, :n_samples]
    if len(drawn) == 1:  # Its own error is close to the reconciled one, and far quicker to draw.
        return draws[:, :n_samples] + regressor.predict(X).T[drawn] - parts[drawn[0]].predict(X)
    gaps = posterior_draws(total, X, n_draws, stream(root, len(parts))) - draws.sum(axis=0)
    return (draws + regressor.total_shares_[:, None, None] * gaps)[columns, :n_samples]


def _without_noise(regressor: Any) -> Any:
    """Return a Gaussian process whose draws are of the value, and not of new noisy paths.

    A WhiteKernel adds nothing to the covariance between the new rows and the fitted ones, so the
    fit stays as it is when its level is set to zero.
    """
    if not hasattr(getattr(regressor, "kernel_", None), "get_params"):
        return regressor
    regressor, kernel = copy.copy(regressor), clone(regressor.kernel_)
    levels = [name for name in kernel.get_params() if name.endswith("noise_level")]
    regressor.kernel_ = kernel.set_params(**dict.fromkeys(levels, 0.0))
    return regressor
