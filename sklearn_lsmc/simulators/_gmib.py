"""A variable annuity with a guaranteed minimum income benefit (Ha, 2018)."""

import functools
import math
from dataclasses import dataclass, fields

import numpy as np

from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.parameters import check_horizon, check_integer
from ._models.lognormal import black_call
from ._models.vasicek_gompertz import VasicekGompertz
from ._product import BuiltInSimulator

#: The number of Gauss-Hermite nodes for the rate, and for mortality. More nodes do not change any
#: printed digit.
_NODES = 6
#: Exact values are computed for this many scenarios at a time. That limits the memory, since each
#: scenario needs one number per annuity payment and per pair of nodes.
_PRICED_ROWS = 2_048


@dataclass(frozen=True, kw_only=True)
class GMIBSimulator(BuiltInSimulator):
    """A variable annuity with a guaranteed minimum income benefit (GMIB), with exact values.

    If the insured is alive at maturity, the liability is the larger of the fund and the value of a
    life annuity. The risk factors are ``log_fund``, ``short_rate`` and ``mortality``. The defaults
    are those of Ha (2018).

    Parameters
    ----------
    fund, short_rate, mortality : float, default=100.0, 0.02, 0.01
        The fund value, the short rate and the force of mortality today.
    drift, volatility : float, default=0.05, 0.2
        The fund's real-world drift and volatility.
    rate_reversion, mean_rate, rate_volatility : float, default=0.2, 0.025, 0.01
        The speed of mean reversion (alpha), the real-world long-term mean (gamma) and the
        volatility (sigma) of the Vasicek short rate.
    price_of_risk : float, default=0.02
        The market price of interest-rate risk.
    correlation : float, default=-0.3
        The correlation of the fund and the rate.
    mortality_growth, mortality_volatility : float, default=0.1, 0.0003
        The growth rate (kappa) and the volatility (psi) of the force of mortality.
    income : float, default=16.81
        The guaranteed yearly payment.
    annuity_years : int, default=50
        The maximum number of annuity payments. Without a limit, the annuity's value would diverge
        under Gaussian mortality.
    horizon, maturity : float, default=1.0, 15.0
        The risk horizon and the contract's maturity, in years from today.

    Examples
    --------
    >>> round(GMIBSimulator().initial_value, 4)
    89.5815
    """

    fund: float = 100.0
    short_rate: float = 0.02
    mortality: float = 0.01
    drift: float = 0.05
    volatility: float = 0.2
    rate_reversion: float = 0.2
    mean_rate: float = 0.025
    rate_volatility: float = 0.01
    price_of_risk: float = 0.02
    correlation: float = -0.3
    mortality_growth: float = 0.1
    mortality_volatility: float = 0.0003
    income: float = 16.81
    annuity_years: int = 50
    horizon: float = 1.0
    maturity: float = 15.0

    feature_names = ("log_fund", "short_rate", "mortality")
    tail = "upper"
    n_outer_shocks = n_inner_shocks = 3

    def __post_init__(self) -> None:
        self._check("fund income volatility rate_reversion rate_volatility", above=0)
        self._check("mortality_growth mortality_volatility", above=0)
        self._check("short_rate mortality drift mean_rate price_of_risk")
        self._check("correlation", minimum=-0.999, maximum=0.999)
        check_integer(self.annuity_years, "annuity_years")
        check_horizon(self.horizon, self.maturity)
        constants, loadings = self._model.log_endowments(self._payment_years)
        expected = self.mortality * math.exp(self.mortality_growth * self.maturity)
        if (constants - loadings[2] * expected - loadings[1] * self.mean_rate)[-1] > 1:
            raise ValueError(
                f"With annuity_years={self.annuity_years}, the present value of the last payment "
                "exceeds its amount, because Gaussian mortality can become negative. Lower "
                "annuity_years or mortality_volatility."
            )

    @functools.cached_property
    def _model(self) -> VasicekGompertz:
        return VasicekGompertz(*(getattr(self, field.name) for field in fields(VasicekGompertz)))

    @property
    def _payment_years(self) -> Array:
        return np.arange(1.0, self.annuity_years + 1)

    @property
    def _today(self) -> Array:
        return np.array([[math.log(self.fund), self.short_rate, self.mortality]])

    @property
    def initial_value(self) -> float:
        """The value today."""
        return float(self._value(self._today, self.maturity)[0])

    def outer(self, z: Array) -> Array:
        """Return the log fund, the short rate and the force of mortality at the horizon."""
        return self._model.real_world(self.horizon).sample(self._today, z)

    def inner(self, X: Array, z: Array) -> Array:
        """Return the payoff under the endowment measure, times that endowment's value."""
        span = self.maturity - self.horizon
        final = self._model.endowment_measure(span).sample(X, z)
        annuity = self._endowments(final, self._payment_years).sum(axis=1)
        payoff = np.maximum(np.exp(final[:, 0]), self.income * annuity)
        return self._endowments(X, np.array([span]))[:, 0] * payoff

    def exact_value(self, X: Data) -> Array:
        """Return each scenario's value, by Black's formula averaged over rate and mortality."""
        span = self.maturity - self.horizon
        return by_blocks(lambda X: self._value(X, span), self.as_scenarios(X), _PRICED_ROWS)

    def moments(self) -> dict[str, Array]:
        """Return the joint moments of the states at the horizon and at maturity.

        Returns
        -------
        dict
            The entries ``mean``, ``cov``, ``terminal_cov`` and ``cross_cov``, to be passed to
            :class:`~sklearn_lsmc.SingularBasisTransformer`.
        """
        first = self._model.real_world(self.horizon)
        second = self._model.endowment_measure(self.maturity - self.horizon)
        cross = first.cov @ second.matrix.T
        return {
            "mean": first.mean(self._today)[0],
            "cov": first.cov,
            "terminal_cov": second.matrix @ cross + second.cov,
            "cross_cov": cross,
        }

    def _endowments(self, states: Array, spans: Array) -> Array:
        constants, loadings = self._model.log_endowments(spans)
        return np.exp(constants - states @ loadings)

    def _value(self, X: Array, span: float) -> Array:
        transition = self._model.endowment_measure(span)
        mean, cov = transition.mean(X), transition.cov
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
        rate = nodes.repeat(_NODES) * math.sqrt(cov[1, 1])
        mortality = np.tile(nodes, _NODES) * math.sqrt(cov[2, 2])
        # Given the rate, the fund is lognormal and the guarantee is a strike.
        beta = cov[0, 1] / cov[1, 1]
        variance = cov[0, 0] - beta * cov[0, 1]
        forward = np.exp(mean[:, :1] + beta * rate + variance / 2)
        _, loadings = self._model.log_endowments(self._payment_years)
        shifts = np.exp(-np.outer(loadings[1], rate) - np.outer(loadings[2], mortality))
        guarantee = self.income * self._endowments(mean, self._payment_years) @ shifts
        payoff = (guarantee + black_call(forward, guarantee, variance)) @ weights
        return self._endowments(X, np.array([span]))[:, 0] * payoff
