"""A study's own time on many factors, against another release, and the cost of five lines.

Pass a folder that holds the other release's package, as from

    git archive 354effc sklearn_lsmc | tar x -C folder

The life insurer has 100,000 scenarios and 65,536 paths, and the model's time is left out. Two
studies run at a time, each on one thread, and the times are processor times. Errors are in percent
of capital: ``error`` is that of the figure, and ``tail error`` that of the proxy in the worst
hundredth of the scenarios.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from _common import rmse, show
from _life_insurer import LifeInsurer, lines_model

import sklearn_lsmc as lsmc

#: The number of seeds for each number of factors.
N_SEEDS = {40: 16, 120: 8}


def one_study(n_factors, seed, n_lines):
    insurer, var = LifeInsurer(n_factors), lsmc.ValueAtRisk(0.995, "lower")
    scenarios = insurer.sample_scenarios(100_000, as_frame=True, random_state=seed)
    exact, model = insurer.exact_value(scenarios), lines_model(insurer)
    options = {"lines": list("abcde")} if n_lines > 1 else {}
    start, of_model = time.process_time(), 0.0
    study = lsmc.RiskStudy(scenarios, var, 65_536, random_state=seed, **options)
    while not study.done:
        request, before = study.ask(), time.process_time()
        lines = model(request)
        of_model += time.process_time() - before
        # The five lines are made from the three that the insurer has.
        a, b, c = (lines[name] for name in lines)
        five = {"a": 0.7 * a, "b": 0.7 * b, "c": 0.7 * c, "d": 0.3 * (a + b), "e": 0.3 * c}
        study.tell(pd.DataFrame(five) if options else lines.sum(axis=1))
    estimate = study.estimate()
    if options:
        study.allocate()
    seconds, unit = time.process_time() - start - of_model, (exact.mean() - var(exact)) / 100
    worst = np.argsort(exact)[: len(exact) // 100]
    return {
        "seconds": seconds,
        "error": (estimate.value - var(exact)) / unit,
        "std_error": estimate.std_error / unit,
        "tail error": rmse(study.proxy_.predict(scenarios.iloc[worst]) - exact[worst]) / unit,
    }


def in_own_process(folder, *arguments):
    variables = {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | variables, check=True)
    return json.loads(done.stdout)


def side_by_side(n_factors, seeds, **sides):
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            (name, pool.submit(in_own_process, folder, n_factors, seed, n_lines))
            for seed in seeds
            for name, (folder, n_lines) in sides.items()
        ]
    runs = pd.DataFrame({"side": name} | job.result() for name, job in jobs)
    how = {"seconds": "mean", "error": rmse, "std_error": "mean", "tail error": rmse}
    show(f"{n_factors} factors", runs.groupby("side").agg(how))


if sys.argv[1] == "--one":
    print(json.dumps(one_study(*map(int, sys.argv[2:]))))
else:
    here, other = Path(lsmc.__file__).parents[1], Path(sys.argv[1]).resolve()
    for n_factors, n_seeds in N_SEEDS.items():
        side_by_side(n_factors, range(n_seeds), today=(here, 1), other=(other, 1))
    side_by_side(40, range(4), one_line=(here, 1), five_lines=(here, 5))
