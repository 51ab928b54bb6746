"""A proxy that reproduces one accurately valued scenario."""

from typing import Any

import numpy as np
import pandas as pd

from .._formula import Node, formula_of, linear
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.rows import root_mean_square
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.base import check_base
from .._validation.data import as_fitted, factor_names
from .._validation.frames import plain
from .._validation.labels import labels_of
from .._validation.learners import (
    check_learner,
    fit_clone,
    has_draws,
    posterior_draws,
    quiet_values,
)
from .._validation.outputs import numbered, order_of_outputs
from .._validation.parameters import check_number, check_numbers
from ._base import count_parameters
from ._posterior.base import ErrorBarRegressor
from ._wrapping import fit_wrapped, output_of

#: This many draws give a standard error to within 5%. They are made for this many rows at a time,
#: which limits their memory.
_N_DRAWS, _BLOCK = 200, 4_096
#: A shift of more than this many standard deviations of ``y`` is too large to be a fitting error,
#: and suggests a mistake in the scenario or its value.
_SUSPECT_SHIFT = 3.0


class AnchoredRegressor(ErrorBarRegressor):
    """A proxy that reproduces a known value exactly, such as that of the base balance sheet.

    It fits another regressor, and shifts all of its predictions by a constant so that the base
    scenario gets the given value. If that regressor has an error bar, each of its draws is shifted
    in the same way, so the error is zero in the base scenario.

    Parameters
    ----------
    estimator : regressor
        The regressor to fit and shift. It is cloned before fitting.
    scenario : array-like of shape (n_features,), mapping or float
        The base scenario. A single number is used for every factor.
    value : float, mapping or array-like of shape (n_outputs,)
        The accurately known value of the base scenario. If ``y`` has several columns, give a value
        for each, by name or in their order, or zero for all of them.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone of ``estimator``.
    scenario_ : ndarray of shape (n_features,)
        The base scenario, in the order of the factors.
    shift_ : float
        The constant that is added to the predictions of ``estimator_``. It is ``value`` minus that
        regressor's prediction for the base scenario.
    outputs_ : dict
        If ``y`` has several columns, the proxy of each, by name. These then hold the attributes
        above.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> proxy = AnchoredRegressor(LSMCRegressor(1), [0.0], 1.0).fit([[-1], [1]], [0.2, 2.2])
    >>> proxy.predict([[0], [1]]).round(8), round(proxy.shift_, 8)
    (array([1., 2.]), -0.2)
    """

    _saved = ("estimator_", "scenario_", "shift_")

    def __init__(self, estimator: Any, scenario: Data, value: Data) -> None:
        self.estimator = estimator
        self.scenario = scenario
        self.value = value

    def _check_parameters(self) -> None:
        check_learner("None" if self.estimator is None else self.estimator, "estimator", "predict")

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        check_number(self.value, "value")
        self.scenario_ = check_base(self.scenario, factor_names(self), "scenario")
        self.estimator_, _ = fit_clone(self.estimator, "estimator", as_fitted(self, X), y, weights)
        self.shift_ = self._shift(self.estimator_, self.scenario_, self.value, y, "y")

    def _fit_outputs(
        self, X: Array, columns: dict[str, Array], weights: Array | None, *_: Any
    ) -> None:
        values = _value_of_each(self.value, list(columns))
        scenario = check_base(self.scenario, factor_names(self), "scenario")
        fits = fit_wrapped(self.estimator, as_fitted(self, X), columns, weights)

        def anchored(fit: Any, value: float, y: Array, name: str) -> Any:
            shift = self._shift(fit, scenario, value, y, name)
            return output_of(
                self, {"value": value}, estimator_=fit, scenario_=scenario, shift_=shift
            )

        outputs = {
            name: anchored(fit, value, y, f"the column {name!r} of y")
            for (name, y), fit, value in zip(columns.items(), fits.outputs, values, strict=True)
        }
        shifted = {name: y + outputs[name].shift_ for name, y in columns.items()}
        self._set_outputs(outputs, X, shifted, weights)
        if fits.error_correlation is not None:
            self.error_correlation_ = fits.error_correlation
        if fits.total_shares is not None:
            total = np.sum(list(columns.values()), axis=0)
            self.total_ = anchored(fits.total, sum(values), total, "the sum of y")
            self.total_shares_ = fits.total_shares

    def _shift(self, fit: Any, scenario: Array, value: float, y: Array, name: str) -> float:
        shift = value - float(quiet_values(fit, as_fitted(self, scenario[None]), "estimator")[0])
        if abs(shift) > _SUSPECT_SHIFT * y.std() > 0:
            warn(
                f"The anchor moves the proxy by {shift:.4g}, which is far more than the standard "
                f"deviation of {name}, {y.std():.4g}. Check the scenario, and the sign and units "
                "of its value.",
                DataWarning,
            )
        return shift

    def _why_no_error_bar(self) -> str | None:
        if all(has_draws(getattr(part, "estimator_", self.estimator)) for part in self._parts()):
            return None
        return "This proxy has no error bar, because its estimator has no sample_y method."

    def _draws(self, X: Array, n_draws: int, rng: np.random.Generator) -> Array:
        points = as_fitted(self, np.vstack([self.scenario_, X]))
        draws = posterior_draws(self.estimator_, points, n_draws, rng).T
        return draws[1:] - draws[0] + self.value

    def _std_errors(self, X: Array, values: Array) -> Array:
        errors = np.empty(len(X))
        for rows in row_blocks(len(X), _BLOCK):
            draws = self._draws(X[rows], _N_DRAWS, stream(root_seed(0)))
            errors[rows] = root_mean_square(draws.T - values[rows])
        return errors

    def _evaluate(self, X: Array) -> Array:
        return quiet_values(self.estimator_, as_fitted(self, X), "estimator") + self.shift_

    def _formula(self, inputs: Node) -> Node:
        """Return the regressor's formula plus the shift."""
        formula = formula_of(self.estimator_, inputs)
        return linear(formula, np.ones(formula.size), self.shift_)

    def count_coefficients(self) -> int:
        """Return how many coefficients the regressor has."""
        return count_parameters(self.estimator_)


def _value_of_each(value: Any, outputs: list[str]) -> list[float]:
    """Return the base value of each output, in their order."""
    if isinstance(value := plain(value), pd.DataFrame) and len(value) == 1:
        value = value.iloc[0]
    if (labels := labels_of(value)) is not None:
        names = [f"y{label}" if isinstance(label, int) else str(label) for label in labels]
        numbers = [check_number(value[label], f"value[{label!r}]") for label in labels]
    elif np.ndim(value):
        numbers = check_numbers(value, "value").tolist()
        names = numbered(len(numbers))
    elif check_number(value, "value") == 0:
        return [0.0] * len(outputs)
    else:
        raise ValueError(
            f"value is the one number {value!r}, but y has the columns {outputs}. Give a value for "
            "each, as a mapping or a sequence."
        )
    return [numbers[j] for j in order_of_outputs(names, outputs, "value")]
