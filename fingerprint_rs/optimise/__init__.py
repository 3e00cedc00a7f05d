"""Internal: the optimisers and finite differences. None of them knows a model."""
