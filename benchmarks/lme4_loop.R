# Seconds for each case resample of the sadness model in a warm-started lme4 loop. Arguments: CSV file, resamples.
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
data <- read.csv(args[1])
n_resamples <- as.integer(args[2])
model <- sad ~ sad_lag + (sad_lag | subject)
control <- lmerControl(calc.derivs = FALSE)
theta <- getME(lmer(model, data, REML = FALSE, control = control), "theta")
rows <- split(seq_len(nrow(data)), data$subject)
set.seed(1)
elapsed <- system.time(for (i in seq_len(n_resamples)) {
  drawn <- sample(rows, replace = TRUE)
  resample <- as.data.frame(lapply(data, `[`, unlist(drawn, use.names = FALSE)))
  resample$subject <- rep(seq_along(drawn), lengths(drawn))
  VarCorr(lmer(model, resample, REML = FALSE, start = theta, control = control))
})[["elapsed"]]
cat(elapsed / n_resamples)
