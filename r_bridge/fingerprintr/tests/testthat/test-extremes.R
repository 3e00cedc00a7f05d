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
  stratified <- function(strata) fp_gev(level ~ 1, data, 5, seed = 1, strata = strata)$t
  expect_equal(stratified("era"), stratified(data$era))
  expect_match(fp_gev(level ~ 1, data, 20, block_length = 4)$account[3], "Moving-block")
  expect_error(fp_gev(level ~ year, data, periods = 10), "depend on year")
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
  for (formula in c(level ~ I(year - min(year)), level ~ I(year > median(year)), level ~ data$year)) {
    expect_error(fp_gev(formula, data, periods = 10, at = list(year = 9)), "cannot be computed")
  }
  year <- 3
  expect_error(fp_gev(level ~ year, data, periods = 10, at = c(Year = 9)), "depends on year")
  outside <- data$year
  level <- function(formula, at) fp_gev(formula, data, 2, periods = 10, at = at)$t0[["return_level_10"]]
  expect_equal(level(level ~ outside, c(outside = 9)), level(level ~ year, list(year = 9)))
})

test_that("a fixed shape is evd's, and fp_lrt tests it", {
  data <- data.frame(level = as.numeric(evd::oxford))
  gumbel <- fp_gev(level ~ 1, data, 20, shape = 0)
  expected <- evd::fgev(evd::oxford, shape = 0, control = list(reltol = 1e-14))
  expect_equal(unname(gumbel$t0), unname(expected$estimate), tolerance = 1e-4)
  expect_identical(fp_gev(level ~ 1, data, 20, shape = ~0)$t0, gumbel$t0)
  test <- fp_lrt(fp_gev(level ~ 1, data, 20), gumbel, 99, seed = 1)
  expect_equal(test$statistic[[1]], expected$deviance - evd::fgev(evd::oxford)$deviance, tolerance = 1e-3)
  expect_error(fp_gev(level ~ 1, data, shape = c(0, 1)), "one number")
  expect_error(fp_lrt(gumbel, lm(level ~ 1, data)), "both")
})

test_that("a daily series gives evd's peaks, its maxima and its plots", {
  set.seed(1)
  days <- data.frame(date = as.Date("1990-01-01") + 0:3651, flow = replace(evd::rgumbel(3652), 7 * 1:20, NA))
  years <- format(days$date, "%Y")
  b <- fp_gpd(flow ~ 1, days, 2, 50, seed = 1, run_length = 3, clusters = years, periods = 10, rows_per_year = 365)
  fit <- evd::fpot(days$flow, 2, cmax = TRUE, r = 3, control = list(reltol = 1e-14))
  rate <- fit$nhigh / 3632
  level <- evd::qgpd(1 - 1 / (3650 * rate), 2, fit$estimate[[1]], fit$estimate[[2]])
  expect_equal(unname(b$t0), unname(c(fit$estimate, rate, level)), tolerance = 1e-4)
  expect_error(fp_gpd(flow ~ 1, days, 50), "No value of flow exceeds")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  shown <- plot(b, kind = "return-levels", periods = c(10, 100))
  expect_equal(shown$band$upper[1], confint(b)["return_level_10", 2])
  expect_equal(shown$points$y, sort(fit$exceedances))
  expect_equal(plot(b, kind = "qq")$points$y, sort(fit$exceedances))
  stability <- plot(fp_threshold_stability(days, "flow", 1:2, 50, seed = 1, run_length = 3, clusters = years))
  expect_equal(stability$table$shape_lower[2], confint(b)["shape", 1])
  expect_warning(maxima <- fp_block_maxima(days, "flow", "date"), "1990")
  expect_equal(maxima$flow, as.vector(tapply(days$flow, years, max))[-1])
  expect_identical(maxima$date, days$date[match(maxima$flow, days$flow)])
  expect_identical(attr(maxima, "dropped")$year, 1990L)
  days$date <- as.POSIXct(format(days$date), tz = "Pacific/Auckland")
  expect_identical(fp_block_maxima(days[-(1:365), ], "flow", "date", min_coverage = 1)$flow, maxima$flow)
  expect_error(fp_block_maxima(transform(days, date = format(date, "%d/%m/%Y")), "flow", "date"), "as.Date")
})

test_that("a shape of NULL, and a method for the thresholds, are refused by name", {
  expect_error(fp_gev(y ~ 1, simulated, shape = NULL), "shape must be a formula")
  expect_error(fp_threshold_stability(simulated, "y", method = "auto"), "has no argument method")
})
