"""Print a constraint that pins each dependency to the lowest version that we support."""

import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (project["optional-dependencies"][name] for name in ("report", "dask", "test"))
for requirement in chain(project["dependencies"], *extras):
    name, has_minimum, version = requirement.partition(">=")
    if has_minimum:
        print(f"{name.partition('[')[0]}=={version}")
