"""Write a study that is waiting for its third round, and its figures, to stored/<name>.

Run this once for each new format version. Never rewrite a folder, because it represents files that
users have already saved.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

from sklearn_lsmc import ExpectedShortfall, RiskStudy
from sklearn_lsmc.simulators import GMIBSimulator

simulator = GMIBSimulator()
scenarios = simulator.sample_scenarios(400, as_frame=True, random_state=0)
weights = np.random.default_rng(0).uniform(1, 2, len(scenarios))
study = RiskStudy(
    scenarios,
    ExpectedShortfall(0.95),
    200_000,
    max_scenarios=40,
    scenario_weight=weights,
    random_state=0,
)
study.add(*simulator.sample(20, n_inner=100, as_frame=True, random_state=1), n_inner=100)
for number in range(2):
    request = study.ask()
    n_inner = int(request["n_inner"].iloc[0])
    values, errors = simulator.sample_values(
        request[scenarios.columns], n_inner=n_inner, return_std=True, random_state=number
    )
    study.tell(request.assign(value=values, std_error=errors))

folder = Path(__file__).parent / "stored" / sys.argv[1]
folder.mkdir(parents=True)
expected = {
    "request": study.ask().reset_index().to_dict("list"),
    "history": study.history_.to_dict("list"),
    "predicted": study.proxy_.predict(scenarios[:5]).tolist(),
    "scenarios": scenarios[:5].to_dict("list"),
}
study.save(folder / "study.zip")
(folder / "study.pkl").write_bytes(pickle.dumps(study, protocol=5))
(folder / "expected").write_text(json.dumps(expected))
