"""The evidence with which a report checks the figures that a study covers."""

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from ..._sequential.base_value import base_scenario
from ..._sequential.engine import Engine
from ..._sequential.ledger import Stream
from ..._solvers.systematic import systematic_counts
from ..._solvers.units import Units
from ..._uncertainty.near import relevance
from ..._utils.typing import Array
from ..._validation.extrapolation import coverage
from ..._validation.region import Region
from ...measures import ThresholdMeasure, in_tail
from ...reporting._evidence import without_data_warnings
from .._tables import factor_names
from .figures import Reader

#: A figure is tested on the runs that are among this many nearest to this many of the scenarios
#: that decide it. That gives a few hundred runs, which still lie close to the figure.
_NEIGHBOURS, _N_DECIDING = 3, 200


def covered_figures(engine: Engine, X: Array, residuals: Array, paths: Array) -> pd.DataFrame:
    """Return a row for each covered figure, given the fitted valuations' factors and residuals.

    ``is_extrapolated`` says whether its tail leaves the region of the runs. ``bias`` is the mean
    residual of the runs near it, and ``bias_error`` is the standard error of that mean.
    """
    ledger, rows = engine.ledger, {}
    if not ledger.cover:
        return pd.DataFrame()
    standard, region = (
        Units.of(ledger.scenarios).standard,
        Region.of(np.vstack([X, ledger.old_runs.X])),
    )
    neighbours = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(X))).fit(standard(X))
    with without_data_warnings():
        reader = Reader(engine)
        for aim in ledger.cover.aims(ledger.measure, ledger.scenarios, base_scenario(ledger)):
            answer = reader.answer(aim, ledger.weights)
            figure, is_value = answer.figure, not isinstance(aim.measure, ThresholdMeasure)
            values, masses = figure.values[figure.rows], figure.masses
            scenarios = (ledger.scenarios if aim.scenarios is None else aim.scenarios)[figure.rows]
            tail = in_tail(aim.measure, values, masses)
            weights = masses * relevance(aim.measure, values, figure.errors, masses)
            deciding = systematic_counts(weights, _N_DECIDING, ledger.stream(Stream.COVER)) > 0
            near = np.unique(neighbours.kneighbors(standard(scenarios[deciding]))[1])
            shares = paths[near] / paths[near].sum()
            bias = shares @ residuals[near]
            stated = reader.capital(answer) if is_value else answer.estimate
            rows[aim.name] = {
                "figure": answer.estimate.value + answer.move.value,
                "std_error": stated.std_error,
                "is_value": is_value,
                "is_extrapolated": tail.any()
                and coverage(region, scenarios[tail], factor_names(ledger), masses[tail]).matters,
                "bias": bias,
                "bias_error": np.linalg.norm(shares * (residuals[near] - bias)),
                "is_measure": aim.scenarios is None,
            }
    return pd.DataFrame.from_dict(rows, "index")
