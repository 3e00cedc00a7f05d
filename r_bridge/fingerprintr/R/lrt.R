# fp_lrt(), the bootstrap likelihood-ratio test of two nested models.
#
# `fit` is the larger model and `null` the smaller. The ratio is twice the difference of their log-likelihoods. Its null
# distribution comes from refitting both to responses that are simulated from `null`. Python does that for a compiled
# model, which is one that it has its own code for; lrt-glm.R does it for any other glm.
#
# Either way the outcome is a list of:
#   statistic, df      The observed ratio, and the difference in the numbers of parameters.
#   pvalue, mc_error   The p-value, and its Monte Carlo error.
#   chi2_pvalue        The p-value by the chi-squared distribution.
#   pvalue_range       The least and the most that the p-value could be with the resamples that failed.
#   null_distribution  Each resample's ratio, which is missing if it failed.
#   refitted           Whether each resample was refitted, and not predicted.
#   seed               The seed of the simulations.

# Tests `null` against `fit`, and returns an object of class htest. ?fp_lrt describes the arguments. A model of extremes
# has no fit in R, so its result of class fp_boot stands for it.
fp_lrt <- function(fit, null, nsim = 2000, seed = NULL, ..., scheme = "parametric", engine = c("auto", "lme4")) {
  if (inherits(fit, "fp_boot") != inherits(null, "fp_boot")) {
    stop("fit and null must both be fits, or both be results of fp_gev() or fp_gpd().", call. = FALSE)
  }
  settings <- run_settings(nsim, seed, scheme, ...)
  if (inherits(fit, "fp_boot")) {
    outcome <- call_python("test_results", tokens = c(fit$id, null$id), settings = settings)
    label <- paste(account_title(fit), "against", account_title(null))
    return(new_htest(outcome, label, scheme))
  }
  fit <- unwrapped(fit)
  null <- unwrapped(null)
  if (is_mixed_fit(fit)) {
    outcome <- test_mixed_fit(fit, null, match.arg(engine), settings)
  } else {
    outcome <- test_regression(fit, null, settings)
  }
  label <- paste(model_label(fit), "against", model_label(null))
  new_htest(outcome, label, scheme)
}

# Makes an object of class htest, which R prints as it does its own tests, of an `outcome`. `label` names the models.
new_htest <- function(outcome, label, scheme) {
  outcome$pvalue_range <- unlist(outcome$pvalue_range)
  n_resamples <- length(outcome$refitted)
  method <- sprintf("Bootstrap likelihood-ratio test (%s, %d resamples)", scheme, n_resamples)
  n_failed <- sum(is.na(outcome$null_distribution))
  if (n_failed > 0) {
    range_text <- paste(signif(outcome$pvalue_range, 4), collapse = " to ")
    method <- paste0(method, ". ", n_failed, " failed, and with them the p-value could be from ", range_text)
  }
  usual_fields <- list(
    statistic = c(LR = outcome$statistic),
    parameter = c(df = outcome$df),
    p.value = outcome$pvalue,
    data.name = label,
    method = method
  )
  further_fields <- outcome[c("mc_error", "chi2_pvalue", "pvalue_range", "null_distribution", "seed")]
  structure(c(usual_fields, further_fields), class = "htest")
}

# Returns the outcome of the test where `fit` is a mixed model. `null` need not have random effects. `settings` is what
# run_settings() gives.
test_mixed_fit <- function(fit, null, engine, settings) {
  require_simulable(null)
  if (is_mixed_fit(null)) {
    null_model <- describe_fit(null)
  } else if (class(null)[1] %in% c("lm", "aov", "glm", "negbin")) {
    null_model <- describe_glm(null)
  } else {
    null_model <- tested_regression(null)
  }
  call_python("test", model = describe_mixed(fit, engine), null = null_model, settings = settings)
}

# Returns the outcome of the test where `fit` is no mixed model of lme4, glmmTMB or clmm().
test_regression <- function(fit, null, settings) {
  if (is_mixed_fit(null)) {
    stop("null has random effects and fit has none. The larger model comes first.", call. = FALSE)
  }
  if (needs_glm_fit(fit)) {
    return(test_by_glm_fit(fit, null, settings))
  }
  call_python("test", model = tested_regression(fit), null = tested_regression(null), settings = settings)
}

# Returns the list that describes `fit` to Python as a compiled model, and stops if it is not one. The list has the
# fit's `loglik`, which Python checks its own maximum against.
tested_regression <- function(fit) {
  loglik <- attempt(as.numeric(stats::logLik(fit)))
  if (!isTRUE(is.finite(loglik))) {
    stop(
      "This ", class(fit)[1], " fit has no likelihood, and so no likelihood ratio. To test its terms, use fp_anova().",
      call. = FALSE
    )
  }
  description <- attempt(adapter_of(fit)$compiled())
  if (is.null(description)) {
    stop(
      "fp_lrt takes a glm, and those other fits that fp_boot() gives the engine \"compiled\". This ", class(fit)[1],
      " fit is neither. To test its terms, use fp_anova().", call. = FALSE
    )
  }
  c(description, list(kind = "regression", loglik = loglik))
}
