"""Internal: what users call and get back: the fitting functions, `bootstrap` and its result."""
