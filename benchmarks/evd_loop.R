# Seconds for each case resample of the wind model in a warm-started evd loop. Arguments: CSV file, resamples.
library(evd)
args <- commandArgs(TRUE)
data <- read.csv(args[1])
n_resamples <- as.integer(args[2])
trend <- (data$day - 20000) / 36525 # On raw days fgev stops at a false optimum.
start <- as.list(fgev(data$wind, nsloc = trend, std.err = FALSE)$estimate)
set.seed(1)
elapsed <- system.time(for (i in seq_len(n_resamples)) {
  drawn <- sample(nrow(data), replace = TRUE)
  fgev(data$wind[drawn], start = start, nsloc = trend[drawn], std.err = FALSE)
})[["elapsed"]]
cat(elapsed / n_resamples)
