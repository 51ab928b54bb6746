"""Reading the further figures that a user asks about: measures, stresses and risk modules."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.cover import Cover, Stress
from .._sequential.ledger import Ledger
from .._utils import limits
from .._utils.typing import Array
from .._validation.data import check_factors
from .._validation.frames import plain
from ..attribution._split import grouping
from ..measures import RiskMeasure, ThresholdMeasure, check_measure, describe
from ._setup import check_reaches_tail


def read_cover(ledger: Ledger, measures: Any, stresses: Any, modules: Any) -> Cover:
    """Return what the arguments of ``cover`` ask for."""
    if isinstance(measures, RiskMeasure) or not isinstance(measures, Iterable):
        measures = [measures]
    checked = tuple(map(check_measure, measures))
    for measure in checked:
        check_reaches_tail(measure, len(ledger.scenarios), ledger.weights)
    if stresses is not None or modules is not None:
        require_capital(ledger.measure)
    stored, n_cells = {}, 0
    for name, function in ({} if stresses is None else read_stresses(ledger, stresses)).items():
        stored[name] = _stored(ledger, name, function)
        n_cells += stored[name].values.size
        limits.CELLS.check(n_cells, "Covering these stresses", "Cover only the largest of them.")
    others = tuple(each for each in checked if each != ledger.measure)
    cover = Cover(others, stored, {} if modules is None else read_modules(ledger, modules))
    for aim in cover.aims(ledger.measure, ledger.scenarios, ledger.base_scenario):
        if aim.scenarios is not None:
            bases = [] if aim.base is None else [aim.base]
            try:
                ledger.firm.known_values(np.vstack([aim.scenarios, *bases]))
            except ValueError as error:
                raise ValueError(
                    f"known cannot value the scenarios of {aim.name}. {error}"
                ) from error
    return cover


def require_capital(measure: RiskMeasure) -> None:
    """Refuse a measure whose figure is not a value of the portfolio."""
    if isinstance(measure, ThresholdMeasure):
        raise ValueError(
            f"Capital is not defined for the {describe(measure)}, because that figure is not a "
            "value of the portfolio. Use estimate() for this measure, or pass a ValueAtRisk or an "
            "ExpectedShortfall."
        )


def require_base_scenario(ledger: Ledger) -> None:
    """Refuse to move a base value whose scenario is unknown."""
    if not ledger.knows_base:
        raise ValueError(
            "This study has a base_value but no base, so that value cannot be moved to another "
            "base scenario. Give the study both, or subtract the new base value from estimate()."
        )


def read_stresses(ledger: Ledger, stresses: Any) -> Mapping[Any, Any]:
    """Check that ``stresses`` maps names to functions, and that the base can be stressed."""
    if not isinstance(stresses, Mapping) or not all(map(callable, stresses.values())):
        raise ValueError(
            "stresses must map each name to a function that moves a data frame of scenarios, as in "
            f"{{'crash': lambda X: X.assign(equity=0.75 * X.equity)}}; got {stresses!r}."
        )
    require_base_scenario(ledger)
    return stresses


def stressed(
    ledger: Ledger, name: Any, function: Any, scenarios: Array, base: Array
) -> tuple[Array, Array]:
    """Apply a stress to scenarios and to a base scenario, and check the result."""
    names, subject = ledger.factor_names, f"The stress {name!r}"
    table = pd.DataFrame(np.vstack([scenarios, base]), columns=names, copy=False)
    index = table.index
    try:
        moved = plain(function(table))
    except Exception as error:
        raise ValueError(f"{subject} raised {error!r}. The factors are {names}.") from error
    if not isinstance(moved, pd.DataFrame):
        raise ValueError(f"{subject} must return a data frame; got a {type(moved).__name__}.")
    if sorted(map(str, moved.columns)) != sorted(names):
        raise ValueError(f"{subject} must keep the columns {names}; got {list(moved.columns)}.")
    if not moved.index.equals(index):
        raise ValueError(f"{subject} must keep every row, in the same order and with its index.")
    X = check_factors(moved[names], name=f"The result of the stress {name!r}")
    return X[:-1], X[-1]


def _stored(ledger: Ledger, name: Any, function: Any) -> Stress:
    if not isinstance(name, str | int):
        raise ValueError(f"The name of a covered stress must be text or an integer; got {name!r}.")
    before = ledger.scenarios, ledger.base_scenario
    moved = np.vstack(stressed(ledger, name, function, *before))
    columns = np.flatnonzero((moved != np.vstack(before)).any(axis=0))
    return Stress(columns, moved[:, columns], function)


def read_modules(ledger: Ledger, modules: Any) -> dict[Any, Array]:
    """Return the positions of each module's factors. Any others form the module "other"."""
    if not isinstance(modules, Mapping) or not modules:
        raise ValueError(f"modules must map each name to a list of factors; got {modules!r}.")
    if not ledger.knows_base:
        raise ValueError(
            "A module's capital holds the other factors at their base values, but this study has a "
            "base_value and no base. Give the study both."
        )
    # Numbered groups cannot clash with the name of a factor that is left out.
    numbered = dict(enumerate(modules.values()))
    for name, factors in modules.items():
        if not isinstance(name, str) or not np.size(factors):
            raise ValueError(f"The module {name!r} needs a name that is text, and some factors.")
    _, module_of = grouping(numbered, ledger.factor_names, "modules")
    found = {name: np.flatnonzero(module_of == j) for j, name in enumerate(modules)}
    if len(rest := np.flatnonzero(module_of >= len(modules))):
        label = "other"
        while label in found:
            label += " factors"
        found[label] = rest
    return found
