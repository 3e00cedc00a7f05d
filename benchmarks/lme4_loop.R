# Seconds for each resample of a mixed model in lme4, without the derivatives that it computes only as a check.
# Arguments: CSV file, resamples, formula, "ML" or "REML" or a family, and the clusters to draw or else "bootMer".
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
n_resamples <- as.integer(args[2])
model <- as.formula(args[3])
linear <- args[4] %in% c("ML", "REML")
fit <- if (linear) {
  function(data, start) lmer(model, data, args[4] == "REML", lmerControl(calc.derivs = FALSE), start)
} else {
  function(data, start) glmer(model, data, args[4], glmerControl(calc.derivs = FALSE), start)
}
original <- fit(data, NULL)
# Starting glmer at the fixed effects too would make it skip its quick first stage, and take longer.
start <- list(theta = getME(original, "theta"))
set.seed(1)
elapsed <- system.time(suppressMessages(if (args[5] == "bootMer") {
  original@call$control <- quote(lmerControl(calc.derivs = FALSE))
  bootMer(original, function(fit) c(fixef(fit), getME(fit, "theta"), sigma(fit)), n_resamples)
} else {
  rows <- split(seq_len(nrow(data)), data[[args[5]]])
  for (i in seq_len(n_resamples)) {
    drawn <- sample(rows, replace = TRUE)
    resample <- as.data.frame(lapply(data, `[`, unlist(drawn, use.names = FALSE)))
    resample[[args[5]]] <- rep(seq_along(drawn), lengths(drawn))
    VarCorr(fit(resample, start))
  }
}))[["elapsed"]]
cat(elapsed / n_resamples)
