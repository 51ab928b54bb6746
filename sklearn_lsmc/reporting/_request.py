"""The inputs of a report."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from .._estimate import Estimate
from .._sequential.base_value import BaseValue
from .._utils.typing import Array, Data
from .._validation.base import check_base_value
from .._validation.parameters import check_number
from ..measures import RiskMeasure, check_measure


class LineErrors(NamedTuple):
    """A line's errors against its accurate values, their noise, and its proxy's stated errors."""

    errors: Array
    noise: Array
    claimed: Array
    #: The standard error of the mean of ``errors``, from the noise and the proxy together.
    error_of_mean: float


@dataclass(frozen=True, kw_only=True)
class StudyRecord:
    """What a study adds to a report."""

    history: pd.DataFrame
    budget: int
    spent: int
    done: bool
    seed: int
    #: The effective number of paths of each fitting valuation, allowing for denoising.
    fitting_paths: Array
    #: The same for the validation runs, if they came without standard errors.
    validation_paths: Array | None
    #: The regressor of each simulated line, its errors against any accurate values, and the gap of
    #: any base value that was given for it, with the error of that gap.
    lines: dict[str, Any]
    validated_lines: dict[str, LineErrors]
    line_gaps: dict[str, tuple[float, float]]
    #: How many runs repeat the scenario and the path count of another, with a different seed.
    n_repeats: int
    is_exact: bool
    may_share_paths: bool
    failed_share: float
    #: The names of the scenarios whose runs were withdrawn, or an empty string if there are none.
    failed_scenarios: str
    has_failed_base: bool
    #: Whether the report's options replace the base value that the study itself uses.
    has_other_base: bool
    #: The values of the scenarios nearest to the start of the tail.
    deciding: pd.Series
    #: The scenarios that the proxy has learned from, in this quarter or an earlier one.
    known_X: Array
    #: The results of ``distribution``, of ``allocate`` by line and by module, of ``stress_test``,
    #: ``change``, ``bridge`` and ``reverse_stress``, where the study has them.
    distribution: pd.DataFrame | None = None
    allocation: pd.DataFrame | None = None
    modules: pd.DataFrame | None = None
    stresses: pd.DataFrame | None = None
    change: pd.DataFrame | None = None
    bridge: pd.DataFrame | None = None
    reverse_stress: pd.Series | None = None
    #: A row for each covered figure, with the evidence for its checks.
    covered: pd.DataFrame
    #: How many runs repeated those of an earlier quarter, and why a full study would be wiser.
    n_old_runs: int
    problem_with_old_runs: str | None
    builds_on_old_runs: bool
    #: Why the base value seems to be out of date, or its constant misplaced.
    problem_with_base_value: str | None
    #: Draws the rounds on two matplotlib axes.
    draw: Callable[[Any], Any]


@dataclass(frozen=True)
class Request:
    """The arguments of ``write_report``. Without a base value, the proxy supplies one."""

    proxy: Any
    scenarios: Data
    measure: RiskMeasure
    fitting: Any = None
    validation: Any = None
    estimate: Estimate | None = None
    base: Data = None
    base_value: BaseValue | None = None
    title: str | None = None
    unit: str | None = None
    as_of: str | datetime.date | None = None
    groups: Any = None
    scenario_weight: Data = None
    tolerance: float = 0.05
    study: StudyRecord | None = None

    def __post_init__(self) -> None:
        check_measure(self.measure)
        check_number(self.tolerance, "tolerance", above=0, maximum=1)
        if not isinstance(self.estimate, Estimate | None):
            raise ValueError(f"estimate must be an Estimate; got {self.estimate!r}.")
        if not isinstance(self.unit, str | None):
            raise ValueError(f"unit must be text, such as 'EUR million'; got {self.unit!r}.")


def given_base_value(base_value: Any) -> BaseValue | None:
    """Return the user's number or Estimate as a base value."""
    return None if base_value is None else BaseValue(*check_base_value(base_value), "given")
