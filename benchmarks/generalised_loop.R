# Fits of a generalised model by lme4, glmmTMB or clmm: for each, its seconds, log-likelihood and parameters, on a line.
# Arguments: a CSV file, whose column `resample` is 0 for the data; the formula; the start of the call; and "quick" or
# "tight". Quick fits start from the original's estimate, and skip the derivatives that only standard errors need.
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
table <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(args[2])
for (name in intersect(names(table), c("YEAR", "period", "rating", unlist(lapply(findbars(formula), all.vars))))) {
  table[[name]] <- as.character(table[[name]])
}
package <- sub("(::|\\().*", "", args[3])
options <- list(
  glmer = c(
    quick = "glmerControl(calc.derivs = FALSE), start",
    tight = "glmerControl('bobyqa', calc.derivs = FALSE, tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-7, maxfun = 1e5))"
  ),
  glmmTMB = c(
    quick = "se = FALSE, start = start",
    tight = "control = glmmTMB::glmmTMBControl(list(iter.max = 1e4, eval.max = 1e4, rel.tol = 1e-13)), se = FALSE"
  ),
  ordinal = c(quick = "Hess = FALSE, start = start", tight = "Hess = FALSE, gradTol = 1e-8, rel.tol = 1e-13")
)[[package]]

fit <- function(data, how, start = NULL) {
  data <- droplevels(list2DF(lapply(data, function(x) if (is.character(x)) factor(x) else x)))
  call <- str2lang(paste0(args[3], ", ", options[[how]], ")"))
  tryCatch(suppressWarnings(suppressMessages(eval(call))), error = function(e) NULL)
}

start_of <- function(fit) {
  switch(package,
    glmer = list(theta = getME(fit, "theta")),
    glmmTMB = lapply(split(fit$fit$par, names(fit$fit$par)), unname),
    ordinal = fit$optRes$par
  )
}

# In the order of our own. Every term has one effect.
estimates <- function(fit) {
  if (package != "glmmTMB") {
    return(switch(package,
      glmer = c(logLik(fit), fixef(fit), getME(fit, "theta")^2),
      ordinal = c(fit$logLik, fit$beta, unlist(fit$ST)^2, fit$alpha)
    ))
  }
  beta <- fixef(fit)
  dispersion <- if (length(beta$disp) == 1) sigma(fit) else beta$disp
  c(-fit$fit$objective, beta$cond, unlist(VarCorr(fit)$cond), dispersion, beta$zi)
}

resamples <- split(table, table$resample)
original <- fit(resamples[[1]], "tight")
start <- start_of(original)
cat(0, format(estimates(original), digits = 15), "\n")
for (data in resamples[-1]) {
  seconds <- system.time(found <- fit(data, args[4], start), gcFirst = FALSE)[["elapsed"]]
  cat(seconds, if (!is.null(found)) format(estimates(found), digits = 15), "\n")
}
