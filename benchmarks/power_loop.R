# Tests of x by lme4, on a line for each response: its seconds and its p-value.
# Arguments: a CSV file whose responses are the columns y0, y1 and so on; the random terms; "gaussian" or a family; and
# "lrt" or "wald". Each fit starts from that of y0, and skips the derivatives unless the test needs them.
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
table <- read.csv(args[1])
responses <- startsWith(names(table), "y")
formulas <- lapply(paste(c("y ~ x +", "y ~ 1 +")[seq_len(1 + (args[4] == "lrt"))], args[2]), as.formula)

fit <- function(formula, y, start = NULL) {
  data <- cbind(table[!responses], y = y)
  suppressWarnings(suppressMessages(if (args[3] == "gaussian") {
    lmer(formula, data, args[4] == "wald", lmerControl("bobyqa", calc.derivs = FALSE), start)
  } else {
    glmer(formula, data, args[3], glmerControl("bobyqa", calc.derivs = args[4] == "wald"), start)
  }))
}

# A search that starts at a variance of 0 may stay there.
starts <- lapply(formulas, function(formula) {
  first <- fit(formula, table$y0)
  list(theta = ifelse(first@lower == 0, pmax(first@theta, 0.3), first@theta))
})
for (y in table[responses]) {
  seconds <- system.time(gcFirst = FALSE, {
    fits <- Map(fit, formulas, list(y), starts)
    statistic <- if (args[4] == "lrt") {
      2 * (logLik(fits[[1]]) - logLik(fits[[2]]))
    } else {
      fixef(fits[[1]])[["x"]]^2 / suppressWarnings(vcov(fits[[1]]))["x", "x"]
    }
  })[["elapsed"]]
  cat(seconds, pchisq(statistic, 1, lower.tail = FALSE), "\n")
}
