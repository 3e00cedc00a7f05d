"""Internal: the resampling tools beside `bootstrap`. Each poses a problem to the same engine."""
