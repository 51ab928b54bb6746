"""The fitted state of the scikit-learn classes that a proxy file can hold.

Only public attributes are stored, so that a file stays readable when scikit-learn changes its
private ones. A class that needs private attributes is fitted again on loading, to dummy rows that
do not affect its results.
"""

import inspect
import math
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

from .._formula.building import LINEAR_REGRESSORS, SCALERS
from .._utils import limits
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import as_fitted
from .._validation.frames import as_table
from .._validation.learners import categories_in, categories_of, column_parts, first_step
from .._validation.parameters import check_integer
from ..basis._terms import check_degree

SKLEARN_CLASSES = (
    *SCALERS,
    *LINEAR_REGRESSORS,
    LogisticRegression,
    PolynomialFeatures,
    OneHotEncoder,
    ColumnTransformer,
    MultiOutputRegressor,
    TransformedTargetRegressor,
)
#: The attributes that predictions use, and the few other results that users read. None of them
#: grows with the number of rows.
_ATTRIBUTES = """
    n_features_in mean var scale min data_min data_max data_range max_abs center n_samples_seen
    coef intercept classes alpha l1_ratio lambda sigma X_offset X_scale estimators
    regressor transformer sparse_output
""".split()  # noqa: SIM905


def as_input(estimator: Any, points: Array) -> Data:
    """Return numbers as rows for an estimator. An encoded factor takes its categories in turn."""
    return as_fitted(first_step(estimator), _with_categories(points, categories_of(estimator)))


def _with_categories(points: Array, categories: dict[int, Array]) -> Array:
    cells = points.astype(object) if categories else points
    for j, own in categories.items():
        cells[:, j] = np.resize(own, len(cells))
    return cells


def changed_parameters(estimator: Any) -> dict[str, Any]:
    """Return only the non-default parameters, since later scikit-learn versions may drop others."""
    parameters = estimator.get_params(deep=False)
    if isinstance(estimator, ColumnTransformer) and hasattr(estimator, "transformers_"):
        return {
            "transformers": [],
            "verbose_feature_names_out": estimator.verbose_feature_names_out,
        }
    defaults = inspect.signature(type(estimator)).parameters
    return {k: v for k, v in parameters.items() if repr(v) != repr(defaults[k].default)}


def get_state(estimator: Any) -> dict[str, Any]:
    """Return the fitted state."""
    state = {
        name: vars(estimator)[f"{name}_"] for name in _ATTRIBUTES if f"{name}_" in vars(estimator)
    }
    if isinstance(estimator, ColumnTransformer):
        if estimator.transformer_weights:
            raise ValueError("A proxy file cannot hold transformer_weights. Use joblib or skops.")
        state["parts"] = column_parts(estimator)
    if isinstance(estimator, OneHotEncoder):
        if getattr(estimator, "infrequent_categories_", None) is not None:
            raise ValueError(
                "A proxy file cannot hold a OneHotEncoder with min_frequency or max_categories. "
                "Use joblib or skops."
            )
        state["categories"] = estimator.categories_
    if isinstance(estimator, TransformedTargetRegressor):
        row = as_input(estimator, np.zeros((1, estimator.n_features_in_)))
        with inner_step():
            state["target_shape"] = estimator.predict(row).shape[1:]
    return state


def set_state(estimator: Any, state: dict[str, Any], names: list[str] | None) -> None:
    """Give a new estimator a fitted state."""
    if isinstance(estimator, TransformedTargetRegressor):
        _restore_target(estimator, state)
        return
    n_features = check_integer(state["n_features_in"], "n_features_in")
    limits.BASIS_TERMS.check(n_features, "One of its steps", "")

    def row_of(categories: dict[int, Array]) -> Data:
        return as_table(_with_categories(np.zeros((1, n_features)), categories), names)

    if isinstance(estimator, PolynomialFeatures):
        degree = check_degree(int(np.max(estimator.degree)))
        size = math.comb(n_features + degree, degree)
        if estimator.interaction_only:
            size = sum(math.comb(n_features, k) for k in range(degree + 1))
        limits.BASIS_TERMS.check(size, "Its PolynomialFeatures", "")
        estimator.fit(row_of({}))
    elif isinstance(estimator, OneHotEncoder):
        given, known = estimator.categories, state["categories"]
        known = [own if isinstance(own, np.ndarray) else np.array(own, object) for own in known]
        estimator.set_params(categories=known).fit(row_of(dict(enumerate(known))))
        estimator.categories, estimator.categories_ = given, known
    elif isinstance(estimator, ColumnTransformer):
        _restore_columns(estimator, state["parts"], row_of(categories_in(state["parts"])), names)
    for name in state.keys() & set(_ATTRIBUTES):
        setattr(estimator, f"{name}_", state[name])


def _restore_target(model: TransformedTargetRegressor, state: dict[str, Any]) -> None:
    """Fit a dummy regressor so that the model learns its target's shape, and then replace it."""
    parameters, ones = model.get_params(deep=False), (1,) * len(state["target_shape"])
    model.set_params(regressor=DummyRegressor(), transformer=None, check_inverse=False)
    model.fit(np.zeros((1, 1)), np.zeros((1, *ones))).set_params(**parameters)
    model.regressor_, model.transformer_ = state["regressor"], state["transformer"]


def _restore_columns(
    transformer: ColumnTransformer, parts: Any, rows: Any, names: list[str] | None
) -> None:
    """Fit a ColumnTransformer without refitting its steps, which are already fitted."""

    def frozen(step: Any) -> Any:
        return step if isinstance(step, str) else FrozenEstimator(step)

    listed = [(name, step, [names[j] for j in at] if names else at) for name, step, at in parts]
    remainder = listed.pop()[1] if listed[-1][0] == "remainder" else "drop"
    if remainder != "drop":  # Columns that were dropped by name must not join the remainder.
        unused = set(range(rows.shape[1])).difference(*(at for _, _, at in parts))
        listed += [("dropped columns", "drop", sorted(unused))] if unused else []
    transformer.transformers = [(name, frozen(step), columns) for name, step, columns in listed]
    transformer.remainder = frozen(remainder)
    transformer.fit(rows)
    transformer.transformers, transformer.remainder = listed, remainder
    transformer.transformers_ = [
        (name, step.estimator if isinstance(step, FrozenEstimator) else step, columns)
        for name, step, columns in transformer.transformers_
    ]
