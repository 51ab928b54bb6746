"""Everything that a report states, computed once."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._estimate import Estimate, from_sources
from .._sequential.base_value import BaseValue
from .._sequential.capital import loss_from
from .._uncertainty.expressions import of_proxy
from .._uncertainty.figures import mean_of
from .._uncertainty.sampling import scenario_error
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, ExtrapolationWarning
from .._validation.base import warn_if_base_is_remote
from .._validation.data import (
    check_factors,
    check_lengths,
    check_scenario_weight,
    check_values,
    warn_if_misaligned,
)
from .._validation.extrapolation import Coverage, coverage, tail_coverage
from .._validation.frames import column_names
from .._validation.learners import last_stage
from .._validation.region import Region
from .._validation.screening import is_fitted_scenario
from ..attribution._function import Function
from ..diagnostics import screen_data
from ..diagnostics._report import check_std_error
from ..estimation import posterior_risk
from ..measures import (
    ExpectedShortfall,
    RiskMeasure,
    ThresholdMeasure,
    ValueAtRisk,
    in_tail,
)
from ._request import Request
from ._valuations import Valuations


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
    coverage: Coverage | None = None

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

    @property
    def fitted_X(self) -> Array | None:
        """The scenarios that the proxy has learned from, if they are known."""
        if self.request.study:
            return self.request.study.known_X
        return None if self.fitting is None else self.fitting.X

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
    def tail_start(self) -> float:
        """The proxy's value where the tail begins."""
        return self.measure.tail_start(self.values, self.weights)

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

    def quantiles(self, levels: Data) -> Array:
        """Return the proxy's values at these levels, which run from good values to bad ones."""
        sign = self.measure.sign
        losses = sign * self.values
        found = np.quantile(losses, levels, weights=self.weights, method="inverted_cdf")
        return sign * np.asarray(found)

    def claimed_error(self, X: Array) -> float:
        """Return the proxy's standard error for its mean over ``X``, or zero if it has none."""
        proxy, table = self.function.proxy, self.function.table(X)
        if not _has_draws(proxy, table):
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
    evidence.coverage = tail_coverage(proxy, table, tail, weights)
    if request.fitting is not None:
        _add_fitting(evidence, request.fitting)
    if request.validation is not None:
        _add_validation(evidence, request.validation)
    return evidence


def _has_draws(proxy: Any, table: Data) -> bool:
    return hasattr(last_stage(proxy, table[:1])[0], "sample_y")


def _own_estimate(
    proxy: Any, table: Data, measure: RiskMeasure, values: Array, weights: Array | None
) -> Estimate:
    if _has_draws(proxy, table):
        return posterior_risk(proxy, table, measure, scenario_weight=weights, random_state=0)
    sources = {"scenarios": scenario_error(measure, values, weights)}
    figure, omits = measure.figure(values, weights), "the proxy's own error"
    return from_sources(figure, sources, omits, 0.95, possible=measure.bounds)


def _checked_valuations(evidence: Evidence, data: Any, name: str, form: str) -> tuple[Array, Array]:
    if not isinstance(data, tuple | list) or len(data) not in (2, form.count(",") + 1):
        raise ValueError(f"{name} must be a tuple of the form ({form}).")
    warn_if_misaligned(**dict(zip(form.split(", "), data, strict=False)))
    names = column_names(evidence.request.scenarios) or evidence.function.columns
    X, values = check_factors(data[0], names, f"X of {name}"), check_values(data[1], name)
    check_lengths(**{f"X of {name}": X, "its values": values})
    if X.shape[1] != evidence.X.shape[1]:
        raise ValueError(
            f"{name} has {X.shape[1]} factors, but scenarios has {evidence.X.shape[1]}. Both need "
            "the same factors."
        )
    return X, values


def _add_fitting(evidence: Evidence, fitting: Any) -> None:
    X, y = _checked_valuations(evidence, fitting, "fitting", "X, y")
    names, tail = [str(name) for name in evidence.function.names], evidence.tail
    study, unknown = evidence.request.study, np.zeros(len(y))
    paths = study.fitting_paths if study else np.ones(len(y))
    evidence.fitting = Valuations(X, y, evidence.function(X), unknown, unknown, paths)
    # A study deliberately values few scenarios outside the tail, so gaps there are not a fault.
    wanted = None if study else pd.DataFrame(evidence.X, columns=names)
    evidence.findings = screen_data(pd.DataFrame(X, columns=names), y, scenarios=wanted)
    evidence.hashes["Fitting valuations"] = _digest(X, y)
    if tail.any():
        masses = None if evidence.weights is None else evidence.weights[tail]
        evidence.coverage = coverage(
            Region.of(study.known_X if study else X), evidence.X[tail], names, masses
        )


def _add_validation(evidence: Evidence, validation: Any) -> None:
    X, values = _checked_valuations(evidence, validation, "validation", "X, values, std_error")
    evidence.hashes["Validation valuations"] = _digest(X, values)
    study, fitting, predicted = evidence.request.study, evidence.fitting, evidence.function(X)
    std_error = noise = np.zeros(len(X))
    if len(validation) == 3 and validation[2] is not None:
        std_error = noise = check_std_error(validation[2], len(X))
        check_lengths(**{"X of validation": X, "its std_error": std_error})
    elif study and fitting and study.validation_paths is not None and not study.is_exact:
        noise = np.sqrt(fitting.path_variance_at(predicted) / study.validation_paths)
    rows = Valuations(X, values, predicted, std_error, noise, np.ones(len(X)))
    if evidence.fitted_X is not None:
        is_reused = is_fitted_scenario(X, evidence.fitted_X)
        rows, evidence.n_reused = rows.take(~is_reused), int(is_reused.sum())
    evidence.validation = rows if len(rows) else None


def _digest(X: Array, column: Array | None) -> tuple[int, str]:
    """Return the number of rows, and the SHA-256 of the factors and then the column."""
    digest = hashlib.sha256(np.ascontiguousarray(X, "<f8").data)
    if column is not None:
        digest.update(np.ascontiguousarray(column, "<f8").data)
    return len(X), digest.hexdigest()
