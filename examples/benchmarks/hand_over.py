"""The time that attribution, the report and the workbook take on the insurer's data."""

import tempfile
from pathlib import Path

from _common import insurer, insurer_scenarios, timed

from sklearn_lsmc import BayesianLSMCRegressor, ValueAtRisk
from sklearn_lsmc.attribution import risk_contributions
from sklearn_lsmc.persistence import export_workbook
from sklearn_lsmc.reporting import write_report

X, y = insurer("train")
proxy, var = BayesianLSMCRegressor(random_state=0).fit(X, y), ValueAtRisk(0.995, "lower")
scenarios = insurer_scenarios(X, 100_000)

print(f"Contributions: {timed(risk_contributions, proxy, scenarios, var)[1]:.1f} s")
with tempfile.TemporaryDirectory() as name:
    report, book = Path(name) / "capital.html", Path(name) / "proxy.xlsx"
    data = {"fitting": (X, y), "validation": insurer("validation")}
    times = {
        report: timed(write_report, report, proxy, scenarios, var, **data)[1],
        book: timed(export_workbook, proxy, book, scenarios=scenarios[:100])[1],
    }
    for path, seconds in times.items():
        print(f"{path.name}: {seconds:.1f} s, {path.stat().st_size / 1e6:.2f} MB")
