"""The further ways in which the search of a mixed model can end.

They are integers, so that kernels can return them. They share arrays with `INSIDE`, `ON_BOUND` and `GAVE_UP` of
`optimise.newton`, so their numbers follow on from the last of those.
"""

from ...optimise.newton import GAVE_UP

NO_RESIDUAL = GAVE_UP + 1
"""The code of a search in which the effects fit the response exactly, so that the likelihood has no maximum."""
RAN_OFF = GAVE_UP + 2
"""The code of a search in which a parameter was running to infinity, where the model knows of no limit."""
ON_PLATEAU = GAVE_UP + 3
"""The code of a search that stopped where the likelihood is so flat that another start may do better."""
AT_LIMIT = GAVE_UP + 4
"""The code of a search whose optimum has one of the family's parameters at infinity."""
