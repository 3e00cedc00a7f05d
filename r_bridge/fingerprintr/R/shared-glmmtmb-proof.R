# What Python needs to prove that a glmmTMB fit has the same model as its own compiled one.
#
# The *proof* is the fit's own *criterion*, the log-likelihood that it maximised with any prior, at its estimate and at
# some points nearby. shared-proof.R gives its fields.
#
# glmmTMB's parameters are of four *kinds*: "beta", "betad" and "betazi" for the fixed effects of the mean, the
# dispersion and the zero-inflation; and "theta" for the covariances. `designs` is a list of the first three's matrices,
# named by kind. `blocks` is glmmTMB's list of the random terms, and `terms` has the same in Python's form, each with
# its matrix `z` of rows by effects. A term with q effects has as its theta their q log standard deviations, and then
# any parameters of their correlations.

# The amount by which a short step moves a linear predictor, roughly.
glmmtmb_short_step <- 0.02

# The number of standard errors in a long step, which is enough for a weak prior to show.
glmmtmb_long_step_errors <- 2

# The most by which any step moves a linear predictor, roughly. An estimate near its limit has a huge standard error.
glmmtmb_longest_step <- 0.5

# The amount by which a long step moves a linear predictor, roughly, in a fit that has no standard errors.
glmmtmb_default_long_step <- 0.1

# The ratio of the step in a correlation's parameter to the move of a linear predictor.
correlation_step_ratio <- 5

# The bound on the standard errors of the rows' linear predictors, below which a criterion counts as having a peak.
# Where a fixed effect stands for infinity, some row's is in the thousands.
largest_peaked_error <- 300

# Returns the proof of a glmmTMB fit. It has the estimate, then a short step in each parameter, and then a long step in
# each. It also has the fit's `sigma`, from which Python tells how this release defines a Gaussian dispersion.
glmmtmb_proof <- function(fit, designs, blocks, terms) {
  estimate <- unname(fit$fit$par)
  kinds <- parameter_kinds(fit)
  block_of_theta <- rep(seq_along(blocks), theta_counts(blocks))
  theta_positions <- split(which(kinds == "theta"), block_of_theta)
  steps_of_size <- function(size) glmmtmb_steps(size, fit, designs, terms, theta_positions)

  short_steps <- diag(steps_of_size(glmmtmb_short_step), length(estimate))
  long_steps <- glmmtmb_long_steps(fit, steps_of_size)
  points <- cbind(estimate, estimate + short_steps, estimate + long_steps)

  # Python takes each term's Cholesky factor, and then the fixed effects kind by kind.
  fixed_positions <- unlist(lapply(names(designs), function(kind) which(kinds == kind)))
  in_pythons_form <- function(point) {
    root_of_term <- function(i) {
      theta <- point[theta_positions[[i]]]
      glmmtmb_root(theta, q = blocks[[i]]$blockSize)
    }
    roots <- lapply(seq_along(blocks), root_of_term)
    c(unlist(roots), point[fixed_positions])
  }
  list(
    points = apply(points, 2, in_pythons_form),
    deviances = glmmtmb_deviances(fit, points),
    sigma = stats::sigma(fit),
    plain = TRUE,
    cause = "",
    is_peaked = function() is_glmmtmb_peaked(fit, designs)
  )
}

# Returns for each parameter a step that moves its linear predictor by about `size`. `theta_positions` has the positions
# of each term's theta among the parameters.
glmmtmb_steps <- function(size, fit, designs, terms, theta_positions) {
  estimate <- unname(fit$fit$par)
  kinds <- parameter_kinds(fit)
  # With these links the mean's predictor depends on the response's units, so its move is a share of its usual value.
  mean_size <- size
  if (fit$modelInfo$family$link %in% c("identity", "inverse")) {
    mean_size <- size * mean(abs(designs$beta %*% estimate[kinds == "beta"]))
  }

  steps <- numeric(length(estimate))
  for (kind in names(designs)) {
    predictor_size <- if (kind == "beta") mean_size else size
    largest_entries <- apply(abs(designs[[kind]]), 2, max)
    steps[kinds == kind] <- predictor_size / largest_entries
  }
  for (i in seq_along(terms)) {
    positions <- theta_positions[[i]]
    z <- terms[[i]]$z
    sd_positions <- positions[seq_len(ncol(z))]
    # A standard deviation grows by the share `size`, and by enough to move the predictor. Its theta is a logarithm,
    # which for a variance near 0 must then move far.
    effect_sizes <- sqrt(colMeans(z^2))
    sds <- exp(estimate[sd_positions])
    growth <- size + mean_size / effect_sizes / sds
    steps[sd_positions] <- log1p(growth)
    steps[setdiff(positions, sd_positions)] <- correlation_step_ratio * size
  }
  steps
}

