"""Internal: other packages' fits as our models."""
