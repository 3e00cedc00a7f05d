"""x"""

MOST_REMAINING = 0.02**2
"""Of the squared step still to go, in standard errors. Searches aim far lower, and only noise leaves this much."""


DIFFERENCE_STEP = 1e-2
