"""Internal: generalised extreme-value regression."""
