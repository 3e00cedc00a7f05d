# Giving the intervals of the package emmeans the width of a bootstrap's own.
#
# emmeans makes an interval as the estimate plus and minus a t quantile times a standard error, which here is the
# standard deviation of the replicates. So each of its estimates is given the degrees of freedom at which that interval
# is as wide as the one that the bootstrap's `result` would give.
#
# emmeans' grid is an S4 object. Each estimate is a linear function `k` of the grid's slot `bhat`, whose replicates are
# the rows of the slot `post.beta`. For its degrees of freedom, emmeans calls the slot `dffun` with `k` and the slot
# `dfargs`. A `postGridHook` is a function that emmeans calls to finish a new grid. The result has the estimates of the
# fit's coefficients in `t0`, and their replicates in the rows of `t`.

# No fewer degrees of freedom than this are given. A 95% interval is then over 100,000 standard errors wide.
fewest_degrees <- 0.2
# More degrees of freedom than this are taken as infinite, since the t distribution is then as good as normal.
most_degrees <- 1e5
# The logarithm of the degrees of freedom is found to this tolerance, which is far finer than any width that is printed.
log_degrees_tolerance <- 1e-8

# Returns a `postGridHook` that sets a grid's degrees of freedom. It first applies `earlier_hook`, whose place it takes,
# unless that is NULL. `is_in_grid` tells which of the result's replicates the grid has.
hook_for_own_intervals <- function(earlier_hook, result, fit, is_in_grid) {
  force(earlier_hook) # The caller is about to overwrite the field that this argument reads.
  coefficient_names <- intersect(names(named_coefficients(fit)), colnames(result$t))
  coefficient_names <- coefficient_names[!is.na(result$t0[coefficient_names])]
  # The standard errors come from those of the grid's replicates in which every coefficient is finite.
  reported_replicates <- result$t[is_in_grid, coefficient_names, drop = FALSE]
  n_not_finite <- rowSums(!is.finite(reported_replicates))
  is_finite <- n_not_finite == 0
  fit_replicates <- exact_replicates(result)[is_in_grid, coefficient_names, drop = FALSE]
  fit_replicates <- fit_replicates[is_finite, , drop = FALSE]
  # The grid keeps what the hook refers to, and needs only these fields of the result.
  result <- result[c("id", "type", "level", "saved")]

  function(grid, ...) {
    if (!is.null(earlier_hook)) {
      finish <- hook_function(earlier_hook)
      grid <- finish(grid, ...)
    }
    grid_replicates <- grid@post.beta[is_finite, , drop = FALSE]
    n_estimates <- ncol(grid_replicates)
    covariance_has_same_size <- identical(dim(grid@V), c(n_estimates, n_estimates))
    if (nrow(grid_replicates) > 1 && covariance_has_same_size) {
      grid@V[] <- stats::cov(grid_replicates) # The brackets keep the names of the rows and columns.
    }
    degrees <- degrees_function(result, fit_replicates, grid_replicates)
    grid@dffun <- degrees_from_dfargs
    grid@dfargs <- list(degrees = without_joint_tests(degrees))
    # Otherwise emmeans would summarise the replicates as a posterior sample.
    grid@misc$frequentist <- TRUE
    note <- sprintf("The df give each the width of its %s interval", result$type)
    grid@misc$initMesg <- c(grid@misc$initMesg, note)
    grid
  }
}

# Returns the degrees of freedom of `k`. This is a grid's `dffun`. emmeans strips that function of its environment, so
# the one that does the work must travel in `dfargs`, as its field `degrees`.
degrees_from_dfargs <- function(k, dfargs) {
  dfargs$degrees(k)
}

# Returns a function that gives the degrees of freedom of a linear function `k`. The matrices `fit_replicates` and
# `grid_replicates` have the same replicates, of the fit's coefficients and of the grid's `bhat`.
#
# Python gives the width of an interval for a weighted sum of the coefficients. `bhat` need not be linear in those, so
# the nearest sum is used, which is found by least squares over the replicates.
degrees_function <- function(result, fit_replicates, grid_replicates) {
  centred <- scale(fit_replicates, scale = FALSE)
  centred_grid_replicates <- scale(grid_replicates, scale = FALSE)
  slopes <- qr.coef(qr(centred), centred_grid_replicates)
  slopes[is.na(slopes)] <- 0 # A coefficient whose replicates follow from the others' gets no weight.
  function(k) {
    weights <- as.vector(slopes %*% k)
    std_error <- stats::sd(centred %*% weights)
    if (is.na(std_error) || std_error == 0) {
      return(Inf)
    }
    width <- ask_about_result(result, result$type, "width", names = colnames(fit_replicates), weights = weights)
    half_width <- width / 2
    degrees_with_quantile(quantile = half_width / std_error, probability = (1 + result$level) / 2)
  }
}

# Returns the degrees of freedom at which the t distribution has this `quantile` at this `probability`. They are
# infinite for a quantile too small for any in the range searched, and the fewest for one too large.
degrees_with_quantile <- function(quantile, probability) {
  if (is.na(quantile)) {
    return(NaN)
  }
  # This falls as the degrees of freedom rise, and is 0 at the answer.
  log_ratio <- function(log_degrees) log(stats::qt(probability, exp(log_degrees)) / quantile)
  if (log_ratio(log(most_degrees)) >= 0) {
    return(Inf)
  }
  if (log_ratio(log(fewest_degrees)) <= 0) {
    return(fewest_degrees)
  }
  solution <- stats::uniroot(log_ratio, log(c(fewest_degrees, most_degrees)), tol = log_degrees_tolerance)
  exp(solution$root)
}

# Returns the function `degrees` of `k`, changed to stop if emmeans calls it for a joint test. A test of several
# contrasts by the replicates' covariance takes that for known, and rejects far too often.
without_joint_tests <- function(degrees) {
  force(degrees)
  function(k) {
    if (is_within_joint_test()) {
      stop("A joint test of a bootstrap's replicates rejects too often. Use anova() on the result.", call. = FALSE)
    }
    degrees(k)
  }
}

# Tells whether emmeans is making a joint test. It has no hook for that, so this looks through the calls in progress for
# one of emmeans' own functions that has `joint = TRUE`.
is_within_joint_test <- function() {
  for (frame in sys.frames()) {
    belongs_to_emmeans <- identical(topenv(frame), asNamespace("emmeans"))
    if (belongs_to_emmeans && isTRUE(frame$joint)) {
      return(TRUE)
    }
  }
  FALSE
}
