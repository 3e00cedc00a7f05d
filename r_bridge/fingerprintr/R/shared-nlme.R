# Fits by the package nlme: lme() and gls(), and their nonlinear kin nlme() and gnls().
#
# Such a fit keeps its covariance in fit$modelStruct, which has up to three parts:
#   reStruct   for each grouping factor, the random effects' covariance over sigma^2. Each is an object of one of nlme's
#              classes of positive-definite matrices, and is called `pd` here
#   corStruct  the correlation of the residuals
#   varStruct  the residuals' standard deviations, as multiples of sigma
# An *adapter* is the list by which a fit tells how it can be refitted. shared-adapters.R explains its fields.

# Returns a function from a refit of the `original` fit to its estimates: the fixed effects, the random effects'
# variances and covariances, sigma, and the parameters of the residuals' correlation and variance.
nlme_coefficient_reader <- function(original) {
  force(original)
  function(fit) {
    fixed <- if (inherits(fit, "lme")) nlme::fixef(fit) else stats::coef(fit)
    variance <- variance_parameters(fit$modelStruct$varStruct, original$modelStruct$varStruct)
    c(
      fixed,
      nlme_random_estimates(fit),
      sigma = fit$sigma * variance$sigma_ratio,
      correlation = correlation_parameters(fit$modelStruct$corStruct),
      variance = variance$values
    )
  }
}

# Returns the variances and covariances of a fit's random effects, or NULL if it has none.
nlme_random_estimates <- function(fit) {
  random <- fit$modelStruct$reStruct
  estimates <- NULL
  for (i in seq_along(random)) {
    pd <- random[[i]]
    psi <- fit$sigma^2 * as.matrix(pd)
    estimates <- c(estimates, covariance_estimates(psi, names(random)[i], correlated_effects(pd)))
  }
  estimates
}

# Returns the parameters of a corStruct, `structure`, on their natural scale; or NULL if that is NULL.
correlation_parameters <- function(structure) {
  if (is.null(structure)) {
    return(NULL)
  }
  parameters <- stats::coef(structure, unconstrained = FALSE)
  # A single lag's parameter changes its name where a resample happens to have no gaps, so it gets none.
  if (length(parameters) == 1) unname(parameters) else parameters
}

# Reads a refit's varStruct, `structure`, in the terms of the `original` fit's. Both may be NULL. It returns a list of:
#   values       the parameters on their natural scale, or NULL if there are none
#   sigma_ratio  what the refit's sigma must be multiplied by to mean the same as the original's
#
# varIdent measures each stratum against the first that it meets, which may be another one in a resample. Here each is
# measured against the original's first, and sigma is that stratum's.
variance_parameters <- function(structure, original) {
  if (inherits(structure, "varComb")) {
    # This is a product of several structures.
    readings <- Map(variance_parameters, structure, original)
    values <- lapply(readings, function(reading) reading$values)
    sigma_ratios <- vapply(readings, function(reading) reading$sigma_ratio, numeric(1))
    return(list(values = unlist(values), sigma_ratio = prod(sigma_ratios)))
  }
  if (length(structure) == 0) {
    return(list(values = NULL, sigma_ratio = 1))
  }
  if (!inherits(structure, "varIdent")) {
    return(list(values = stats::coef(structure, unconstrained = FALSE), sigma_ratio = 1))
  }
  ratios <- stats::coef(structure, unconstrained = FALSE, allCoef = TRUE)
  strata <- names(stats::coef(original, unconstrained = FALSE, allCoef = TRUE))
  first_stratum <- strata[1]
  other_strata <- strata[-1]
  first_ratio <- unname(ratios[first_stratum])
  list(values = stats::setNames(ratios[other_strata] / first_ratio, other_strata), sigma_ratio = first_ratio)
}

# Returns a logical matrix that tells which pairs of the effects of a `pd` may be correlated.
correlated_effects <- function(pd) {
  sets <- effect_sets(pd)
  outer(sets, sets, "==")
}

# Returns for each effect of a `pd` the label of its *set*. Only effects of the same set may be correlated.
effect_sets <- function(pd) {
  if (inherits(pd, "pdBlocked")) {
    # This is a list of smaller matrices. Each one's number keeps its labels apart from the others'.
    labels_of_part <- function(i) paste(i, effect_sets(pd[[i]]))
    return(unlist(lapply(seq_along(pd), labels_of_part)))
  }
  n_effects <- length(nlme::Names(pd))
  is_diagonal <- inherits(pd, c("pdDiag", "pdIdent"))
  if (is_diagonal) seq_len(n_effects) else rep(1, n_effects)
}

# Returns the arguments that spare a refit the work of `apVar`, the approximate covariance of its variance parameters.
# The new `control` is an expression that adds to the fit's own, which bquote() puts in place of the .().
nlme_sparing_arguments <- function(fit) {
  own_control <- fit$call$control
  control <- bquote(utils::modifyList(as.list(.(own_control)), list(apVar = FALSE)))
  list(control = control)
}

