# Limits, schemes, statuses and workers of the fits that their own packages refit.

test_that("a coefficient that runs to infinity is infinite, and the others are those of the limit", {
  skip_if_not_installed("survival")
  trial <- transform(simulated, treated = rep(0:1, each = 75), event = c(s[1:75] > 3, TRUE, TRUE, logical(73)))
  counts <- rbind(replace(rep(1, 150), 76:77, 0), replace(rep(1, 150), 76, 0))
  fitters <- list(
    function(d) glm(event ~ x + treated, binomial("cauchit"), d),
    function(d) glm(event ~ x + treated, poisson, d),
    function(d) survival::coxph(survival::Surv(time, event) ~ x + treated, d)
  )
  for (fitter in fitters) for (engine in c("auto", "update")) {
    b <- suppressWarnings(fp_boot(fitter(trial), counts = counts, engine = engine))
    expect_identical(unname(b$t[1, "treated"]), -Inf)
    expect_equal(b$t[1, "x"], coef(fitter(trial[1:75, ]))["x"], tolerance = 1e-3)
    expect_equal(b$t[2, ], coef(fitter(trial[-76, ])), tolerance = 1e-3)
  }
  said <- capture_warnings(b <- fp_boot(fitters[[2]](trial[-(76:77), ]), 3, seed = 1))
  expect_match(said, "no finite optimum in treated,", all = FALSE)
  expect_identical(unname(is.na(confint(b)[, 1])), c(FALSE, FALSE, TRUE))
})

test_that("a separated resample of estimating equations is infinite", {
  skip_if_not_installed("geepack")
  trial <- transform(simulated, treated = rep(0:1, each = 75), event = c(s[1:75] > 3, TRUE, logical(73), TRUE))
  counts <- rbind(replace(rep(1, 30), c(16, 30), 0), replace(rep(1, 30), 16, 0))
  for (structure in c("independence", "exchangeable")) {
    fit <- geepack::geeglm(event ~ x + treated, binomial, trial, id = g, corstr = structure)
    b <- suppressWarnings(fp_boot(fit, counts = counts))
    expect_identical(which(!is.finite(b$t)), which(row(b$t) == 1 & colnames(b$t)[col(b$t)] == "treated"))
    expect_identical(unname(b$t[1, "treated"]), -Inf)
  }
})

test_that("a coefficient that has lost its one telling row is far out, and finite", {
  lever <- transform(simulated, v = replace(x + w / 1e4, 1, 5), count = replace(count, 1, 9))
  fitter <- function(d) glm(count ~ x + v, poisson, d)
  b <- fp_boot(fitter(lever), counts = rbind(c(0, rep(1, 149))), engine = "update")
  expect_equal(b$t[1, ], coef(fitter(lever[-1, ])))
})

test_that("nls takes new responses, and its residual and parametric schemes give its standard errors", {
  treated <- Puromycin[Puromycin$state == "treated", ]
  start <- list(top = 200, half = 0.06)
  fitter <- function(d) nls(rate ~ top * conc / (half + conc), d, start, weights = 1 / sqrt(conc))
  fit <- fitter(treated)
  other <- treated$rate + 10 * sin(1:12)
  expect_equal(fp_boot(fit, responses = cbind(other))$t[1, ], coef(fitter(transform(treated, rate = other))))
  for (scheme in c("residual", "parametric")) {
    b <- fp_boot(fit, 150, seed = 1, scheme = scheme)
    expect_equal(b$table$std_error / sqrt(diag(vcov(fit))), c(top = 1, half = 1), tolerance = 0.2)
  }
})

test_that("a scheme that does not suit is refused in R's terms", {
  robust <- MASS::rlm(y ~ x, simulated)
  expect_error(fp_boot(robust, scheme = "residual"), "not known to be a mean plus independent noise")
  correlated <- nlme::lme(y ~ x, simulated, ~ 1 | g, nlme::corAR1())
  expect_error(fp_boot(correlated, scheme = "parametric"), "no simulate\\(\\)")
  expect_error(fp_boot(glm(count ~ x, quasipoisson, simulated), scheme = "parametric"), "quasi-likelihood")
})

test_that("data that has not changed is not blamed", {
  by_name <- function(formula, data) {
    list(coefficients = c(mean = mean(data[[deparse(formula[[2]][[2]])]])), formula = formula, call = match.call())
  }
  expect_error(fp_boot(by_name(log(z) ~ 1, simulated)), "gives the fit again, but fails")
})

test_that("a path model's resample is flagged where lavaan finds it improper", {
  skip_if_not_installed("lavaan")
  pupils <- lavaan::HolzingerSwineford1939[1:60, ]
  fitter <- function(d) lavaan::cfa("v =~ x1 + x2 + x3; t =~ x4 + x5 + x6", d, se = "none", test = "none")
  set.seed(3)
  counts <- t(rmultinom(12, 60, rep(1, 60)))
  b <- suppressWarnings(fp_boot(fitter(pupils), counts = counts))
  proper <- suppressWarnings(apply(counts, 1, function(each) {
    lavaan::lavInspect(fitter(resample_of(pupils, each)), "post.check")
  }))
  expect_identical(b$engine, "scores")
  expect_setequal(proper, c(TRUE, FALSE))
  expect_identical(b$status == "ok", proper)
})

test_that("lavaan's arguments may have either of their names", {
  skip_if_not_installed("lavaan")
  fitter <- function(d) {
    schools <- c("Grant-White", "Pasteur")
    if (packageVersion("lavaan") < "0.7") {
      return(lavaan::cfa("v =~ x1 + x2 + x3", d, group = "school", group.label = schools, group.equal = "loadings"))
    }
    lavaan::cfa("v =~ x1 + x2 + x3", d, group = "school", group_label = schools, group_equal = "loadings")
  }
  free <- function(fit) stats::setNames(c(lavaan::coef(fit)), make.unique(names(lavaan::coef(fit))))
  expect_refits(fitter, "scores", lavaan::HolzingerSwineford1939, free, n = 3)
})

test_that("without forks, a socket cluster refits with the session's own functions and variables", {
  saved <- options(fingerprintr.fork = FALSE)
  on.exit({
    options(saved)
    rm("socket_shift", "socket_fitter", envir = globalenv())
  })
  evalq({
    socket_shift <- 3
    socket_fitter <- function(data) {
      if (!isFALSE(getOption("fingerprintr.fork"))) warning("in a new session")
      list(coefficients = c(mean = mean(data$dist) + socket_shift), call = match.call())
    }
  }, globalenv())
  fit <- evalq(socket_fitter(cars), globalenv())
  counts <- rbind(rep(c(0, 2), 25), rep(c(2, 0), 25), rep(c(0, 2), each = 25))
  b <- suppressWarnings(fp_boot(fit, counts = counts, n_jobs = 2))
  expect_equal(b$t[, 1], c(counts %*% cars$dist) / 50 + 3)
  expect_identical(unique(b$status), "warning: in a new session")
})
