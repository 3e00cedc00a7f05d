# The bootstrap likelihood-ratio test of two glm fits whose likelihood Python has no compiled code for.
#
# `fit` is the larger model and `null` the smaller. The ratio is twice the difference of their log-likelihoods. The
# responses come from the smaller fit's simulate(), and glm.fit() refits both models to each.

# Two ratios that differ by no more than this are taken as equal, since glm.fit() finds them no more exactly.
same_ratio_tolerance <- 1e-5

# Where the predictors separate the responses, some coefficient's optimum is infinite. The deviance then takes more than
# glm's usual 25 iterations to level off, so a refit is allowed this many.
iterations_to_a_limit <- 200

# Tells whether `fit` is a glm that has a likelihood, but not one that Python can test. The Gamma is among those,
# because its logLik() does not maximise over the dispersion. A quasi-likelihood has no AIC.
needs_glm_fit <- function(fit) {
  if (class(fit)[1] != "glm" || !is.finite(fit$aic)) {
    return(FALSE)
  }
  compiled <- c("gaussian identity", "poisson log", "binomial logit", "binomial probit", "binomial cloglog")
  !paste(fit$family$family, fit$family$link) %in% compiled
}

# Does the test, and returns its outcome with the fields that lrt.R lists. `settings` is what run_settings() gives.
test_by_glm_fit <- function(fit, null, settings) {
  designs <- nested_glm_designs(fit, null)
  if (settings$scheme != "parametric") {
    stop("A glm is tested by scheme = \"parametric\". Leave scheme out.", call. = FALSE)
  }
  nsim <- settings$n_resamples
  if (!is_count_from_one(nsim)) {
    stop("nsim must be a whole number from 1 up.", call. = FALSE)
  }

  null$na.action <- NULL # simulate() would give the rows that were left out as well.
  responses <- suppressMessages(stats::simulate(null, nsim, seed = settings$rng))
  ratio_of <- function(y) refitted_ratio(y, designs, fit$family, start_means = null$fitted.values)
  ratios <- vapply(responses, ratio_of, numeric(1), USE.NAMES = FALSE)

  # An AIC is -2 times the log-likelihood, plus 2 for each parameter.
  df <- fit$rank - null$rank
  observed <- max(null$aic - fit$aic + 2 * df, 0)
  # The observed ratio counts as one more draw from the null distribution.
  n_as_large <- 1 + sum(ratios >= observed - same_ratio_tolerance, na.rm = TRUE)
  n_succeeded <- sum(!is.na(ratios))
  n_failed <- nsim - n_succeeded
  p_value <- n_as_large / (1 + n_succeeded)
  mc_error <- 0 # With no refits, the p-value is 1 whatever the draws.
  if (n_succeeded > 0) {
    mc_error <- sqrt(p_value * (1 - p_value) / n_succeeded)
  }
  # The p-value would be least if no failed refit had a ratio as large as the observed one, and most if all had.
  least_p_value <- n_as_large / (1 + nsim)
  most_p_value <- (n_as_large + n_failed) / (1 + nsim)
  list(
    statistic = observed,
    df = df,
    pvalue = p_value,
    mc_error = mc_error,
    chi2_pvalue = stats::pchisq(observed, df, lower.tail = FALSE),
    pvalue_range = c(least_p_value, most_p_value),
    null_distribution = ratios,
    refitted = rep(TRUE, nsim),
    seed = settings$rng
  )
}

# Returns the ratio for the response `y`, or NA if either refit fails. `designs` is what nested_glm_designs() gives, and
# both refits start from the means `start_means`.
refitted_ratio <- function(y, designs, family, start_means) {
  # This is -2 times the log-likelihood. It is 2 more if the family has a dispersion, which cancels in the ratio.
  deviance_of <- function(design) {
    refit <- stats::glm.fit(
      design$x, y, design$given_weights,
      mustart = start_means, offset = design$offset, family = family, control = list(maxit = iterations_to_a_limit)
    )
    if (refit$converged) refit$aic - 2 * refit$rank else NA_real_
  }
  ratio <- attempt(deviance_of(designs$null) - deviance_of(designs$fit))
  if (is.null(ratio)) {
    return(NA_real_)
  }
  max(ratio, 0)
}

# Returns a list of what glm_design() gives for `fit` and for `null`. It stops unless the two have the same family, link
# and rows, and `null` is nested in `fit`.
nested_glm_designs <- function(fit, null) {
  if (class(null)[1] != "glm" || !identical(fit$family[c("family", "link")], null$family[c("family", "link")])) {
    stop("The two models must have the same family and link. Fit null by glm() with those of fit.", call. = FALSE)
  }
  larger <- glm_design(fit)
  smaller <- glm_design(null)
  row_fields <- c("y", "weights")
  if (!isTRUE(all.equal(larger[row_fields], smaller[row_fields], check.attributes = FALSE))) {
    stop("The two models must be fitted to the same rows and response. Drop incomplete rows first.", call. = FALSE)
  }
  # The smaller model is nested if neither its columns nor the difference of the offsets add to the larger one's rank.
  joint_columns <- cbind(larger$x, smaller$x, smaller$offset - larger$offset)
  if (null$rank >= fit$rank || qr(joint_columns)$rank > fit$rank) {
    stop("null must be nested in the model, which comes first, and have fewer parameters.", call. = FALSE)
  }
  list(fit = larger, null = smaller)
}

# Returns what describe_glm() gives for the columns that a glm estimated, which includes `x`, `y`, `weights` and
# `offset`. Those weights have a binomial's trials in them. glm.fit() puts the trials in itself, so it needs the added
# field `given_weights`, which has the weights as the user gave them.
glm_design <- function(fit) {
  given_weights <- prior_weights(stats::model.frame(fit))
  c(describe_glm(fit, used_columns(fit)), list(given_weights = given_weights))
}