# Returns a matrix with a long step for each parameter in its columns. `steps_of_size` is glmmtmb_steps() as a function
# of the size alone.
glmmtmb_long_steps <- function(fit, steps_of_size) {
  covariance <- fit$sdr$cov.fixed
  if (!is_usable_covariance(covariance)) {
    return(diag(steps_of_size(glmmtmb_default_long_step), length(fit$fit$par)))
  }
  # Each column moves one parameter by its standard error, and the others as they covary with it. Along it, a penalty
  # changes by as much as it moves that estimate, in standard errors.
  standard_errors <- sqrt(diag(covariance))
  one_error_steps <- unname(sweep(covariance, 2, standard_errors, "/"))
  shares_of_longest <- abs(one_error_steps) / steps_of_size(glmmtmb_longest_step)
  most_errors <- 1 / apply(shares_of_longest, 2, max)
  n_errors <- pmin(glmmtmb_long_step_errors, most_errors)
  sweep(one_error_steps, 2, n_errors, "*")
}

# Tells whether a fit's `covariance`, which is NULL if it has none, gives every parameter a standard error.
is_usable_covariance <- function(covariance) {
  is.matrix(covariance) && all(is.finite(covariance)) && all(diag(covariance) > 0)
}

# Converts the `theta` of a term with `q` effects to the entries of its covariance's Cholesky factor: the lower triangle
# column by column, or just the diagonal if the effects are uncorrelated.
glmmtmb_root <- function(theta, q) {
  is_log_sd <- seq_along(theta) <= q
  sds <- exp(theta[is_log_sd])
  correlation_thetas <- theta[!is_log_sd]
  if (length(correlation_thetas) == 0) {
    return(sds)
  }
  # The correlations' parameters fill a lower triangle row by row, under a diagonal of 1s. With each row scaled to a
  # length of 1, that is the Cholesky factor of the correlation matrix.
  upper <- diag(q)
  upper[upper.tri(upper)] <- correlation_thetas
  lower <- t(upper)
  row_lengths <- sqrt(rowSums(lower^2))
  root <- lower * sds / row_lengths # Each row is scaled by its own entry of these two vectors.
  root[lower.tri(root, diag = TRUE)]
}

# Returns -2 times a fit's criterion at each column of `points`, which are in glmmTMB's own parameters.
glmmtmb_deviances <- function(fit, points) {
  # The objective notes its last and its best point in its environment, and the fit's methods read those. So they are
  # put back afterwards.
  workspace <- fit$obj$env
  noted <- mget(c("last.par", "last.par.best", "value.best"), workspace, ifnotfound = list(NULL))
  on.exit(list2env(noted, workspace))
  deviance <- function(point) 2 * as.numeric(fit$obj$fn(point))
  deviances_at(deviance, points)
}

# Tells whether a fit's criterion has a peak in the fixed effects, and does not level off towards infinity. A fit with
# no usable covariance has none. A fit that has one is taken to have a peak, unless its predictors' standard errors show
# otherwise. So it is if they cannot be computed, which lets the fit fall back on its own call.
is_glmmtmb_peaked <- function(fit, designs) {
  covariance <- fit$sdr$cov.fixed
  if (!is_usable_covariance(covariance)) {
    return(FALSE)
  }
  # This is the standard error of the fixed part of one linear predictor, in each row: sqrt(x' V x) for the row x of
  # its matrix, where V is the covariance of its fixed effects.
  predictor_errors <- function(kind) {
    x <- designs[[kind]]
    is_of_kind <- parameter_kinds(fit) == kind
    own_covariance <- covariance[is_of_kind, is_of_kind, drop = FALSE]
    variances <- rowSums((x %*% own_covariance) * x)
    sqrt(variances)
  }
  errors <- attempt(unlist(lapply(names(designs), predictor_errors)))
  if (is.null(errors)) {
    return(TRUE)
  }
  # A standard error is NaN where rounding has made its variance negative.
  !anyNA(errors) && all(errors < largest_peaked_error)
}
