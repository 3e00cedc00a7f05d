"""The arrays that only some saved results have, with which a loaded one makes more than it was asked for before.

`saving` describes the rest of the file. A <scale> is "variance" or "sd", and a *group* is some rows or clusters that a
jackknife leaves out together. The *solutions* are the parameters from which simulations give our estimate. A
*correction* is the calibrated interval's jackknife together with its *reach*, which limits how far out an end may be.

If a BCa interval was asked for:

    acceleration_<scale>    each statistic's acceleration
    jackknife_variance      groups x statistics without each group, unless that is too large
    jackknife_strata        each of those groups' stratum

If a calibrated interval was asked for, whichever of these it used. That is the same on every scale:

    solutions_<scale>       resamples x statistics: the solutions of the inversion
    solutions_are_exact     whether none of those is predicted
    left_out_<scale>        groups x statistics without each group, from the calibrated interval's own jackknife
    group_strata            each of those groups' stratum
    reach_<scale>           the `Reach` of the ends, stacked

If units were drawn, at most one of these:

    counts_key              the key of the stream that draws the counts again, and the number of units
    counts                  resamples x units: how often each was drawn, unless that is too large
"""

import numpy as np

from ..inference.calibration import Correction, Levels
from ..inference.extras import CountsStream, Extras
from ..inference.intervals import SCALES
from ..inference.leaving_out import JackknifeValues
from ..inference.reach import Reach


def extras_as_arrays(extras: Extras) -> dict[str, np.ndarray]:
    """Give the extras as the archive holds them."""
    arrays: dict[str, np.ndarray] = {}
    for scale, accelerations in extras.accelerations.items():
        arrays[f"acceleration_{scale}"] = accelerations
    if extras.jackknife is not None:
        arrays["jackknife_variance"] = extras.jackknife.values
        arrays["jackknife_strata"] = extras.jackknife.strata
    if extras.corrections:
        arrays["group_strata"] = extras.corrections["variance"].levels.strata  # The scales share one jackknife.
        for scale in SCALES:
            correction = extras.corrections[scale]
            arrays[f"left_out_{scale}"] = correction.levels.left_out
            arrays[f"reach_{scale}"] = np.array(correction.reach)
    if extras.solutions:
        for scale in SCALES:
            arrays[f"solutions_{scale}"] = extras.solutions[scale]
        arrays["solutions_are_exact"] = np.array(extras.solutions_are_exact)
    if extras.counts_stream is not None:
        key, n_units = extras.counts_stream
        arrays["counts_key"] = np.array([key, n_units], dtype=np.uint64)
    if extras.counts is not None:
        arrays["counts"] = extras.counts
    return arrays


def extras_from_arrays(arrays: dict[str, np.ndarray]) -> Extras:
    """Read whichever extras an archive has."""
    accelerations = {}
    solutions = {}
    for scale in SCALES:
        if f"acceleration_{scale}" in arrays:
            accelerations[scale] = arrays[f"acceleration_{scale}"]
        if f"solutions_{scale}" in arrays:
            solutions[scale] = arrays[f"solutions_{scale}"]

    corrections = {}
    if "group_strata" in arrays:
        strata = arrays["group_strata"].astype(np.intp)
        for scale in SCALES:
            levels = Levels(arrays[f"left_out_{scale}"], strata)
            least, most = arrays[f"reach_{scale}"]
            corrections[scale] = Correction(levels, Reach(least, most))

    jackknife = None
    if "jackknife_variance" in arrays:
        jackknife = JackknifeValues(arrays["jackknife_variance"], arrays["jackknife_strata"])

    counts_stream = None
    if "counts_key" in arrays:
        key, n_units = arrays["counts_key"]
        counts_stream = CountsStream(key, int(n_units))

    return Extras(
        accelerations=accelerations,
        jackknife=jackknife,
        solutions=solutions,
        solutions_are_exact=bool(arrays.get("solutions_are_exact", False)),
        corrections=corrections,
        counts_stream=counts_stream,
        counts=arrays.get("counts"),
    )
