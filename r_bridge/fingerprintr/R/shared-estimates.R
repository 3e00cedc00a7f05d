# A fit's estimates as one named vector, whatever its class.
#
# A random term's covariance is named as Python's compiled models name it. For the effects a and b of the grouping
# factor g, the variances are "var_a|g" and "var_b|g", and the covariance is "cov_b.a|g".

# Returns `values` as doubles that each have a name of their own. One that has none is called theta1, theta2 and so on,
# by its position. If there are no numbers it raises an error, whose message is a clause for a caller's own message.
as_estimates <- function(values) {
  if (!is.numeric(values) || length(values) == 0) {
    stop("it has no coefficients")
  }
  labels <- names(values)
  if (is.null(labels)) {
    labels <- rep("", length(values))
  }
  unnamed <- which(labels == "")
  labels[unnamed] <- paste0("theta", unnamed)
  stats::setNames(as.double(values), make.unique(labels))
}

# Returns the estimates of the fit that the user gave, or refuses a fit that has none. `adapter` is as adapter_of()
# returns it.
estimates_or_refusal <- function(fit, adapter) {
  refuse <- function(error) {
    refuse_fit(
      "The fit must be a model with coef() and update(), or a method of fp_adapter(), but for this ", class(fit)[1],
      " there are no estimates: ", trimws(conditionMessage(error)), "."
    )
  }
  tryCatch(as_estimates(adapter$coefficients(fit)), error = refuse)
}

# Returns one random term's variances and covariances as a named vector, column by column of the lower triangle.
#   psi         the covariance matrix, whose columns are named after the effects
#   group       the name of the grouping factor
#   correlated  a logical matrix that tells which pairs of effects have an estimated covariance. By default all do
covariance_estimates <- function(psi, group, correlated = matrix(TRUE, nrow(psi), ncol(psi))) {
  is_variance <- row(psi) == col(psi)
  is_covariance <- lower.tri(psi) & correlated
  is_estimated <- is_variance | is_covariance
  rows <- row(psi)[is_estimated]
  columns <- col(psi)[is_estimated]
  effects <- colnames(psi)
  variance_names <- paste0("var_", effects[rows])
  covariance_names <- paste0("cov_", effects[rows], ".", effects[columns])
  labels <- ifelse(rows == columns, variance_names, covariance_names)
  stats::setNames(psi[is_estimated], paste0(labels, "|", group))
}
