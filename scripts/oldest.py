"""Prints pip constraints that hold each requirement in pyproject.toml at the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

# Such as numpy>=1.26 or dask[array]>=2024.1
LOWER_BOUND = re.compile(r"(?P<name>[\w-]+)(?:\[.*\])?>=(?P<version>[\d.]+)")

pyproject = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text())["project"]
requirements = list(project["dependencies"])
for extra, extra_requirements in project["optional-dependencies"].items():
    # The lowest rpy2 depends on the R at hand, and the extra picks it.
    if extra != "r":
        requirements += extra_requirements

for requirement in requirements:
    bound = LOWER_BOUND.fullmatch(requirement)
    if bound is not None:
        print(f"{bound['name']}=={bound['version']}")
print("pyparsing<3.3")  # Later releases warn of the way that the oldest Matplotlib calls them.
