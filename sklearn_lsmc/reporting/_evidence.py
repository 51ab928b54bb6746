"""Everything that a report states, computed once."""

import hashlib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._estimate import Estimate, from_sources
from .._sequential.base_value import BaseValue, loss_from
from .._sequential.holding import Position
from .._uncertainty.expressions import of_proxy
from .._uncertainty.figures import mean_of
from .._uncertainty.near import DECIDING_TAILS, loss_at_rank
from .._uncertainty.quantity import Quantity
from .._uncertainty.sampling import scenario_error
from .._utils.limits import ROUNDING
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, ExtrapolationWarning, inner_step
from .._validation.base import warn_if_base_is_remote
from .._validation.data import (
    check_factors,
    check_lengths,
    check_scenario_weight,
    warn_if_misaligned,
)
from .._validation.extrapolation import Coverage, coverage, tail_coverage
from .._validation.frames import as_table, column_names
from .._validation.learners import has_draws, predicted_outputs
from .._validation.outputs import paired_outputs
from .._validation.region import Region
from .._validation.screening import is_fitted_scenario
from ..attribution._function import Function
from ..attribution._groups import find_correlated_groups
from ..attribution._split import Split
from ..diagnostics import screen_data
from ..diagnostics._report import accurate_values, error_of_sum
from ..estimation import posterior_risk
from ..measures import ExpectedShortfall, RiskMeasure, ThresholdMeasure, ValueAtRisk, in_tail
from ._numbers import percent
from ._request import Request

OWN_FUNDS = "Own funds"
#: The noise of a path is estimated from this many runs of similar value, which gives its standard
#: deviation to within about 10%.
_NEIGHBOURS = 50


class MeanError(NamedTuple):
    """The mean of the proxy's errors over some valuations."""

    value: float
    std_error: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Valuations:
    """Scenarios with their values and predictions.

    ``std_error`` is the stated standard error, or zero if none was stated. ``noise`` is an upper
    estimate of the standard error. It equals ``std_error`` unless it had to be inferred from other
    runs. ``weights`` are numbers of paths.
    """

    X: Array
    values: Array
    predicted: Array
    std_error: Array
    noise: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def errors(self) -> Array:
        """The predictions minus the values."""
        return self.predicted - self.values

    @property
    def rank_correlation(self) -> float | None:
        """Spearman's correlation of the predictions with the values, unless either is constant."""
        if not np.ptp(self.values) or not np.ptp(self.predicted):
            return None
        return float(stats.spearmanr(self.predicted, self.values).statistic)

    def take(self, rows: Array) -> "Valuations":
        """Return some of the rows."""
        return Valuations(**{name: column[rows] for name, column in vars(self).items()})

    def mean_error(self) -> MeanError:
        """Return the mean error of two or more rows.

        Its standard error comes from their scatter, but is never less than their noise implies.
        """
        shares = self.weights / self.weights.sum()
        mean = float(shares @ self.errors)
        scatter = np.sum((shares * (self.errors - mean)) ** 2 / (1 - shares))
        variance = max(scatter, np.sum((shares * self.std_error) ** 2))
        return MeanError(mean, math.sqrt(variance), max(1 / (shares @ shares) - 1, 1.0))

    def path_variance_at(self, predicted: Array) -> Array:
        """Return the variance of one path, from the residuals of the rows of similar value."""
        order = np.argsort(self.predicted)
        sums = np.append(0, np.cumsum((self.weights * self.errors**2)[order]))
        count = min(_NEIGHBOURS, len(self))
        starts = np.searchsorted(self.predicted[order], predicted) - count // 2
        starts = starts.clip(0, len(self) - count)
        return (sums[starts + count] - sums[starts]) / count


