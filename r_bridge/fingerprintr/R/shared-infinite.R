# Telling when a coefficient's optimum is infinite, as under separation or a monotone partial likelihood.
#
# A fitter then just stops at some large number. The likelihood is flat in that coefficient, though the resample's
# predictors would determine it; so its standard error is far larger than they explain. Such an estimate is replaced by
# its *limit*, Inf or -Inf. A coefficient's *move* is its estimate in a resample less that in the original fit.
#
# The *design* is the fit's matrix of predictors, or NULL if it has none. These lists are passed about:
#   adapter    what the fit's class tells about itself (adapter_of)
#   recovered  a table of the rows that the fit used, and a call that fits any such table (recover_table)
#   reference  that call's fit to the whole table, with its estimates (reference_fit)

# The change in the linear predictor that a coefficient's move must exceed before it is suspected of being infinite.
least_predictor_move <- 1

# The number of standard errors that a coefficient's move must exceed before it is suspected of being infinite.
least_error_move <- 3

# The least factor by which an infinite coefficient's standard error has grown beyond what the design explains.
least_error_growth <- 15

# The largest share of its own standard error that an infinite coefficient has moved, or in the original fit is from 0.
# A finite coefficient that is far away is known better than that.
most_error_share <- 0.5

# The number of standard errors by which a coefficient must have moved to count as infinite, if the curvature there is
# lost in rounding and gives no new standard error.
singular_error_move <- 10

# The share of the original standard error below which a new one counts as lost. A fitter that uses a generalised
# inverse gives such a tiny one where the curvature is lost in rounding.
lost_error_share <- 1e-4

# The factor by which an infinite coefficient's standard error in the original fit exceeds, at least, what the design
# alone would give.
unbounded_error_growth <- 100

# Tells whether a fit's model can have an infinite optimum. That of a mean plus noise is finite, whatever the resample.
may_be_infinite <- function(fit) {
  family <- attempt(stats::family(fit))
  is_least_squares <- is.list(family) && identical(family$family, "gaussian") && identical(family$link, "identity")
  !is_least_squares && !inherits(fit, c("nls", "nlmerMod", "lme", "gls", "mmrm", "lavaan", "aovlist"))
}

# Returns a function that gives a resample's estimates their limits. Its arguments are:
#   estimates        the resample's estimates: all but those that are NA in the reference fit
#   rows             the resample's rows of the design
#   standard_errors  a function that returns the resample's standard errors by name, or NULL. It may take another refit,
#                    and so is called only if some coefficient has moved far
limits_by_call <- function(adapter, recovered, reference, design) {
  if (!may_be_infinite(reference$fit) || is.null(design)) {
    return(function(estimates, rows, standard_errors) estimates)
  }
  original <- reference$estimates[!is.na(reference$estimates)]
  coefficient_names <- names(original)
  design <- design[, colnames(design) %in% coefficient_names, drop = FALSE]
  ranges <- predictor_ranges(design, coefficient_names)
  # The original's standard errors may take a refit too, so they are computed only when they are first needed.
  original_errors <- NULL

  function(estimates, rows, standard_errors) {
    moves <- estimates - original
    is_far <- abs(moves) * ranges > least_predictor_move
    if (!any(is_far, na.rm = TRUE)) {
      return(estimates)
    }
    if (is.null(original_errors)) {
      reference_errors <- errors_by_call(adapter, recovered, reference$fit, recovered$table)
      original_errors <<- errors_named(reference_errors, coefficient_names)
    }
    is_far <- is_far & abs(moves) > least_error_move * original_errors
    if (!any(is_far, na.rm = TRUE)) {
      return(estimates)
    }
    errors <- errors_named(standard_errors(), coefficient_names)
    expected_errors <- original_errors * design_growth(design, rows, coefficient_names)
    has_error_grown <- errors > least_error_growth * expected_errors
    is_flat <- has_error_grown & abs(moves) < most_error_share * errors
    has_no_error <- is.na(errors) | errors < lost_error_share * original_errors
    is_singular <- has_no_error & abs(moves) > singular_error_move * expected_errors
    # A comparison with a missing estimate or standard error is NA, and which() leaves those out.
    infinite <- which(is_far & (is_flat | is_singular))
    estimates[infinite] <- ifelse(moves[infinite] > 0, Inf, -Inf)
    estimates
  }
}

