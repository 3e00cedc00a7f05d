"""Internal: R formulas, from text to design matrices with R's coding and column names.

`syntax` parses the text, and `terms` expands it to a list of terms. `evaluator` computes the variables in those terms,
and `frame` makes the matrices from them.
"""
