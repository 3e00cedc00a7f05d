"""The direction in which Python calls R, through rpy2. The public functions of `r_bridge` are here.

Importing these modules starts no R and loads no rpy2. `session` does both, when a function first needs R.
"""
