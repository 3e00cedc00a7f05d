"""Internal: a family on independent rows, with a linear predictor for each of its parameters."""
