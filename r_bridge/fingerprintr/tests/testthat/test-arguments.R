test_that("strata may be a column's name or a formula", {
  data <- transform(simulated, x = replace(x, 1:7, NA), arm = g %% 3, site = g %% 2)
  used <- data[-(1:7), ]
  for (fit in list(lm(y ~ x, data), lme4::lmer(y ~ x + site + (1 | g), data))) {
    replicates <- function(strata) fp_boot(fit, 5, seed = 1, strata = strata)$t
    expect_identical(replicates("arm"), replicates(used$arm))
    expect_identical(replicates(~ arm + site), replicates(paste(used$site, used$arm)))
  }
  expect_error(fp_boot(fit, 5, strata = "arms"), "strata names arms")
  data <- data[150:1, ]
  expect_error(fp_boot(fit, 5, strata = "arm"), "has changed")
  by_arm <- fp_mle(function(theta, d) dnorm(d$arm, theta, log = TRUE), used, 0, 5, seed = 1, strata = "arm")
  expect_equal(c(by_arm$t), rep(mean(used$arm), 5), tolerance = 1e-5)
})

test_that("named counts are for the clusters or the rows with those names", {
  set.seed(1)
  counts <- t(stats::rmultinom(2, 30, rep(1, 30)))
  data <- transform(simulated, x = replace(x, g == 30, NA))
  fitter <- function(d) lme4::lmer(y ~ x + (1 | g), d)
  expected <- lme4::fixef(fitter(resample_of(data, counts[1, 30:1], "g")))
  b <- fp_boot(fitter(data), counts = `colnames<-`(counts, 1:30))
  expect_equal(b$t[1, 1:2], expected, tolerance = 1e-4)
  expect_identical(fp_boot(fitter(data), counts = as.data.frame(counts[, 29:1]))$t, b$t)

  counts <- `colnames<-`(t(stats::rmultinom(2, 32, rep(1, 32))), sort(rownames(mtcars)))
  expected <- coef(lm(mpg ~ wt, mtcars[rep(colnames(counts), counts[1, ]), ], subset = cyl > 4))
  expect_equal(fp_boot(lm(mpg ~ wt, mtcars, subset = cyl > 4), counts = counts)$t[1, 1:2], expected)
})

test_that("a fitted cluster is known by its label, whatever the label's type", {
  for (labels in list(1e5 * simulated$g, 100000L * simulated$g, sprintf("%08d", 100000L * simulated$g))) {
    fit <- lme4::lmer(y ~ 1 + (1 | id), transform(simulated, id = labels))
    b <- fp_boot(fit, 5, seed = 1)
    for (asked in c(list(3e6, 3000000L, labels[1]), if (is.numeric(labels)) "3000000")) {
      expect_equal(predict(b, data.frame(id = asked))$estimate, fitted(fit)[[1]], tolerance = 1e-5)
    }
  }
  expect_equal(predict(b, data.frame(id = "3000000"))$estimate, lme4::fixef(fit)[[1]], tolerance = 1e-5)
})

test_that("fp_lrt tests an lm or a glm", {
  fit <- lm(mpg ~ wt + qsec + drat, mtcars[1:12, ])
  null <- update(fit, . ~ wt)
  test <- fp_lrt(fit, null, 4000, seed = 1)
  expect_lt(abs(test$p.value - anova(null, fit)[2, "Pr(>F)"]), 3 * test$mc_error)
  for (family in list(poisson(), poisson("sqrt"))) {
    fit <- glm(s ~ f, family, simulated)
    null <- update(fit, . ~ 1)
    test <- fp_lrt(fit, null, 200, seed = 1)
    expect_equal(test$statistic[[1]], deviance(null) - deviance(fit), tolerance = 1e-5)
    expect_lt(abs(mean(test$null_distribution) - 2), 3 * 2 / sqrt(200)) # A chi-squared on 2 df has mean and SD 2.
    expect_error(fp_lrt(fit, update(fit, . ~ x), 5), "nested")
  }
  expect_error(fp_lrt(glm(s ~ f, quasipoisson, simulated), null), "no likelihood")
})

test_that("errors are in R's terms", {
  fit <- lme4::lmer(y ~ x + (1 | g), simulated)
  expect_error(fp_boot(fit, 5, derived = function(p) predict(p)), "and no fit.*fp_bootMer")
  expect_error(fp_boot(fit, 0.5), "^nsim must")
  expect_error(fp_boot(fit, 5, seed = -1), "^seed must")
  expect_error(fp_boot(fit, 5, strata = 1:2), "^strata")
  expect_error(confint(fp_boot(fit, 5, scheme = "wild"), type = "calibrated"), "type=\"bca\"")
  expect_error(fp_mle(function(theta, x) dnorm(x, theta, log = TRUE), precip, 30, scheme = "parametric"), "data[.]$")
})

test_that("fp_setup finds a Python that is not on the PATH", {
  skip_on_os("windows")
  bare <- tempfile()
  dir.create(bare)
  programs <- list.files("/usr/bin", full.names = TRUE)
  file.symlink(programs[!startsWith(basename(programs), "python")], bare)
  path <- Sys.getenv("PATH")
  on.exit(Sys.setenv(PATH = path))
  Sys.setenv(PATH = bare)
  expect_identical(unname(Sys.which("python3")), "")
  expect_identical(run_python(find_python(), c("-c", shQuote("import venv, tomllib"))), 0L)
})

test_that("a Python on the PATH that cannot start is passed over in silence", {
  skip_on_os("windows")
  shims <- tempfile()
  dir.create(shims)
  shim <- file.path(shims, "python3")
  writeLines(c("#!/bin/sh", "exit 127"), shim)
  Sys.chmod(shim)
  path <- Sys.getenv("PATH")
  on.exit(Sys.setenv(PATH = path))
  Sys.setenv(PATH = paste(shims, path, sep = ":"))
  found <- expect_silent(find_python())
  expect_false(identical(found, shim))
})
