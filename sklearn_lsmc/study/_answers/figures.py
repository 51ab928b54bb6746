"""Computing a study's values, its risk figure and its capital."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from sklearn.exceptions import NotFittedError

from ..._estimate import Estimate
from ..._sequential.base_value import BaseValue, base_value, describe_gap, loss_from, with_gap
from ..._sequential.cover import Aim
from ..._sequential.doubts import TOLERATED_SHARE, failed_share, problem_with_constant
from ..._sequential.earlier import Markets
from ..._sequential.engine import Engine
from ..._sequential.fit import Fit
from ..._sequential.holding import Holding, Position
from ..._sequential.ledger import Ledger, may_share_paths
from ..._uncertainty.drawn import Drawn
from ..._uncertainty.expressions import Applied, Expression, Predicted, relabelled
from ..._uncertainty.figures import (
    Figure,
    estimate_of,
    figure_of,
    warn_if_extrapolated,
    warn_of_tail,
)
from ..._uncertainty.quantity import Quantity
from ..._uncertainty.sources import Work
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from ..._validation.parameters import check_probability
from ...measures import RiskMeasure, ThresholdMeasure, check_measure
from ...persistence._export.lines import LineProxies
from .._cover import require_capital
from .._setup import check_reaches_tail
from .._tables import list_scenarios

#: Today's value may lie outside the range of the scenarios' values by the width of that range, plus
#: this share of their size. The share allows for a year's interest or run-off on a riskless value.
_MOST_DRIFT = 0.25


def current_fit(engine: Engine) -> Fit:
    """Return the fit to every valuation so far, or raise NotFittedError if there are none."""
    if not engine.ledger.n_valued:
        raise NotFittedError(
            "The study has no valuations yet. Call ask() and tell(), add(), or run() first."
        )
    engine.ledger.firm.checked()
    return engine.fit()


def require_lines(ledger: Ledger) -> None:
    """Refuse a study whose value is not made up of lines."""
    if not ledger.has_lines:
        raise ValueError(
            "This study has no lines of business. To split the capital, create a RiskStudy with "
            "lines=[...], or pass modules to allocate()."
        )


def line_fits(engine: Engine) -> dict[str, Fit]:
    """Return the fit to each simulated line of business, by name."""
    require_lines(ledger := engine.ledger)
    fit = current_fit(engine)
    if not ledger.lines:
        return {"value": fit}
    if ledger.n_valued == np.isnan(ledger.added.lines[:, 0]).sum():
        raise ValueError(
            "No valuation includes the values of the lines yet. Call ask() and tell(), or run(), "
            "first."
        )
    return dict(zip(ledger.lines, fit.lines, strict=True))


def line_proxies(engine: Engine) -> LineProxies:
    """Return the regressor of each simulated line, with a note of what they leave out."""
    firm = engine.ledger.firm
    proxies = LineProxies({name: fit.proxy for name, fit in line_fits(engine).items()})
    proxies.known_lines = firm.known_lines
    proxies.total = getattr(firm.total.function, "__name__", "total") if firm.total else None
    return proxies


def line_values(engine: Engine, X: Array) -> dict[str, Expression]:
    """Return the values of each simulated line and of each known one, with joint draws."""
    ledger, fits = engine.ledger, line_fits(engine)
    sources = engine.fit().line_sources if ledger.lines else [engine.fit().source]
    table, lines = ledger.named(X), {}
    for (name, fit), source in zip(fits.items(), sources, strict=True):
        is_own = X is ledger.scenarios
        value = source.corrected(table, fit.predicted) if is_own else source.values(table)
        lines[name] = Predicted(source, table, value)
    known = zip(ledger.firm.known_lines, ledger.firm.known_values(X).T, strict=True)
    return lines | {name: Applied.of(np.positive, values) for name, values in known}


@dataclass(frozen=True, eq=False)
class Answer:
    """A figure with its interval and its draws, and the move of the base value if there is one."""

    measure: RiskMeasure
    figure: Figure
    estimate: Estimate
    move: Drawn
    #: Whether the draws of ``move`` hold the error of the base value too.
    has_base_error: bool


class Reader:
    """Reads a study's figures in any scenarios. It warns once of runs that the model failed."""

    def __init__(
        self, engine: Engine, measure: RiskMeasure | None = None, work: Work = Work()
    ) -> None:
        self.engine, self.fit, self.ledger = engine, current_fit(engine), engine.ledger
        self.work = work
        self.measure = check_measure(measure, self.ledger.measure)
        self.omits = self.fit.source.omits
        if (share := failed_share(self.fit, self.measure)) > TOLERATED_SHARE:
            self.omits += f", including {share:.0%} of the tail, where the model failed"
            failed = self.ledger.runs.failed_scenarios()
            where = list_scenarios(self.ledger, failed) if len(failed) else "in the last full study"
            warn(
                f"About {share:.0%} of the tail could not be valued, because its runs were "
                f"withdrawn ({where}). No valuation supports the proxy there, so the true figure "
                "can be far outside the interval. Fix the model for those scenarios, and pass "
                "their values to add().",
                DataWarning,
            )
        if may_share_paths(self.ledger.runs):
            self.omits += ", and the error of inner paths that all rows may share"

    @classmethod
    def of_capital(
        cls, engine: Engine, measure: RiskMeasure | None = None, work: Work = Work()
    ) -> Self:
        """Return a reader for a measure that has a capital figure."""
        measure, own = check_measure(measure, engine.ledger.measure), engine.ledger.measure
        require_capital(measure)
        if measure.tail != own.tail:
            warn(
                f"The measure is in the {measure.tail} tail, but the study's losses are in the "
                f"{own.tail} tail. The result is therefore a gain, although it is positive. Give "
                f"the measure tail={own.tail!r}, or use estimate() for this figure."
            )
        return cls(engine, measure, work)

    def own_answer(self) -> Answer:
        """Return the figure in the study's own scenarios."""
        return self.answer(Aim("", self.measure, None, None), self.ledger.weights)

    def own_capital(self) -> Estimate:
        """Return the capital in the study's own scenarios."""
        loss = self.capital(self.own_answer())
        self.warn_of_gap(loss.value)
        return loss

    def widened(self, values: Expression, X: Array) -> Expression:
        """Give values the study's widening. Its rounds have covered its own scenarios."""
        tested = X is self.ledger.scenarios and bool(self.engine.rounds)
        return relabelled(values, tested=tested, widening=self.engine.widening(), omits=self.omits)

    def values(self, X: Array) -> Expression:
        """Return the firm's values in real-world scenarios."""
        is_own = X is self.ledger.scenarios
        values = self.fit.values if is_own else self.fit.portfolio.values_in(X, work=self.work)
        return self.widened(values, X)

    @single_thread()
    def answer(
        self,
        aim: Aim,
        weights: Array | None,
        confidence: float = 0.95,
        values: Expression | None = None,
    ) -> Answer:
        """Return a figure, less any move in the base value. Pass any known ``values``."""
        ledger, subject = self.ledger, aim.name and f" of {aim.name}"
        X = ledger.scenarios if aim.scenarios is None else aim.scenarios
        confidence = check_probability(confidence, "confidence")
        check_reaches_tail(aim.measure, len(X), weights)
        values = values or self.values(X)
        figure = self._figure(values, aim.measure, X, weights)
        move, has_base_error, net = Drawn.exact(0.0), False, figure
        if aim.base is not None:
            has_base_error = aim.is_module or self.base.origin == "proxy"
            start = Drawn.exact(self.base.value) if has_base_error else self.at_base
            move = self._value_at(aim, f"the base scenario{subject}") - start
            net = figure.minus(move)
        estimate = estimate_of(values, aim.measure, weights, confidence, net, f"the tail{subject}")
        return Answer(aim.measure, figure, estimate, move, has_base_error)

    def capital(self, answer: Answer) -> Estimate:
        """Return the loss from the base value, after any move, to the figure."""
        base = self.base._replace(std_error=0.0) if answer.has_base_error else self.base
        loss = loss_from(base, answer.estimate, answer.measure)
        if self.ledger.base is not None or base.origin != "proxy" or answer.has_base_error:
            return loss
        drift = "any drift from today, as the loss is measured from the mean scenario"
        return replace(loss, omits=f"{loss.omits}, and {drift}")

    @cached_property
    def holding(self) -> Holding:
        """The firm's portfolio and its base value."""
        fit, widening = self.fit, self.engine.widening()
        return Holding(fit.portfolio, fit.source.fit, widening, self.ledger.markets, self.base)

    @single_thread()
    def position(self, markets: Markets, subject: str = "") -> Position:
        """Return the position in any markets. A warning about other markets names ``subject``."""
        values = self.values(markets.scenarios)
        figure = self._figure(values, self.measure, markets.scenarios, markets.weights)
        if subject:
            warn_of_tail(values, self.measure, figure, f"the tail of {subject}")
            there = self.fit.portfolio.at(markets.base[None])
            warn_if_extrapolated(there, np.zeros(1, int), None, f"the base scenario of {subject}")
        end = self.holding.figure(self.measure, markets, values, figure)
        return self.holding.position(self.measure, markets, end)

    def own_position(self) -> Position:
        """Return the position whose capital has the error that ``capital`` states."""
        figure = self.own_answer().estimate
        end = Quantity.stated(figure.value, figure.std_error)
        position = Position.of(self.base, end, self.measure.sign)
        self.warn_of_gap(position.capital.value)
        return position

    def _figure(
        self, values: Expression, measure: RiskMeasure, X: Array, weights: Array | None
    ) -> Figure:
        ledger = self.ledger
        is_own = X is ledger.scenarios and weights is ledger.weights and measure == ledger.measure
        return self.fit.figure if is_own else figure_of(values, measure, weights)

    def warn_of_gap(self, capital: float | None = None) -> None:
        """Warn if this capital, or else the study's own, depends on an unexplained gap."""
        base, measure = self.base, self.measure
        if problem := problem_with_constant(self.fit):
            warn(problem, DataWarning)
        if base.gap is None:
            return
        if capital is None:
            tail = measure.tail_start(self.fit.figure.values, self.ledger.weights)
            figure = tail if isinstance(measure, ThresholdMeasure) else self.fit.figure.value
            capital = measure.sign * (figure - base.value)
        if base.gap_matters(capital):
            warn(describe_gap(base, capital, measure), DataWarning)

    @cached_property
    def base(self) -> BaseValue:
        """The firm's base value, after any warnings about it."""
        base = with_gap(base_value(self.fit), self.fit, self.engine.widening())
        runs = self.ledger.runs
        if base.origin == "proxy" and (runs.is_base & (runs.n_inner == 0)).any():
            warn(
                "The runs of the base scenario were withdrawn, so capital is measured from the "
                "proxy's value in that scenario, which no run has confirmed. Fix the model for the "
                "base scenario, and pass those runs to tell() with their n_inner and with "
                "replace=True.",
                DataWarning,
            )
        given = self.ledger.base_value
        if not (given and self._seems_to_leave_out_known(given[0])):
            warn_if_base_is_far_off(base, self.fit.figure.values, "The base value")
        return base

    @cached_property
    def at_base(self) -> Drawn:
        """The proxy's value of the firm in the study's base scenario."""
        return self.fit.portfolio.values_at(self.ledger.base_scenario)[0]

    def _value_at(self, aim: Aim, subject: str) -> Drawn:
        assert aim.base is not None
        if aim.is_module:  # Any offset of the real-world scenarios then cancels too.
            return Drawn.of(self.fit.portfolio.values_in(aim.base[None]))[0]
        there = self.fit.portfolio.at(aim.base[None])
        warn_if_extrapolated(there, np.zeros(1, int), None, subject)
        return Drawn.of(there)[0]

    def _seems_to_leave_out_known(self, value: float) -> bool:
        """Warn if one number for the firm's base value is that of the simulated lines alone."""
        if not self.ledger.firm.functions or self.ledger.line_base_values is not None:
            return False
        X, margin = self.ledger.base_scenario[None], self.fit.figure.values.std() / 2
        whole, simulated = self.fit.predict(X)[0], self.fit.predict_parts(X).sum()
        if not abs(value - simulated) < margin < abs(value - whole):
            return False
        warn(
            f"base_value is {value:.6g}, which is close to the value of the simulated lines alone. "
            f"A single number is taken as the value of the whole firm, which is about {whole:.6g}. "
            "Give that value, or a mapping from each line to its own.",
            DataWarning,
        )
        return True


def warn_if_base_is_far_off(base: BaseValue, values: Array, subject: str) -> None:
    """Warn if a base value that the user gave is nowhere near the values of the scenarios."""
    low, high = values.min(), values.max()
    allowed = high - low + _MOST_DRIFT * max(abs(low), abs(high))
    if base.origin == "given" and max(low - base.value, base.value - high) > allowed > 0:
        warn(
            f"{subject} is {base.value:.6g}, but the values of the scenarios range from {low:.6g} "
            f"to {high:.6g}. Check the sign and the unit of base_value.",
            DataWarning,
        )
