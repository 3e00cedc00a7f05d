# The data and the expectation that many of the tests share.

# These simulated data have a response and predictors for every class of fit. The 30 values of `g` are clusters.
simulated <- local({
  set.seed(1)
  n <- 150
  d <- data.frame(
    x = rnorm(n), z = runif(n, 1, 3), f = factor(sample(letters[1:3], n, TRUE)), g = rep(30:1, each = 5),
    w = runif(n, 0.5, 2), visit = rep(1:5, 30), event = rbinom(n, 1, 0.8), s = rbinom(n, 8, 0.4)
  )
  d$y <- d$x + d$z + rnorm(n) + rep(rnorm(30), each = 5)
  d$count <- rpois(n, 2 * exp(0.3 * d$x) * d$z) * rbinom(n, 1, 0.7)
  d$time <- rexp(n, exp(d$x / 2))
  d$grade <- cut(d$y, quantile(d$y, 0:4 / 4), include.lowest = TRUE, ordered_result = TRUE)
  d
})

# Returns a resample of `data` that is made without the package. `counts` tells how often each unit is drawn: each row,
# or each cluster of the column named `group`. Each copy of a cluster gets a label of its own.
resample_of <- function(data, counts, group = NULL) {
  units <- if (is.null(group)) seq_len(nrow(data)) else match(data[[group]], unique(data[[group]]))
  drawn <- rep(split(seq_len(nrow(data)), units), counts)
  data <- data[unlist(drawn), ]
  if (!is.null(group)) data[[group]] <- factor(rep(seq_along(drawn), lengths(drawn)))
  data
}

# Expects fp_boot() to take the `engine` for the fit that `fitter` makes of `data`. It also expects the replicates of
# `n` resamples of the `used` rows to be those that `refit` gives, to 0.02 of their SD. `values` gives the estimates of
# a fit, `group` names any column of clusters, and `...` goes to fp_boot(). Returns the bootstrap invisibly.
expect_refits <- function(fitter, engine, data = simulated, values = stats::coef, group = NULL, used = TRUE,
                          refit = fitter, n = 4, ...) {
  fit <- fitter(data)
  data <- data[used, ]
  n_units <- if (is.null(group)) nrow(data) else length(unique(data[[group]]))
  set.seed(2)
  counts <- t(stats::rmultinom(n, n_units, rep(1, n_units)))
  b <- fp_boot(fit, counts = counts, ...)
  own <- values(fit)
  theirs <- apply(counts, 1, function(each) values(refit(resample_of(data, each, group))))
  testthat::expect_identical(b$engine, engine)
  testthat::expect_match(b$account, paste0("^Engine .", engine), all = FALSE)
  testthat::expect_equal(b$t0[seq_along(own)], own, tolerance = 1e-3)
  testthat::expect_lt(max(abs(t(b$t)[seq_along(own), ] - theirs) / apply(rbind(theirs), 1, stats::sd)), 0.02)
  invisible(b)
}
