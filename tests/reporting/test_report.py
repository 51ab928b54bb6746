import hashlib
import os
import re
import subprocess

import pandas as pd
import pytest

from sklearn_lsmc import (
    LSMCRegressor,
    RiskStudy,
    SplineLSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.reporting import write_report

VAR = ValueAtRisk(0.98, "lower")
NAMES = ["<script>alert(1)</script>", "$x^{$ {{ 7 * 7 }} 利率"]
#: A page that loads the report in frames as wide as a phone and a laptop, and checks its layout.
PROBE = """<body><iframe width=375 src=report.html></iframe>
<iframe width=1280 src=report.html></iframe>
<script>onload = () => document.body.textContent = Array.from(window, f => {
  const page = f.document, root = page.documentElement;
  return [root.scrollWidth <= root.clientWidth, [...page.images].every(i => i.naturalWidth > 0),
          page.scripts.length, page.querySelector("h1").textContent].join("|");
}).join(" and ")</script>"""


def value(X):
    return 10 + 2 * X.iloc[:, 0] - X.iloc[:, 1].abs()


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.normal(size=(4_000, 2)), columns=NAMES)


def test_a_sound_study_passes_and_shows_in_a_browser(X, rng, tmp_path, program, read_page):
    study = RiskStudy(X, VAR, 20_000, estimator=SplineLSMCRegressor(10), random_state=0)
    estimate = study.run(lambda r: value(r) + rng.normal(0, r["n_inner"] ** -0.5))
    new = X[:1_000] + 0.001
    validation = new, value(new) + rng.normal(0, 0.05, len(new)), 0.05
    path = tmp_path / "report.html"
    study.report(path, validation=validation, base=[0, 0], title="<i>Q4</i>", unit=NAMES[1])
    page = path.read_text("utf-8")
    assert list(read_page(path).verdicts.values()) == ["passed"] * 17
    figure, capital = (float(re.search(f'id="{n}">(.*?)<', page)[1]) for n in ("figure", "capital"))
    assert figure == pytest.approx(estimate.value, abs=estimate.std_error / 10)
    assert capital == pytest.approx(10 - VAR(value(X)), abs=0.2)
    assert hashlib.sha256(X.to_numpy().tobytes()).hexdigest() in page
    assert "{{ 7 * 7 }} 利率" in page
    assert not re.search(r"https?:|<script|<link", page)
    assert len(page) < 1e6

    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [program("chromium", "chromium-browser"), *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=100, check=True).stdout
    assert shown.count("true|true|0|&lt;i&gt;Q4&lt;/i&gt;") == 2


def test_strongly_correlated_factors_contribute_together(page, rng):
    common, own = rng.normal(size=(2, 3_000))
    X = pd.DataFrame({"r5": common, "r10": 0.99 * common + 0.14 * own})
    proxy = LSMCRegressor(3).fit(X, X.sum(axis=1) + rng.normal(0, 2, len(X)))
    text = page(write_report, proxy, X, ValueAtRisk(0.99)).text
    assert "r5 + r10" in text
    assert "so they move together" in text
