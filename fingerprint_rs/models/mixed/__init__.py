"""What linear and generalised mixed models share: their design, their parameters, and the search over theta."""
