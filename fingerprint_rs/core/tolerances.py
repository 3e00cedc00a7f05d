"""The tolerances and steps that the package shares. One that a single algorithm uses is named in that file.

They come in four groups, by the unit in which they are measured. An *edge of the support* is where a likelihood stops
being defined, and a *refit* is the search for one resample's optimum.
"""

# These are shares of the size of what is compared.
ROUNDING = 1e-14
"""A short computation in double precision has about this error."""
TIE = 1e-13
"""Two statistics this near would be equal in exact arithmetic."""
NO_SPREAD = 1e-12
"""Values that vary by no more than this are constant."""
CANCELLED = 1e-10
"""A difference or a pivot this small has lost its digits."""
SAME_SUM = 1e-9
"""A user's function agrees with itself to this, when it is given the same rows in another order."""
RANK = 1e-7
"""A direction this weak is absent from a matrix that came from differences or random trials."""
NEGLIGIBLE = 1e-2
"""A part this small has no say in a diagnosis, and a variance this small is nearly none."""
TINY = 1e-300
"""A number this small stands in for 0 where 0 is not allowed, as in a division."""

# These are differences in log-likelihood.
NO_GAIN = 1e-6
"""A further search that gains less than this has found nothing."""
INNER_ERROR = 1e-5
"""A value may be off by this much if it needs an inner iteration, or a search for the edge of the support."""
SAME_VALUE = 1e-4
"""Two optima this near may be one fit, relabelled or computed another way."""
CLEAR_CHANGE = 1e-3
"""No rounding explains a rise or fall of this much."""

# These are distances between parameters, in standard errors, or their squares.
COARSE_STEP = 1e-2
"""Forward differences of second order take a step this long, since they lose the most digits."""
FINE_STEP = 1e-3
"""Central differences take a step this long, and so does a look right beside a point."""
GRADIENT_STEP = 1e-4
"""A forward first difference takes a step this long."""
FINEST_STEP = 1e-5
"""A first difference beside an edge of the support takes this step. A Nelder-Mead simplex shrinks to this size."""
TOUCHING = 1e-9
"""A point this near to a bound is on it."""
SAME_OPTIMUM = 1e-4
"""A search ends this near to the optimum."""
CONVERGED = SAME_OPTIMUM**2
"""A search stops when the squared length of its next step is below this."""
MOST_REMAINING = 0.02**2
"""A refit counts only if the squared length of its next step is at most this. Only noise leaves so much."""

# These are shares of the fall in the objective that a step promises. By Armijo's rule, a step is shortened until it
# gives that share.
QUASI_NEWTON_DECREASE = 1e-4
"""A quasi-Newton step must lower the objective by this share of what it promises."""
NEWTON_DECREASE = 1e-3
"""A Newton step must lower the objective by this share of what it promises."""
