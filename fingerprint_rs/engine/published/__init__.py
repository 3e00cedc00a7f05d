"""Internal: the methods of Mestdagh et al. (2015), which know an objective only by its values."""
