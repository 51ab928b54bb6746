"""A study's own time, and that of its parts. Another release can be timed in the same run.

To compare with another release, pass a folder that holds its package, as from

    git archive b24136a sklearn_lsmc | tar x -C folder

The life insurer has 100,000 scenarios and 65,536 paths, and the model's time is left out. Two jobs
run at a time, each on one thread, and the times are processor times. Errors are in percent of
capital: ``error`` is that of the figure, and ``tail error`` that of the proxy in the worst
hundredth of the scenarios. The fit to the insurer's data needs INSURER_DATA, as in insurer.py.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from _books import TwentyOptions
from _common import insurer, insurer_errors, rmse, show
from _life_insurer import LifeInsurer, lines_model

import sklearn_lsmc as lsmc

VAR = lsmc.ValueAtRisk(0.995, "lower")


def one_study(seed, n_factors, n_lines=1, is_denoised=False):
    book = LifeInsurer(n_factors)
    scenarios = book.sample_scenarios(100_000, as_frame=True, random_state=seed)
    exact, model = book.exact_value(scenarios), lines_model(book)
    options = {"lines": list("abcde")} if n_lines > 1 else {}
    start, of_model = time.process_time(), 0.0
    study = lsmc.RiskStudy(scenarios, VAR, 65_536, random_state=seed, **options)
    if is_denoised:  # The simulator takes less than a tenth of a second.
        study.run(book, n_parts=1)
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
    seconds, unit = time.process_time() - start - of_model, (exact.mean() - VAR(exact)) / 100
    worst = np.argsort(exact)[: len(exact) // 100]
    return {
        "seconds": seconds,
        "error": (estimate.value - VAR(exact)) / unit,
        "std_error": estimate.sources["proxy"] / unit,
        "tail error": rmse(study.proxy_.predict(scenarios.iloc[worst]) - exact[worst]) / unit,
    }


def one_blend(seed):
    warnings.simplefilter("ignore", lsmc.ExtrapolationWarning)
    data, start = insurer("train"), time.process_time()
    proxy = lsmc.BayesianLSMCRegressor(random_state=seed).fit(*data)
    return {"seconds": time.process_time() - start} | insurer_errors(proxy)


def one_denoising(seed):
    book, z = TwentyOptions(), np.random.default_rng(seed).standard_normal((65_536, 20))
    X = book.sample_scenarios(len(z), random_state=100 + seed)
    y, exact, start = book.inner(X, z), book.exact_value(X), time.process_time()
    values = lsmc.denoise(X, y, shocks=z, random_state=seed)
    return {"seconds": time.process_time() - start, "noise left": np.std(values - exact)}


#: Each case's function, its further arguments and its number of seeds.
CASES = {
    "16 factors, denoised": (one_study, (16, 1, True), 10),
    "120 factors": (one_study, (120,), 8),
    "40 factors": (one_study, (40,), 3),
    "40 factors, five lines": (one_study, (40, 5), 3),
    "denoise": (one_denoising, (), 3),
    "the insurer's data": (one_blend, (), 4 * ("INSURER_DATA" in os.environ)),
}


def in_own_process(folder, case, seed):
    variables = {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--one", case, str(seed)]
    done = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | variables, check=True)
    return json.loads(done.stdout)


def side_by_side(case, n_seeds, sides):
    with ThreadPoolExecutor(2) as pool:
        jobs = [
            (name, pool.submit(in_own_process, folder, case, seed))
            for seed in range(n_seeds)
            for name, folder in sides.items()
        ]
    runs = pd.DataFrame({"side": name} | job.result() for name, job in jobs).set_index("side")
    show(case, runs.groupby("side").agg(dict.fromkeys(runs, rmse) | {"seconds": "mean"}))


if sys.argv[1:2] == ["--one"]:
    function, arguments, _ = CASES[sys.argv[2]]
    print(json.dumps(function(int(sys.argv[3]), *arguments)))
else:
    others = {"other": Path(sys.argv[1]).resolve()} if sys.argv[1:] else {}
    for case, (_, _, n_seeds) in CASES.items():
        if n_seeds:
            side_by_side(case, n_seeds, {"today": Path(lsmc.__file__).parents[1]} | others)
