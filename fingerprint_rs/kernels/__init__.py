"""Internal: compiling kernels, caching them, and the arithmetic that they share."""
