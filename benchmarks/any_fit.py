"""Other packages' fits, and bootMer, from R. Each peer runs in the same R process, once Python is loaded."""

import json
import subprocess
from collections.abc import Iterator
from typing import Any

from .measure import ROOT, Figure, shares
from .through_r import installed

# No class may be over a tenth slower than the loop.
TARGETS = {"glm": 30, "glm_gaussian": 30, "glm_wide": 30, "lme": 30, "polr": 4, "coxph": 4, "lavaan": 4}
FLOOR = 1 / 1.1


def _records(script: str) -> Iterator[dict[str, Any]]:
    with installed() as library:
        command = ["Rscript", "--vanilla", f"benchmarks/{script}", library]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout is not None
            yield from map(json.loads, process.stdout)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)


def any_fit() -> Iterator[Figure]:
    """confint(fp_boot(fit)) beside boot::boot with update(), and the replicates beside that package's own refits."""
    for each in _records("any_fit.R"):
        name = each["name"]
        label = f"{name} ({each['engine']}): {each['resamples']:,} resamples"
        yield Figure(label, each["ours"], "s")
        yield Figure("speed-up with percentiles", each["loop"] / each["ours"], "x", at_least=TARGETS.get(name, FLOOR))
        if each["engine"] == "update":
            yield Figure("the default interval's calls, over the percentiles'", each["calls"], "x", at_most=2)
        else:
            yield from shares(each["loop"], each["refit"], each["ours"])
        yield Figure("speed-up with the default interval", each["loop"] / each["default"], "x")
        passed = f", passing over {each['unfitted']} that the package cannot fit" if each["unfitted"] else ""
        yield Figure(f"largest error in 20 replicates{passed}", each["replicates"], "SD", at_most=0.02)
        yield Figure("largest endpoint error", each["endpoints"], "SD", at_most=0.01)


def boot_mer() -> Iterator[Figure]:
    """fp_bootMer beside bootMer, with a FUN that calls fixef, VarCorr, ranef and predict."""
    for each in _records("boot_mer.R"):
        name = f"{each['name']}, use.u = {each['use_u']}"
        yield Figure(f"{name}: 1,000 resamples", each["ours"], "s")
        yield Figure("speed-up", each["peer"] / each["ours"], "x", at_least=each["target"])
        yield Figure(f"median of {each['compared']} replicates' largest differences", each["typical"], "SD")
        yield Figure("largest difference of their means", each["means"], "SD", at_most=0.05)
        yield Figure("largest difference of their SDs", each["spreads"], "SD", at_most=0.05)


BENCHMARKS = {"any_fit": any_fit, "bootmer": boot_mer}
