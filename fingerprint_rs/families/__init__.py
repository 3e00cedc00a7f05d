"""Internal: the distributions of a response. Every file but `base` holds one, which is called by the file's name."""
