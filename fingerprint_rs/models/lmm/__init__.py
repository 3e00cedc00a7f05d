"""Internal: linear mixed models with one grouping factor."""
