"""Internal: minimising an objective that is only known by its values."""
