"""Internal: array types, input checks, limits and text, which every other part may use."""
