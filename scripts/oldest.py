"""Prints pip constraints that hold each requirement in pyproject.toml at the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [each for name, group in project["optional-dependencies"].items() if name != "r" for each in group]
# The lowest rpy2 depends on the R at hand, and the extra picks it.
for requirement in project["dependencies"] + extras:
    if found := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print("==".join(found.groups()))
print("pyparsing<3.3")  # Later releases warn of the way that the oldest Matplotlib calls them.
