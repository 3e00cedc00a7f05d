# The bootstrap likelihood-ratio test.

fp_lrt <- function(fit, null, nsim = 2000, seed = NULL, ..., scheme = "parametric", engine = c("auto", "lme4")) {
  if (inherits(fit, "fp_boot") != inherits(null, "fp_boot")) {
    stop("fit and null must both be fits, or both be results of fp_gev() or fp_gpd().", call. = FALSE)
  }
  if (inherits(fit, "fp_boot")) {
    label <- paste(fit$account[1], "against", null$account[1])
    found <- call_python("test_results", tokens = c(fit$id, null$id), settings = settings(nsim, seed, scheme, ...))
  } else {
    fit <- unwrapped(fit)
    null <- unwrapped(null)
    found <- test_fits(fit, null, match.arg(engine), settings(nsim, seed, scheme, ...))
    label <- paste(model_label(fit), "against", model_label(null))
  }
  test <- list(
    statistic = c(LR = found$statistic), parameter = c(df = found$df), p.value = found$pvalue, data.name = label,
    method = sprintf("Bootstrap likelihood-ratio test (%s, %d resamples)", scheme, length(found$refitted))
  )
  found$pvalue_range <- unlist(found$pvalue_range)
  if (anyNA(found$null_distribution)) {
    reach <- paste(signif(found$pvalue_range, 4), collapse = " to ")
    failed <- sum(is.na(found$null_distribution))
    test$method <- paste0(test$method, ". ", failed, " failed, and with them the p-value could be from ", reach)
  }
  structure(c(test, found[c("mc_error", "chi2_pvalue", "pvalue_range", "null_distribution", "seed")]), class = "htest")
}

test_fits <- function(fit, null, engine, settings) {
  if (is_mixed_fit(fit)) {
    refuse_simulation(null)
    small <- if (is_mixed_fit(null)) describe_fit(null) else tested_null(null)
    return(call_python("test", model = describe_mixed(fit, engine), null = small, settings = settings))
  }
  if (is_mixed_fit(null)) stop("null has random effects and fit has none. The larger model comes first.", call. = FALSE)
  if (needs_glm_fit(fit)) {
    return(test_by_glm(fit, null, settings))
  }
  call_python("test", model = tested_regression(fit), null = tested_regression(null), settings = settings)
}

tested_null <- function(null) {
  if (class(null)[1] %in% c("lm", "aov", "glm", "negbin")) describe_glm(null) else tested_regression(null)
}

# Any other fit, as a compiled model and with the log-likelihood that it must have.
tested_regression <- function(fit) {
  loglik <- attempt(as.numeric(stats::logLik(fit)))
  if (!isTRUE(is.finite(loglik))) {
    stop("This ", class(fit)[1], " fit has no likelihood, and so no likelihood ratio.", call. = FALSE)
  }
  described <- attempt(adapter_of(fit)$compiled())
  if (is.null(described)) {
    stop(
      "fp_lrt takes a glm, and those other fits that fp_boot() gives the engine \"compiled\". This ", class(fit)[1],
      " fit is neither.", call. = FALSE
    )
  }
  c(described, list(kind = "regression", loglik = loglik))
}

# Whether it is a glm with a likelihood that is not compiled. A Gamma's logLik() does not maximise the dispersion.
needs_glm_fit <- function(fit) {
  compiled <- c("gaussian identity", "poisson log", paste("binomial", c("logit", "probit", "cloglog")))
  class(fit)[1] == "glm" && is.finite(fit$aic) && !paste(fit$family$family, fit$family$link) %in% compiled
}

# The same test, with the smaller fit's simulate() and with glm.fit().
test_by_glm <- function(fit, null, settings) {
  parts <- nested_glms(fit, null)
  if (settings$scheme != "parametric") stop("A glm is tested by scheme = \"parametric\".", call. = FALSE)
  nsim <- settings$n_resamples
  if (!is.numeric(nsim) || nsim < 1 || nsim != round(nsim)) {
    stop("nsim must be a whole number from 1 up.", call. = FALSE)
  }
  deviance_of <- function(part, y) {
    again <- stats::glm.fit(part$x, y, part$given_weights, mustart = null$fitted.values, offset = part$offset,
                            family = fit$family, control = list(maxit = iterations_to_a_limit))
    if (again$converged) again$aic - 2 * again$rank else NA_real_
  }
  ratio_of <- function(y) c(attempt(max(deviance_of(parts$null, y) - deviance_of(parts$fit, y), 0)), NA_real_)[1]
  null$na.action <- NULL # simulate() would give the rows that were left out as well.
  ratios <- unname(vapply(suppressMessages(stats::simulate(null, nsim, settings$rng)), ratio_of, 0))
  df <- fit$rank - null$rank
  observed <- max(null$aic - fit$aic + 2 * df, 0)
  count <- sum(!is.na(ratios))
  as_large <- 1 + sum(ratios >= observed - same_ratio, na.rm = TRUE)
  p <- as_large / (1 + count)
  list(
    statistic = observed, df = df, pvalue = p, mc_error = sqrt(p * (1 - p) / max(count, 1)), null_distribution = ratios,
    chi2_pvalue = stats::pchisq(observed, df, lower.tail = FALSE), refitted = rep(TRUE, nsim), seed = settings$rng,
    pvalue_range = (as_large + c(0, nsim - count)) / (1 + nsim)
  )
}

same_ratio <- 1e-5 # Ratios this near are the same, to the fitter's tolerance.
iterations_to_a_limit <- 200 # A separated resample's deviance takes more than glm's 25 to level off.

nested_glms <- function(fit, null) {
  if (class(null)[1] != "glm" || !identical(fit$family[c("family", "link")], null$family[c("family", "link")])) {
    stop("The two models must have the same family and link.", call. = FALSE)
  }
  parts <- lapply(list(fit = fit, null = null), function(each) {
    c(describe_glm(each, used_columns(each)), list(given_weights = prior_weights(stats::model.frame(each))))
  })
  if (!isTRUE(all.equal(parts$fit[c("y", "weights")], parts$null[c("y", "weights")], check.attributes = FALSE))) {
    stop("The two models must be fitted to the same rows and response. Drop incomplete rows first.", call. = FALSE)
  }
  both <- cbind(parts$fit$x, parts$null$x, parts$null$offset - parts$fit$offset)
  if (null$rank >= fit$rank || qr(both)$rank > fit$rank) {
    stop("null must be nested in the model, which comes first, and have fewer parameters.", call. = FALSE)
  }
  parts
}
