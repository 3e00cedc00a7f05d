"""x"""

MOST_REMAINING = 0.02**2
"""Of the squared step still to go, in standard errors. Searches aim far lower, and only noise leaves this much."""


DIFFERENCE_STEP = 1e-2


ROUNDING = 1e-14
TINY = 1e-300
ABSENT = 1e-10
CONVERGED = 1e-8


NEWTON_DECREASE = 1e-3


GRADIENT_STEP = 1e-4
