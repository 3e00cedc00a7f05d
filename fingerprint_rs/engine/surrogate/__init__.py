"""Internal: a surrogate of each unit's objective, learnt from calls that serve every resample."""
