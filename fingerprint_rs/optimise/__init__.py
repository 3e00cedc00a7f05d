"""Internal: the optimisers, finite differences and tolerances. None of them knows a model."""
