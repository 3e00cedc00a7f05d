# Median seconds for confint(fp_boot(fit)) on the sadness model once Python is loaded, over 2,000 resamples.
# Arguments: CSV file, and the library that holds fingerprintr.
args <- commandArgs(TRUE)
library(fingerprintr, lib.loc = args[2])
fit <- lme4::lmer(sad ~ sad_lag + (sad_lag | subject), read.csv(args[1]), REML = FALSE)
times <- replicate(8, system.time(confint(fp_boot(fit, seed = 1)))[["elapsed"]])
cat(median(times[-1]) / 2000)
