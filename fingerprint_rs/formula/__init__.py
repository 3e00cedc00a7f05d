"""Internal: R formulas, from text to design matrices with R's coding and column names."""
