"""Build the formula of a fitted estimator.

This library's estimators have a ``to_formula`` method. The supported scikit-learn estimators are
handled here.
"""

import functools
from typing import Any

import numpy as np
from sklearn import linear_model, preprocessing
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from .._utils.typing import Array
from .._validation.learners import best_of, column_parts, steps_of
from .nodes import Clip, Join, Node, NoFormulaError, Product, Take, entries_of, linear

SCALERS = tuple(
    getattr(preprocessing, f"{kind}Scaler") for kind in ("Standard", "MinMax", "MaxAbs", "Robust")
)
_LINEAR_NAMES = """
    LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV LassoLars
    LassoLarsCV LassoLarsIC OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV BayesianRidge
    ARDRegression HuberRegressor QuantileRegressor TheilSenRegressor SGDRegressor
"""
LINEAR_REGRESSORS = tuple(getattr(linear_model, name) for name in _LINEAR_NAMES.split())


def formula_of(estimator: Any, inputs: Node) -> Node:
    """Return the formula that a fitted estimator, Pipeline or search applies to ``inputs``."""
    estimator = best_of(estimator)
    kind = type(estimator)  # A subclass may compute something else.
    if isinstance(estimator, Pipeline):
        for step in steps_of(estimator):
            inputs = formula_of(step, inputs)
        return inputs
    if hasattr(estimator, "to_formula"):
        return estimator.to_formula(inputs)
    if kind in LINEAR_REGRESSORS:
        return linear(inputs, estimator.coef_, estimator.intercept_)
    if kind in SCALERS:
        return _scaled(estimator, inputs)
    if kind is preprocessing.PolynomialFeatures:
        return _monomials(estimator.powers_, inputs)
    if kind is MultiOutputRegressor:
        return Join(tuple(formula_of(each, inputs) for each in estimator.estimators_))
    if kind is TransformedTargetRegressor:
        return _unscaled(estimator.transformer_, formula_of(estimator.regressor_, inputs))
    if kind is ColumnTransformer and not estimator.transformer_weights:
        return Join(tuple(_on_columns(*part[1:], inputs) for part in column_parts(estimator)))
    raise NoFormulaError(f"{estimator!r} cannot be written as a formula")


def logits_of(classifier: Any, inputs: Node) -> Node:
    """Return scores whose softmax is a fitted classifier's probabilities."""
    classifier = best_of(classifier)
    if isinstance(classifier, Pipeline):
        *transformers, last = steps_of(classifier)
        for step in transformers:
            inputs = formula_of(step, inputs)
        return logits_of(last, inputs)
    is_logit = type(classifier) is linear_model.LogisticRegression
    if is_logit and len(classifier.classes_) == 2:
        coef = np.vstack([0 * classifier.coef_, classifier.coef_])
        return linear(inputs, coef, np.append(0.0, classifier.intercept_))
    if is_logit and classifier.solver != "liblinear":
        return linear(inputs, classifier.coef_, classifier.intercept_)
    raise NoFormulaError(f"{classifier!r} cannot be written as a formula")


def _on_columns(step: Any, positions: list[int], inputs: Node) -> Node:
    chosen = Take(inputs, np.array(positions))
    return chosen if step == "passthrough" else formula_of(step, chosen)


def _scaled(scaler: Any, inputs: Node) -> Node:
    ones = np.ones(inputs.size)
    if isinstance(scaler, preprocessing.MinMaxScaler):
        scaled = linear(inputs, np.diag(scaler.scale_), scaler.min_)
        low, high = scaler.feature_range
    else:
        has_mean = getattr(scaler, "with_mean", False)
        center = scaler.mean_ if has_mean else getattr(scaler, "center_", None)
        scale = ones if scaler.scale_ is None else scaler.scale_
        scaled = linear(inputs, np.diag(1 / scale), origin=0.0 if center is None else center)
        low, high = -1.0, 1.0
    return Clip(scaled, low * ones, high * ones) if getattr(scaler, "clip", False) else scaled


def _unscaled(scaler: Any, values: Node) -> Node:
    if type(scaler) not in SCALERS:
        raise NoFormulaError(f"its target is transformed by {scaler!r}, which is not a scaler")
    scale = np.ones(values.size) if scaler.scale_ is None else scaler.scale_
    slopes = 1 / scale if isinstance(scaler, preprocessing.MinMaxScaler) else scale
    starts = scaler.inverse_transform(np.zeros((1, values.size)))[0]
    parts = tuple(map(linear, entries_of(values), slopes, starts))
    return Join(parts) if len(parts) > 1 else parts[0]


def _monomials(powers: Array, inputs: Node) -> Node:
    terms, entries = [], [Take(inputs, np.array([j])) for j in range(inputs.size)]
    for row in powers:
        factors: list[Node] = [entries[j] for j in np.repeat(np.arange(len(row)), row)]
        terms.append(functools.reduce(Product, factors or [linear(inputs, np.zeros(1), 1.0)]))
    return Join(tuple(terms))
