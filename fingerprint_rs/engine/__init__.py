"""Internal: fingerprints, learners and the methods that combine them. Knows models only through `protocol`."""
