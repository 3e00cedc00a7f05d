"""Internal: from replicates to intervals."""
