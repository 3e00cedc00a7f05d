"""Internal: likelihoods that are only known by calling them."""
