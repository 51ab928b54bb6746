"""A firm's capital under several rules for its total, and the steps between them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._sequential.base_value import line_base_values
from ..._sequential.engine import Engine
from ..._sequential.firm import Firm
from ..._uncertainty.expressions import Expression
from ..._uncertainty.quantity import Quantity
from ..._utils.parallel import single_thread
from ..._validation.functions import UserFunction
from ...measures import RiskMeasure
from .figures import Reader, line_values

#: The name of the last row, which has the study's own total.
NET = "net"


@single_thread()
def bridge(engine: Engine, totals: Any, measure: RiskMeasure | None) -> pd.DataFrame:
    """Return the capital under each total, and its change from the row before."""
    if not isinstance(totals, Mapping) or not totals or NET in totals:
        raise ValueError(
            "totals must map names to functions of the lines, as in {'gross': lambda lines: "
            f"lines.sum(axis=1)}}. The name {NET!r} is kept for the study's own total, which comes "
            f"last; got {totals!r}."
        )
    reader, firm = Reader.of_capital(engine, measure), engine.ledger.firm.checked()
    lines = list(line_values(engine, engine.ledger.scenarios).values())
    table, firms = np.column_stack([each.value for each in lines]), []
    for name, function in totals.items():
        total, _ = UserFunction.tried(function, f"The total {name!r}", table, columns=firm.lines)
        firms.append(replace(firm, total=total).checked())
    capitals, own = capitals_under(reader, firms, lines), reader.own_capital()
    steps = [Quantity(0.0), *(after - before for before, after in pairwise(capitals))]
    levels = [*capitals[:-1], Quantity.stated(own.value, own.std_error)]
    rows = [
        (level.value, step.value, level.std_error, step.std_error)
        for level, step in zip(levels, steps, strict=True)
    ]
    index = pd.Index([*totals, NET], name="total", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["capital", "step", "std_error", "step_std_error"])


def capitals_under(reader: Reader, firms: list[Firm], lines: list[Expression]) -> list[Quantity]:
    """Return the capital with the total of each firm, and then with the study's own."""
    holding, bases, capitals = reader.holding, line_base_values(reader.fit), []
    today = np.array([[each.value for each in bases]])
    for firm in (*firms, reader.ledger.firm.checked()):
        start = Quantity(float(firm.value(today)[0]))
        for j, (base, slope) in enumerate(zip(bases, firm.slopes(today)[0], strict=True)):
            start += Quantity.stated(0.0, slope * base.std_error, ("base of line", j))
        end = holding.figure(reader.measure, holding.markets, firm.of_lines(lines))
        capitals.append((end - start) * reader.measure.sign)
    # The study's own capital may rest on a fit to the sum, or on one base value for the whole firm.
    shift = reader.position(holding.markets).capital - capitals[-1]
    return [each + shift for each in capitals]
