test_that("no run joins two seasons", {
  set.seed(3)
  days <- data.frame(date = as.Date("1981-01-01") + 0:7304, y = exp(as.numeric(arima.sim(list(ar = 0.8), 7305)) / 4))
  julys <- days[format(days$date, "%m") == "07", ]
  runs <- function(y) sum(diff(c(-Inf, which(y > 1.1))) > 3)
  expected <- sum(tapply(julys$y, format(julys$date, "%Y"), runs))
  expect_gt(expected, runs(julys$y))
  n_peaks <- function(data, ...) fp_gpd(y ~ 1, data, 1.1, 2, shape = 0, run_length = 3, ...)$t0[["rate"]] * nrow(data)
  expect_equal(n_peaks(data.frame(julys, row.names = NULL)), expected)
  expect_equal(n_peaks(julys["y"]), expected)
  expect_equal(n_peaks(data.frame(y = julys$y, day = format(julys$date, "%d/%m/%Y"))), expected)
  expect_equal(n_peaks(data.frame(y = julys$y, Year = rep(1981:2000, each = 31), Month = 7, Day = 1:31)), expected)
  expect_equal(n_peaks(data.frame(y = julys$y), clusters = format(julys$date, "%Y")), expected)
  expect_equal(n_peaks(data.frame(y = julys$y), time = as.numeric(julys$date)), expected)
  stability <- fp_threshold_stability(data.frame(y = julys$y), "y", 1.1, 5, run_length = 3, time = julys$date)
  expect_equal(stability$table$peaks, expected)
})

test_that("a return level has glm's rate at its covariates", {
  set.seed(1)
  days <- data.frame(x = rnorm(1000))
  days$y <- ifelse(runif(1000) < plogis(days$x - 2), rexp(1000), -1)
  b <- fp_gpd(y ~ x, days, 0, 2, shape = 0, periods = 100, at = list(x = 1))
  rate <- predict(glm(y > 0 ~ x, binomial, days), list(x = 1), type = "response")[[1]]
  expect_equal(b$t0[["return_level_100"]], exp(sum(b$t0[1:2])) * log(100 * rate), tolerance = 1e-6)
})

test_that("peaks alone need the record's length", {
  set.seed(1)
  peaks <- data.frame(y = 2 + rexp(150))
  expect_error(fp_gpd(y ~ 1, peaks, 2, 2, periods = 100, rows_per_year = 365.25), "record_years")
  b <- fp_gpd(y ~ 1, peaks, 2, 2, shape = 0, periods = 100, record_years = 60)
  expect_equal(b$t0[["return_level_100"]], 2 + mean(peaks$y - 2) * log(100 * 150 / 60), tolerance = 1e-6)
})
