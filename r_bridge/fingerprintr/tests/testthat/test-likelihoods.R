test_that("fp_mle gives the closed form, by row and as a total", {
  by_row <- function(theta, x) dexp(x, theta[["rate"]], log = TRUE)
  set.seed(1)
  counts <- t(rmultinom(200, 70, rep(1, 70)))
  expected <- 70 / drop(counts %*% precip)
  for (loglik in list(by_row, function(theta, x) sum(by_row(theta, x)))) {
    b <- fp_mle(loglik, unname(precip), c(rate = 1), lower = c(rate = 0), counts = counts)
    expect_lt(max(abs(confint(b, type = "percentile") - quantile(expected, c(0.025, 0.975)))), 0.01 * sd(expected))
  }
})

test_that("a cluster drawn twice is two clusters", {
  loglik <- function(theta, d) sum(dnorm(tapply(d$weight, d$Chick, mean), theta, 20, log = TRUE), na.rm = TRUE)
  means <- tapply(ChickWeight$weight, as.character(ChickWeight$Chick), mean)
  counts <- rbind(rep(c(2, 0), 25))
  b <- fp_mle(loglik, ChickWeight, 100, clusters = "Chick", counts = counts)
  expect_equal(c(b$t), weighted.mean(c(means[b$units]), c(counts)), tolerance = 1e-5)
})

test_that("an error marks its resamples, and incomplete rows are dropped", {
  data <- data.frame(x = c(precip, NA), first = seq_len(71) < 3)
  loglik <- function(theta, d) if (any(d$first)) dnorm(d$x, theta, 10, log = TRUE) else stop("not drawn")
  expect_warning(b <- fp_mle(loglik, data, 30, 60, seed = 1), "not drawn")
  expect_identical(is.na(b$t[, 1]), b$status == "failed: RError: not drawn")
  expect_match(b$account[2], "1 incomplete")
  expect_error(fp_mle(dnorm, list(y = 1:5, grid = 1:10), 0), "data frame")
})
