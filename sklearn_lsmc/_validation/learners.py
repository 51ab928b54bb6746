"""Check, fit and look inside the estimators that users pass to this library's estimators."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import check_cv
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MaxAbsScaler, RobustScaler, StandardScaler

from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .data import check_lengths, check_values
from .expansion import warn_if_pipeline_expands_twice
from .parameters import check_integer
from .weight_routing import fit_weighted


def check_learner(learner: Any, name: str, method: str) -> None:
    """Raise an error if an inner estimator cannot be cloned and fitted, or lacks ``method``."""
    if learner is None:
        return
    if isinstance(learner, type):
        raise ValueError(f"{name} must be an instance; write {learner.__name__}().")
    for needed in ("get_params", "fit", method):
        if not hasattr(learner, needed):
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


def best_of(estimator: Any) -> Any:
    """Return a fitted search's best estimator, and anything else as it is."""
    while hasattr(estimator, "cv_results_") and hasattr(estimator, "refit"):
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("The search has no best estimator; run it with refit=True.")
        estimator = estimator.best_estimator_
    return estimator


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
    if not isinstance(estimator, Pipeline):
        return (
            (estimator.data_min_, estimator.data_max_) if hasattr(estimator, "data_min_") else None
        )
    first, *rest = steps_of(estimator)
    found = fitted_range(first)
    if found is None and rest and isinstance(first, StandardScaler | RobustScaler | MaxAbsScaler):
        scaled = fitted_range(make_pipeline(*rest))
        return None if scaled is None else tuple(first.inverse_transform(np.array(scaled)))
    return found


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


def predicted_values(proxy: Any, X: Data, name: str = "proxy") -> Array:
    """Return one finite value per row, from a fitted estimator or a function of ``X``."""
    function = getattr(proxy, "predict", proxy)
    if not callable(function):
        raise ValueError(f"{name} must be a fitted estimator or a function of X; got {proxy!r}.")
    values = check_values(function(X), f"The result of {name}")
    check_lengths(**{"X": X, f"the result of {name}": values})
    return values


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

    This also looks inside a TransformedTargetRegressor, so the estimator's predictions may be in
    different units from the proxy's.
    """
    last, inputs = last_stage(estimator, X)
    inner = _without_target_transformer(last)
    return (last, inputs) if inner is last else innermost_stage(inner, inputs)


def require_draws(regressor: Any) -> Any:
    """Return the regressor, or raise an error if it cannot draw from its posterior."""
    if not hasattr(regressor, "sample_y"):
        raise ValueError(
            "The proxy must have a sample_y method, as joint fits of local LSMC and "
            f"BayesianLSMCRegressor do; {regressor!r} has none."
        )
    return regressor


def posterior_draws(proxy: Any, X: Data, n_samples: int, rng: np.random.Generator) -> Array:
    """Return draws from the ``sample_y`` of a proxy or of its last step, with one row per draw."""
    last, inputs = last_stage(proxy, X)
    shape, seed = (len(X), n_samples), int(rng.integers(2**31))
    with inner_step():
        draws = require_draws(last).sample_y(inputs, n_samples=n_samples, random_state=seed)
    draws = np.asarray(draws, dtype=np.float64)
    if draws.shape != shape or not np.isfinite(draws).all():
        raise ValueError(f"sample_y must return finite values of shape {shape}.")
    return draws.T