# Returns for each coefficient how far a change of 1 in it moves the linear predictor, from one row to another. That is
# the range of its column in the design. The intercept is added to the predictor as it is, so it gets 1. So does a
# coefficient that has no column, such as a threshold.
predictor_ranges <- function(design, coefficient_names) {
  ranges <- stats::setNames(rep(1, length(coefficient_names)), coefficient_names)
  for (name in setdiff(colnames(design), "(Intercept)")) {
    ranges[[name]] <- diff(range(design[, name]))
  }
  ranges
}

# Returns the standard errors that have these names, with NA for any that `errors` lacks. `errors` may be NULL.
errors_named <- function(errors, coefficient_names) {
  if (is.null(errors)) {
    return(rep(NA_real_, length(coefficient_names)))
  }
  as.double(errors[coefficient_names])
}

# Returns how many times larger each standard error is for some `rows` of a design than for all of it, as far as the
# design alone explains that. Where the design gives no standard error, it explains no growth, and so the ratio is 1.
design_growth <- function(design, rows, coefficient_names) {
  resample_errors <- design_errors(design[rows, , drop = FALSE], coefficient_names)
  growth <- resample_errors / design_errors(design, coefficient_names)
  growth[is.na(growth)] <- 1
  growth
}

# Returns the standard errors of least squares on a design, with an intercept and a residual variance of 1. It is NA for
# a coefficient that has no column, or whose column follows from the others.
design_errors <- function(design, coefficient_names) {
  if (!"(Intercept)" %in% colnames(design)) {
    design <- cbind(design, "(Intercept)" = 1)
  }
  # qr() moves any dependent columns to the end, and `pivot` has their new order.
  decomposition <- qr(design)
  independent <- seq_len(decomposition$rank)
  independent_names <- colnames(design)[decomposition$pivot[independent]]
  root <- qr.R(decomposition)[independent, independent, drop = FALSE]
  covariance <- chol2inv(root) # This is the inverse of X'X, where X is the independent columns.
  errors <- sqrt(diag(covariance))
  errors[match(coefficient_names, independent_names)]
}

# Returns the positions of those estimates of the reference fit itself that stand for infinite ones. Python asks for
# them only if the fit shows signs of having some.
unbounded_estimates <- function(adapter, recovered, reference) {
  design <- design_of(recovered, reference)
  if (!may_be_infinite(reference$fit) || is.null(design)) {
    return(integer())
  }
  coefficient_names <- names(reference$estimates)
  errors <- errors_by_call(adapter, recovered, reference$fit, recovered$table)
  errors <- errors_named(errors, coefficient_names)
  is_flat <- errors > unbounded_error_growth * design_errors(design, coefficient_names)
  which(is_flat & abs(reference$estimates) < most_error_share * errors)
}

# Returns the standard errors of the `fit` to a `table`, of a kind that shows separation; or NULL if it has none.
# `arguments` are any that replaced the call's own in that fit.
errors_by_call <- function(adapter, recovered, fit, table, arguments = list()) {
  if (!is.null(adapter$unscaled)) {
    adapter$covariance <- adapter$unscaled
  }
  covariance <- attempt(covariance_by_call(adapter, recovered, fit, table, arguments))
  if (is.null(covariance)) {
    return(NULL)
  }
  attempt(sqrt(diag(covariance)))
}

# Returns the covariance of the estimates of the `fit` to a `table`. The table is fitted again if refits of this class
# spare themselves that work.
covariance_by_call <- function(adapter, recovered, fit, table, arguments = list()) {
  if (length(adapter$with_errors) > 0) {
    fit <- fit_or_restart(adapter, recovered, table, c(arguments, adapter$with_errors))
  }
  adapter$covariance(fit)
}