@dataclass
class Evidence:
    """The validated data and the results computed from it. An unavailable result is None."""

    request: Request
    function: Function
    X: Array
    weights: Array | None
    values: Array
    base: Array
    tail: Array
    estimate: Estimate
    hashes: dict[str, tuple[int, str]] = field(default_factory=dict)
    fitting: Valuations | None = None
    findings: pd.DataFrame | None = None
    #: The accurate valuations in scenarios that the proxy was not fitted to, and the number that
    #: were left out because it was.
    validation: Valuations | None = None
    n_reused: int = 0

    @property
    def measure(self) -> RiskMeasure:
        """The risk measure."""
        return self.request.measure

    @property
    def is_value(self) -> bool:
        """Whether the figure is a value of the portfolio, so that capital is defined."""
        if self.request.study:  # As in RiskStudy.capital, which allows the user's own measures.
            return not isinstance(self.measure, ThresholdMeasure)
        return isinstance(self.measure, ValueAtRisk | ExpectedShortfall)

    @cached_property
    def outputs(self) -> list[str]:
        """The names of the proxy's outputs, if it has several. All values are their sums."""
        with inner_step():
            return predicted_outputs(self.function.proxy, self.function.table(self.X[:2]))[1]

    @property
    def fitted_X(self) -> Array | None:
        """The scenarios that the proxy has learned from, if they are known."""
        if self.request.study:
            return self.request.study.known_X
        return None if self.fitting is None else self.fitting.X

    @cached_property
    def coverage(self) -> Coverage | None:
        """How much of the tail lies outside the fitted region, if that is known."""
        function, tail, weights = self.function, self.tail, self.weights
        if self.fitted_X is None or not tail.any():
            return tail_coverage(function.proxy, function.table(self.X), tail, weights)
        names, masses = list(map(str, function.names)), None if weights is None else weights[tail]
        return coverage(Region.of(self.fitted_X), self.X[tail], names, masses)

    @cached_property
    def base_value(self) -> BaseValue:
        """The base value of the request, or else the proxy's value in the base scenario."""
        if self.request.base_value is not None:
            return self.request.base_value
        X = self.base[None]
        return BaseValue(float(self.function(X)[0]), self.claimed_error(X), "proxy")

    @cached_property
    def capital(self) -> Estimate | None:
        """The loss from the base value to the figure, if the figure is a value."""
        return loss_from(self.base_value, self.estimate, self.measure) if self.is_value else None

    @cached_property
    def position(self) -> Position | None:
        """Today's value, the capital and their ratio, if the figure is a value."""
        figure = Quantity.stated(self.estimate.value, self.estimate.std_error)
        return Position.of(self.base_value, figure, self.measure.sign) if self.is_value else None

    @property
    def base_name(self) -> str:
        """What a board calls today's value. A positive one whose fall is a loss is own funds."""
        today = self.base_value.value + (self.base_value.constant or 0.0)
        return OWN_FUNDS if self.measure.tail == "lower" and today > 0 else "Value today"

    @cached_property
    def tail_start(self) -> float:
        """The proxy's value where the tail begins."""
        return self.measure.tail_start(self.values, self.weights)

    @cached_property
    def deciding_losses(self) -> list[float]:
        """The least and the greatest loss among the scenarios that decide the figure."""
        data = self.measure, self.values, self.weights
        return [loss_at_rank(*data, n_tails) for n_tails in DECIDING_TAILS[::-1]]

    @cached_property
    def proxy_figure(self) -> float:
        """The risk measure of the proxy's values, without any correction by the estimate."""
        return self.measure.figure(self.values, self.weights)

    @property
    def scale(self) -> float:
        """The amount that errors are compared with: the capital, or the distance to the tail."""
        end = self.estimate.value if self.is_value else self.tail_start
        return abs(end - self.base_value.value)

    @property
    def scale_name(self) -> str:
        """The scale in words."""
        return "the capital" if self.is_value else "the distance from the base value to the tail"

    def share(self, size: float) -> str:
        """Write an amount as a percentage of the scale."""
        return percent(size, self.scale)

    def quantiles(self, levels: Data) -> Array:
        """Return the proxy's values at these levels, which run from good values to bad ones."""
        sign = self.measure.sign
        losses = sign * self.values
        found = np.quantile(losses, levels, weights=self.weights, method="inverted_cdf")
        return sign * np.asarray(found)

    def claimed_error(self, X: Array) -> float:
        """Return the proxy's standard error for its mean over ``X``, or zero if it has none."""
        proxy, table = self.function.proxy, self.function.table(X)
        if not has_draws(proxy):
            return 0.0
        return mean_of(of_proxy(proxy, table, seed=0), None).error


@contextmanager
def without_data_warnings() -> Iterator[None]:
    """Silence the warnings about matters that the report itself covers."""
    with warnings.catch_warnings():
        for category in (DataWarning, ExtrapolationWarning):
            warnings.simplefilter("ignore", category)
        yield


def gather(request: Request) -> Evidence:
    """Check the data of a request, and compute the evidence."""
    measure, proxy = request.measure, request.proxy
    function, X = Function.on(proxy, request.scenarios)
    weights = check_scenario_weight(request.scenario_weight, request.scenarios)
    base, values, table = function.base(request.base, X, weights), function(X), function.table(X)
    warn_if_base_is_remote(base, X, function.names)
    with without_data_warnings():
        estimate = request.estimate or _own_estimate(proxy, table, measure, values, weights)
    tail = in_tail(measure, values, weights) & (True if weights is None else weights > 0)
    evidence = Evidence(request, function, X, weights, values, base, tail, estimate)
    evidence.hashes["Real-world scenarios"] = _digest(X, weights)
    if request.fitting is not None:
        _add_fitting(evidence, request.fitting)
    if request.validation is not None:
        _add_validation(evidence, request.validation)
    return evidence


def _own_estimate(
    proxy: Any, table: Data, measure: RiskMeasure, values: Array, weights: Array | None
) -> Estimate:
    if has_draws(proxy):
        return posterior_risk(proxy, table, measure, scenario_weight=weights, random_state=0)
    sources = {"scenarios": scenario_error(measure, values, weights, scenarios=table)}
    figure, omits = measure.figure(values, weights), "the proxy's own error"
    return from_sources(figure, sources, omits, 0.95, possible=measure.bounds)


