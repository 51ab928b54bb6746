"""A figure with its error bar."""

import math
import numbers
from dataclasses import dataclass, replace

from scipy import stats

from ._utils.storable import Stamped


@dataclass(frozen=True, repr=False)
class Estimate(Stamped):
    """A figure, its error, and what that error does and does not cover.

    Adding a number, or multiplying by one, moves the interval too. A format applies to the value.

    Attributes
    ----------
    value : float
        The figure.
    std_error : float
        Its standard error, from all the ``sources`` together.
    interval : tuple of float
        The confidence interval.
    confidence : float
        The interval's level.
    sources : dict of str to float
        The standard error from each source that is covered.
    omits : str
        The errors that are not covered.
    effective_sample_size : float or None
        How many independent, equally weighted samples the figure rests on, where that applies.
    enough_scenarios : int or None
        If the sampling of the scenarios is the larger source of error, about how many scenarios
        would bring it down to the proxy's error, or else to about 0.1% of the capital. Many more
        than that would gain little.

    Examples
    --------
    >>> Estimate(1.5, 0.1, (1.3, 1.7), 0.95, {"paths": 0.1}, "model error")
    Estimate(1.50 +/- 0.10, 95% interval [1.30, 1.70]; covers paths; omits model error)
    """

    value: float
    std_error: float
    interval: tuple[float, float]
    confidence: float
    sources: dict[str, float]
    omits: str
    effective_sample_size: float | None = None
    enough_scenarios: int | None = None

    @property
    def shares(self) -> dict[str, float]:
        """Each source's share of the variance."""
        total = sum(error**2 for error in self.sources.values())
        return {name: error**2 / total if total else 0.0 for name, error in self.sources.items()}

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __round__(self, ndigits: int | None = None) -> float:
        return round(self.value, ndigits)

    def __add__(self, other: float) -> "Estimate":
        return self._moved(1.0, other)

    def __sub__(self, other: float) -> "Estimate":
        return self._moved(1.0, -other)

    def __rsub__(self, other: float) -> "Estimate":
        return self._moved(-1.0, other)

    def __mul__(self, other: float) -> "Estimate":
        return self._moved(other, 0.0)

    def __truediv__(self, other: float) -> "Estimate":
        return self._moved(1 / other, 0.0)

    def __neg__(self) -> "Estimate":
        return self._moved(-1.0, 0.0)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # So that a NumPy number on the left also leaves the work to us.

    def _moved(self, factor: float, shift: float) -> "Estimate":
        """Return ``factor * self + shift``. Two estimates do not combine: they may be dependent."""
        if not isinstance(factor, numbers.Real) or not isinstance(shift, numbers.Real):
            return NotImplemented
        factor, shift = float(factor), float(shift)
        low, high = sorted(factor * end + shift for end in self.interval)
        return replace(
            self,
            value=factor * self.value + shift,
            std_error=abs(factor) * self.std_error,
            interval=(low, high),
            sources={name: abs(factor) * error for name, error in self.sources.items()},
        )

    def __repr__(self) -> str:
        style = ".6g"
        if 0 < self.std_error < math.inf:  # Two digits of the error, and the rest to match.
            style = f".{max(1 - math.floor(math.log10(self.std_error)), 0)}f"
        names = list(self.sources)
        covers = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
        if len(names) > 1 and self.std_error:
            largest = max(names, key=self.sources.__getitem__)
            covers += f"; {self.shares[largest]:.0%} of the variance is from the {largest}"
            if largest == "scenarios" and self.enough_scenarios:
                covers += f", of which {self.enough_scenarios:,} would be enough"
        return (
            f"Estimate({self.value:{style}} +/- {self.std_error:{style}}, "
            f"{100 * self.confidence:g}% interval [{self.interval[0]:{style}}, "
            f"{self.interval[1]:{style}}]; covers {covers}; omits {self.omits})"
        )


def from_sources(
    value: float,
    sources: dict[str, float],
    omits: str,
    confidence: float,
    *,
    degrees_of_freedom: float = math.inf,
    possible: tuple[float, float] = (-math.inf, math.inf),
    effective_sample_size: float | None = None,
) -> Estimate:
    """Combine independent errors into a Student interval, kept within the possible figures."""
    error = math.hypot(*sources.values())
    margin = float(stats.t.ppf((1 + confidence) / 2, degrees_of_freedom)) * error
    interval = max(value - margin, possible[0]), min(value + margin, possible[1])
    sources = {name: float(part) for name, part in sources.items()}
    return Estimate(value, error, interval, confidence, sources, omits, effective_sample_size)
