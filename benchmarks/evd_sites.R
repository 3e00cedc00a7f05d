# Seconds for each parametric resample in a warm-started evd loop over sites. Arguments: CSV file, resamples for each.
library(evd)
args <- commandArgs(TRUE)
maxima <- read.csv(args[1])
n_resamples <- as.integer(args[2])
fits <- lapply(maxima, function(y) as.list(fgev(y, std.err = FALSE)$estimate))
set.seed(1)
elapsed <- system.time(for (fit in fits) {
  for (i in seq_len(n_resamples)) {
    fgev(rgev(nrow(maxima), fit$loc, fit$scale, fit$shape), start = fit, std.err = FALSE, warn.inf = FALSE)
  }
})[["elapsed"]]
cat(elapsed / n_resamples / length(fits))
