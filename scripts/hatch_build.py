"""Narrows the extra `r` to the rpy2 that suits the R at hand, since no release suits both old and new R."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class RequireRpy2(BuildHookInterface):
    """A hook that Hatch runs when it builds the wheel."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Add the requirement on rpy2 to the wheel's dependencies, if this machine has R."""
        if Path(self.root, "PKG-INFO").exists():  # A wheel that is made from a source release may go to any machine.
            return
        # The package cannot be imported before it is installed, so this one file is run by itself.
        installation = runpy.run_path(str(Path(self.root, "r_bridge", "_for_python", "installation.py")))
        r_version = installation["r_version"]()
        if r_version is not None:
            requirement = installation["requirement"](r_version)
            build_data["dependencies"].append(f"{requirement}; extra == 'r'")
