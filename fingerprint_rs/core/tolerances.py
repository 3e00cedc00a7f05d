"""The tolerances and steps that the package shares. One that a single algorithm uses is named in that file."""

# As shares of the size of what is compared.
ROUNDING = 1e-14
"""The error of a short computation in double precision."""
TIE = 1e-13
"""Two statistics this near would be equal in exact arithmetic."""
NO_SPREAD = 1e-12
"""Values that vary by no more are constant."""
CANCELLED = 1e-10
"""A difference or a pivot this small has lost its digits."""
SAME_SUM = 1e-9
"""A user's function of the same rows in another order agrees to this."""
RANK = 1e-7
"""A direction this weak is absent from a matrix that came from differences or random trials."""
NEGLIGIBLE = 1e-2
"""A part this small has no say in a diagnosis, and a variance this small is nearly none."""
TINY = 1e-300
"""Stands in for 0 in a division."""

# In log-likelihood.
NO_GAIN = 1e-6
"""A further search that gains less has found nothing."""
INNER_ERROR = 1e-5
"""Of a value that needs an inner iteration, or a search for an edge."""
SAME_VALUE = 1e-4
"""Two optima this near may be one fit, relabelled or computed another way."""
CLEAR_CHANGE = 1e-3
"""No rounding explains a rise or fall of this much."""

# In standard errors.
COARSE_STEP = 1e-2
"""For forward differences of second order, which lose the most digits."""
FINE_STEP = 1e-3
"""For central differences, and to look right beside a point."""
GRADIENT_STEP = 1e-4
"""For a forward first difference."""
FINEST_STEP = 1e-5
"""For one beside an edge of the support. A simplex shrinks to this."""
TOUCHING = 1e-9
"""A point this near to a bound is on it."""
SAME_OPTIMUM = 1e-4
"""A search ends this near to the optimum, ..."""
CONVERGED = SAME_OPTIMUM**2
"""... since it stops when its next step's squared length is below this."""
MOST_REMAINING = 0.02**2
"""Of that squared length, for a refit to count. Only noise leaves this much."""

# Armijo's share of the fall that a step promises. It is halved until it gives that.
QUASI_NEWTON_DECREASE, NEWTON_DECREASE = 1e-4, 1e-3
