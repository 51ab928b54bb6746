"""A study's own time on many factors, against another release, and the cost of five lines.

Pass a folder that holds the other release's package, as from

    git archive 354effc sklearn_lsmc | tar x -C folder

The life insurer has 100,000 scenarios and 65,536 paths, and the model's time is left out. The two
releases run side by side, each on one thread. Errors are in percent of capital.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
from _common import rmse, show, timed
from _life_insurer import LifeInsurer, lines_model

import sklearn_lsmc as lsmc

N_SEEDS = 6


def one_study(n_factors, seed, n_lines):
    insurer, var = LifeInsurer(n_factors), lsmc.ValueAtRisk(0.995, "lower")
    scenarios = insurer.sample_scenarios(100_000, as_frame=True, random_state=seed)
    exact, model = insurer.exact_value(scenarios), lines_model(insurer)
    options = {"lines": list("abcde")} if n_lines > 1 else {}
    start, of_model = time.perf_counter(), 0.0
    study = lsmc.RiskStudy(scenarios, var, 65_536, random_state=seed, **options)
    while not study.done:
        lines, seconds = timed(model, study.ask())
        of_model += seconds
        # The five lines are made from the three that the insurer has.
        a, b, c = (lines[name] for name in lines)
        five = {"a": 0.7 * a, "b": 0.7 * b, "c": 0.7 * c, "d": 0.3 * (a + b), "e": 0.3 * c}
        study.tell(pd.DataFrame(five) if options else lines.sum(axis=1))
    figure = study.estimate().value
    if options:
        study.allocate()
    error = 100 * (figure - var(exact)) / (exact.mean() - var(exact))
    return {"seconds": time.perf_counter() - start - of_model, "error": error}


def start(folder, *arguments):
    variables = {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | variables)


def side_by_side(n_factors, seeds, **sides):
    rows = []
    for seed in seeds:
        running = {name: start(side[0], n_factors, seed, side[1]) for name, side in sides.items()}
        rows += [
            {"side": name} | json.loads(each.communicate()[0]) for name, each in running.items()
        ]
    table = pd.DataFrame(rows).groupby("side").agg({"seconds": "mean", "error": rmse})
    show(f"{n_factors} factors", table)


if sys.argv[1] == "--one":
    print(json.dumps(one_study(*map(int, sys.argv[2:]))))
else:
    here, other = Path(lsmc.__file__).parents[1], Path(sys.argv[1]).resolve()
    for n_factors in (40, 120):
        side_by_side(n_factors, range(N_SEEDS), today=(here, 1), other=(other, 1))
    side_by_side(40, range(2), one_line=(here, 1), five_lines=(here, 5))
