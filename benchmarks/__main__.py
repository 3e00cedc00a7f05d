"""Run the benchmarks named on the command line, or all of them. Exits with 1 if a target is missed."""

import sys

from . import (
    any_fit,
    extremes,
    floors,
    generalised,
    kernels,
    large,
    likelihoods,
    mixed,
    power,
    sites,
    structures,
    sums,
    through_r,
)
from .measure import describe_machine

PARTS = (
    mixed, extremes, sites, structures, large, generalised, floors, kernels, likelihoods, sums, through_r, any_fit,
    power,
)  # fmt: skip
BENCHMARKS = {name: run for part in PARTS for name, run in part.BENCHMARKS.items()}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark is called {unknown.pop()!r}. Choose from: {', '.join(BENCHMARKS)}.")
    print(describe_machine())
    missed = 0
    for name in names or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        for figure in BENCHMARKS[name]():
            print(f"  {figure}", flush=True)
            missed += not figure.met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