def _checked_scenarios(evidence: Evidence, data: Any, name: str, form: str) -> Array:
    if not isinstance(data, tuple | list) or len(data) not in (2, form.count(",") + 1):
        raise ValueError(f"{name} must be a tuple of the form ({form}).")
    names = column_names(evidence.request.scenarios) or evidence.function.columns
    X = check_factors(evidence.function.coded(data[0], name), names, f"X of {name}")
    if X.shape[1] != evidence.X.shape[1]:
        raise ValueError(
            f"{name} has {X.shape[1]} factors, but scenarios has {evidence.X.shape[1]}. Both need "
            "the same factors."
        )
    return X


def _add_fitting(evidence: Evidence, fitting: Any) -> None:
    X = _checked_scenarios(evidence, fitting, "fitting", "X, y")
    y = paired_outputs(fitting[1], evidence.outputs, "y")
    warn_if_misaligned(X=fitting[0], y=fitting[1])  # They are paired as they were in the fit.
    check_lengths(**{"X of fitting": X, "its values": y})
    names, study = list(map(str, evidence.function.names)), evidence.request.study
    paths, unknown = study.fitting_paths if study else np.ones(len(y)), np.zeros(len(y))
    evidence.fitting = Valuations(X, y.sum(axis=1), evidence.function(X), unknown, unknown, paths)
    # A study deliberately values few scenarios outside the tail, so gaps there are not a fault.
    wanted = None if study and study.spent else pd.DataFrame(evidence.X, columns=names)
    table = as_table(y, evidence.outputs if y.shape[1] > 1 else None)
    evidence.findings = screen_data(pd.DataFrame(X, columns=names), table, scenarios=wanted)
    evidence.hashes["Fitting valuations"] = _digest(X, y)


def _add_validation(evidence: Evidence, validation: Any) -> None:
    X = _checked_scenarios(evidence, validation, "validation", "X, values, std_error")
    given = validation[2] if len(validation) == 3 else None
    values, stated = accurate_values(
        validation[0], validation[1], given, outputs=evidence.outputs, name="validation values"
    )
    evidence.hashes["Validation valuations"] = _digest(X, values)
    study, fitting, predicted = evidence.request.study, evidence.fitting, evidence.function(X)
    std_error = noise = np.zeros(len(X))
    if stated is not None:
        std_error = noise = error_of_sum(stated, evidence.function.proxy)
    elif study and fitting and study.validation_paths is not None and not study.is_exact:
        noise = np.sqrt(fitting.path_variance_at(predicted) / study.validation_paths)
    rows = Valuations(X, values.sum(axis=1), predicted, std_error, noise, np.ones(len(X)))
    if evidence.fitted_X is not None:
        is_reused = is_fitted_scenario(X, evidence.fitted_X)
        rows, evidence.n_reused = rows.take(~is_reused), int(is_reused.sum())
    evidence.validation = rows if len(rows) else None


def _digest(X: Array, values: Array | None) -> tuple[int, str]:
    """Return the number of rows, and the SHA-256 of the factors and then the values."""
    digest = hashlib.sha256(np.ascontiguousarray(X, "<f8").data)
    if values is not None:
        digest.update(np.ascontiguousarray(values, "<f8").data)
    return len(X), digest.hexdigest()


@dataclass(frozen=True)
class Drivers:
    """The contributions to the capital, as losses, and the scenario that represents the figure."""

    factors: pd.DataFrame
    #: The amounts that reconcile the sum of the factors' contributions with the capital.
    other_steps: dict[str, float]
    critical: Array
    critical_value: float
    #: Whether factors were grouped because they are too strongly correlated to move alone.
    is_regrouped: bool


def find_drivers(evidence: Evidence) -> Drivers | None:
    """Split the capital among the factors, if the measure allows that."""
    measure, function, base = evidence.measure, evidence.function, evidence.base
    if not isinstance(measure, ValueAtRisk | ExpectedShortfall):
        return None
    split = Split(function, evidence.X, evidence.values, measure, evidence.weights)
    correlated = find_correlated_groups(split, base, evidence.request.groups, evidence.fitted_X)
    groups = correlated.groups if correlated else evidence.request.groups
    factors, critical = measure.sign * split.contributions(base, groups), split.critical()
    at_base, at_critical = function(np.array([base, critical]))
    steps = {
        "Base difference": at_base - evidence.base_value.value,
        "Tail correction": evidence.estimate.value - evidence.proxy_figure,
    }
    others = {
        name: float(measure.sign * step)
        for name, step in steps.items()
        if abs(step) > ROUNDING * evidence.scale
    }
    factors = factors.sort_values("contribution", key=np.abs, ascending=False)
    return Drivers(factors, others, critical, float(at_critical), correlated is not None)
