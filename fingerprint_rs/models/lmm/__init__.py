"""Internal: linear mixed models, whose response is normal, so that beta and sigma can be profiled out."""
