# fp_bootMer beside bootMer, a line of JSON for each case. Argument: the library that holds fingerprintr.
library(fingerprintr, lib.loc = commandArgs(TRUE)[1])
women <- mlmRev::Contraception
fits <- list(
  sleepstudy = lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy),
  Contraception = lme4::glmer(use ~ age + urban + livch + (1 | district), women, binomial)
)
statistic <- function(fit) {
  c(lme4::fixef(fit), unlist(lme4::VarCorr(fit)), lme4::ranef(fit, condVar = FALSE)[[1]][1, 1], predict(fit)[1])
}
for (name in names(fits)) for (conditional in c(FALSE, TRUE)) {
  run <- function(bootstrap, n) suppressMessages(bootstrap(fits[[name]], statistic, n, seed = 1, use.u = conditional))
  n <- if (name == "sleepstudy") 1000 else 60
  # The same seed and number give the same responses. This run also loads Python and the kernels.
  mine <- run(fp_bootMer, n)$t
  peer <- system.time(theirs <- run(lme4::bootMer, n)$t)[["elapsed"]]
  ours <- system.time(spread <- apply(run(fp_bootMer, 1000)$t, 2, sd))[["elapsed"]]
  cat(jsonlite::toJSON(auto_unbox = TRUE, digits = 8, list(
    name = name, use_u = conditional, ours = ours, peer = peer * 1000 / n, compared = n,
    target = if (name == "sleepstudy") 5 else 30, typical = median(apply(abs(t(mine - theirs)) / spread, 2, max)),
    means = max(abs(colMeans(mine - theirs)) / spread),
    spreads = max(abs(apply(mine, 2, sd) - apply(theirs, 2, sd)) / spread)
  )), "\n")
}
