"""Narrows the extra `r` to the rpy2 that suits the R at hand, since no release suits both old and new R."""

import runpy
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class RequireRpy2(BuildHookInterface):
    def initialize(self, version, build_data):
        if Path(self.root, "PKG-INFO").exists():  # A wheel that is made from a source release may go to any machine.
            return
        setup = runpy.run_path(str(Path(self.root, "r_bridge", "_setup.py")))
        if (found := setup["r_version"]()) is not None:
            build_data["dependencies"].append(f"{setup['requirement'](found)}; extra == 'r'")