# Returns the adapter of a gls or gnls fit. What can be drawn depends on its residuals' correlation: rows or new noise
# if it has none, groups if it lies within those, and otherwise blocks of one series.
gls_adapter <- function(fit) {
  adapter <- list(
    coefficients = nlme_coefficient_reader(fit),
    parameters = names(fit$plist),
    drops_first = TRUE,
    skip_errors = nlme_sparing_arguments(fit)
  )
  correlation <- fit$modelStruct$corStruct
  if (is.null(correlation)) {
    adapter$noise <- function(refit) list(mean = stats::fitted(refit), spread = attr(refit$residuals, "std"))
    return(adapter)
  }
  groups <- all.vars(nlme::getGroupsFormula(correlation))
  if (length(groups) > 0) {
    adapter$groups <- groups
    return(adapter)
  }
  c(adapter, series_fields(correlation))
}

# Returns the further fields of the adapter for a fit whose rows are all correlated with one another. If that is through
# their order or one column of times, blocks of them can be drawn. Any other such fit is refused.
series_fields <- function(correlation) {
  # This is the right side of a formula such as ~ year. It is 1 if the rows' order stands for the time.
  time <- right_side(nlme::getCovariateFormula(correlation))
  if (is.call(time) || inherits(correlation, c("corCompSymm", "corSymm"))) {
    refuse_fit(
      "The rows of this fit are all correlated with one another, so there are no independent units to draw. Give the ",
      "correlation a grouping factor, as in form = ~ 1 | subject; or for a series, one column of times."
    )
  }
  rewrite <- function(call, holder, rows) with_blocks(call, holder, rows, time)
  list(is_series = TRUE, as_written = "correlation", rewrite = rewrite)
}

# Returns a series' `call` with a correlation that holds only within each block of a resample. Across the blocks' joins
# it would be biased towards 0.
#
# It adds the column .block to the `holder` (shared-holder.R), which it changes in place. The original data is one
# block. `rows` are the rows that the fit used, and `time` is the name of the column of times, or 1.
with_blocks <- function(call, holder, rows, time) {
  if (is.name(time)) {
    times <- value_of(holder, time)
    holder$columns[[as.character(time)]] <- times
    if (is.unsorted(times[rows])) {
      refuse_fit("Only blocks of this series can be drawn, so sort its data by ", deparse1(time), " and fit it again.")
    }
  }
  holder$columns$.block <- rep(1L, holder$n_rows)
  correlation <- eval(call$correlation, holder$scope)
  attr(correlation, "formula") <- stats::as.formula(bquote(~ .(time) | .block), baseenv())
  call$correlation <- correlation
  call
}

# Describes an lme fit as a compiled linear mixed model, by describe_parts() and the further field `reml`. It raises an
# error unless the residuals are independent with one unknown variance, and no covariance has its entries tied together.
compiled_lme <- function(fit) {
  has_residual_structure <- any(names(fit$modelStruct) != "reStruct")
  has_fixed_sigma <- isTRUE(attr(fit$modelStruct, "fixedSigma"))
  are_tied <- vapply(fit$modelStruct$reStruct, has_tied_entries, logical(1))
  if (has_residual_structure || has_fixed_sigma || any(are_tied)) {
    stop("its residuals or its covariances have a structure")
  }
  data <- lme_data(fit)
  frame <- stats::model.frame(fit$terms, data)
  x <- stats::model.matrix(fit$terms, frame)
  response <- list(y = stats::model.response(frame), weights = rep(1, nrow(frame)))
  parts <- describe_parts(stats::formula(fit), frame, x, response)
  parts$terms <- lme_terms(fit, data)
  parts$reml <- fit$method == "REML"
  parts
}

# Tells whether a `pd` has fewer parameters than its variances and the covariances that are not 0, as one with equal
# variances has.
has_tied_entries <- function(pd) {
  correlated <- correlated_effects(pd)
  n_entries <- sum(correlated & lower.tri(correlated, diag = TRUE))
  length(stats::coef(pd)) != n_entries
}

# Returns the data of an lme fit, in which each factor has the contrasts that the fit used.
lme_data <- function(fit) {
  data <- droplevels(as.data.frame(nlme::getData(fit)))
  for (name in intersect(names(fit$contrasts), names(data))) {
    contrasts <- fit$contrasts[[name]]
    column <- as.factor(data[[name]])
    stats::contrasts(column, ncol(contrasts)) <- contrasts
    data[[name]] <- column
  }
  data
}

# Returns a list of the random terms of an lme fit to `data`, each as described_term() makes it. A grouping factor has a
# term for each set of its effects that may be correlated.
lme_terms <- function(fit, data) {
  random <- fit$modelStruct$reStruct
  # This has the columns of all the factors' effects side by side, and "ncols" tells how many each factor has.
  all_effects <- stats::model.matrix(random, data)
  n_effects <- attr(all_effects, "ncols")
  factor_of_column <- rep(names(n_effects), n_effects)
  terms <- list()
  for (name in names(random)) {
    pd <- random[[name]]
    z <- all_effects[, factor_of_column == name, drop = FALSE]
    effect_names <- nlme::Names(pd)
    columns_by_set <- split(seq_len(ncol(z)), effect_sets(pd))
    for (columns in columns_by_set) {
      term <- described_term(name, fit$groups[[name]], z[, columns], effect_names[columns])
      terms <- c(terms, list(term))
    }
  }
  terms
}
