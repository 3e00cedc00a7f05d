# emmeans' intervals as the result's own. emmeans makes an interval as the estimate plus and minus a t quantile times a
# standard error. So each of its estimates is given the degrees of freedom at which that is as wide as the result's.

fewest_degrees <- 0.2
most_degrees <- 1e5

# It takes the place of `finish`, which may be NULL. `whole` tells which replicates the grid has.
hook_for_own_intervals <- function(finish, result, fit, whole) {
  force(finish)
  names <- intersect(names(as_estimates(adapter_of(fit)$coefficients(fit))), colnames(result$t))
  names <- names[!is.na(result$t0[names])]
  regular <- rowSums(!is.finite(result$t[whole, names, drop = FALSE])) == 0
  coefficients <- exact_replicates(result)[whole, names, drop = FALSE][regular, , drop = FALSE]
  result <- result[c("id", "type", "level", "saved")]
  function(grid, ...) {
    if (!is.null(finish)) grid <- emmeans_hook(finish)(grid, ...)
    draws <- grid@post.beta[regular, , drop = FALSE]
    if (nrow(draws) > 1 && identical(dim(grid@V), rep(ncol(draws), 2))) grid@V[] <- stats::cov(draws)
    grid@dffun <- function(k, dfargs) dfargs$degrees(k)
    grid@dfargs <- list(degrees = without_joint_tests(own_degrees(result, coefficients, draws)))
    grid@misc$frequentist <- TRUE
    grid@misc$initMesg <- c(grid@misc$initMesg, sprintf("The df give each the width of its %s interval", result$type))
    grid
  }
}

# A function of a linear function `k` of the grid's `draws`. Those need not be linear in the `coefficients`, so it goes
# by the nearest function that is.
own_degrees <- function(result, coefficients, draws) {
  centred <- scale(coefficients, scale = FALSE)
  slopes <- qr.coef(qr(centred), scale(draws, scale = FALSE))
  slopes[is.na(slopes)] <- 0
  function(k) {
    weights <- c(slopes %*% k)
    spread <- stats::sd(centred %*% weights)
    if (!isTRUE(spread > 0)) {
      return(Inf)
    }
    width <- ask_about(result, result$type, "width", names = colnames(coefficients), weights = weights)
    degrees_for(width / 2 / spread, (1 + result$level) / 2)
  }
}

# Those at which the t distribution has this quantile.
degrees_for <- function(quantile, probability) {
  if (is.na(quantile)) {
    return(NaN)
  }
  excess <- function(log_degrees) log(stats::qt(probability, exp(log_degrees)) / quantile)
  limits <- log(c(fewest_degrees, most_degrees))
  if (excess(limits[2]) >= 0) {
    return(Inf)
  }
  if (excess(limits[1]) <= 0) fewest_degrees else exp(stats::uniroot(excess, limits, tol = 1e-8)$root)
}

# A test of several contrasts by the replicates' covariance takes that for known, and rejects far too often.
without_joint_tests <- function(degrees) {
  force(degrees)
  function(k) {
    is_joint <- function(i) identical(topenv(sys.frame(i)), asNamespace("emmeans")) && isTRUE(sys.frame(i)$joint)
    if (any(vapply(seq_len(sys.nframe()), is_joint, NA))) {
      stop("A joint test of a bootstrap's replicates rejects too often. Use anova() on the result.", call. = FALSE)
    }
    degrees(k)
  }
}
