"""Internal: likelihoods that are only known by calling them.

Start with `model.py`. `function.py` wraps the user's function, `fitting.py` fits the original data, `problem.py` is
what the engine sees, and `search.py` refits the resamples.
"""
