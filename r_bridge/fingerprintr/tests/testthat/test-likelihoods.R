test_that("fp_gev gives evd's fit and return level", {
  data <- data.frame(level = c(NA, evd::portpirie), year = 1922:1987, era = rep(c("a", "b"), 33))
  b <- fp_gev(level ~ 1, data, 50, seed = 1, periods = 100)
  expected <- evd::fgev(evd::portpirie, control = list(reltol = 1e-14))$estimate
  level <- evd::qgev(0.99, expected[1], expected[2], expected[3])
  expect_equal(unname(b$t0), unname(c(expected, level)), tolerance = 1e-3)
  at <- data.frame(year = c(1950, 2000), era = "b")
  spells <- data$year %/% 5
  b <- fp_gev(level ~ poly(year, 2), data, 50, seed = 1, scale = ~era, clusters = spells, periods = 10, at = at)
  expect_identical(tail(names(b$t0), 1), "return_level_10|year=2000,era=b")
  expect_length(b$units, 14)
  expect_match(fp_gev(level ~ 1, data, 20, block_length = 4)$account[3], "Moving-block")
  expect_error(fp_gev(level ~ year, data, periods = 10), "depend on year")
})

test_that("fp_mle gives the closed form, by row and as a total", {
  by_row <- function(theta, x) dexp(x, theta[["rate"]], log = TRUE)
  set.seed(1)
  counts <- t(rmultinom(200, 70, rep(1, 70)))
  expected <- 70 / drop(counts %*% precip)
  for (loglik in list(by_row, function(theta, x) sum(by_row(theta, x)))) {
    b <- fp_mle(loglik, unname(precip), c(rate = 1), lower = c(rate = 0), counts = counts)
    expect_lt(max(abs(confint(b) - quantile(expected, c(0.025, 0.975)))), 0.01 * sd(expected))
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
})

test_that("fp_gev keeps contrasts, and refuses what it would get wrong", {
  data <- data.frame(level = as.numeric(evd::portpirie), year = 1:65, era = gl(3, 22, 65))
  plain <- fp_gev(level ~ era, data, 2, periods = 10, at = list(era = "2"))
  contrasts(data$era) <- contr.sum(3)
  summed <- fp_gev(level ~ era, data, 2, periods = 10, at = list(era = "2"))
  expect_equal(summed$t0[[1]], plain$t0[[1]] + sum(plain$t0[2:3]) / 3)
  expect_equal(summed$t0[["return_level_10"]], plain$t0[["return_level_10"]])
  expect_error(fp_gev(level ~ 1, data, scale = ~offset(year)), "offset")
  expect_error(fp_gev(level ~ year, data, periods = 10, at = list(year = c("1", "2"))), "numeric")
  expect_error(fp_gev(level ~ I(year - mean(year)), data, periods = 10, at = list(year = 1)), "cannot be computed")
  expect_error(fp_mle(dnorm, list(y = 1:5, grid = 1:10), 0), "data frame")
})
