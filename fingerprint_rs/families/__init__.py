"""Internal: the distributions of a response. Each is in a file of its own name, beside what they share."""
