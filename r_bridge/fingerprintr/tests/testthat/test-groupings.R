# The units that are drawn from other packages' fits.

grouped <- transform(simulated, g = factor(g), occasion = factor(visit))

test_that("a random smooth's levels are drawn, and its coefficients are left out", {
  skip_if_not_installed("mgcv")
  fitter <- function(d) mgcv::gam(y ~ x + s(g, bs = "re"), data = d, method = "REML")
  b <- expect_refits(fitter, "update", grouped, function(fit) coef(fit)[1:2], "g", n = 3)
  expect_named(b$t0, c("(Intercept)", "x"))
  expect_error(fp_boot(fitter(grouped), scheme = "parametric"), "how the levels of g vary")
})

test_that("a covariance structure of any name has its groups drawn", {
  lately <- function(formula, data) {
    bar <- formula[[3]][[2]]
    means <- tapply(data[[as.character(formula[[2]])]], eval(bar[[3]], data), mean)
    list(coefficients = c(spread = sd(means)), formula = formula, call = match.call())
  }
  expect_refits(function(d) lately(y ~ unheard_of(occasion | g), d), "update", grouped, group = "g")
})

test_that("mmrm's subjects are drawn, and not the arms that have covariances of their own", {
  skip_if_not_installed("mmrm")
  trial <- transform(grouped, arm = factor(as.integer(g) %% 2))
  fitter <- function(d) mmrm::mmrm(y ~ x + arm + cs(occasion | arm / g), d)
  expect_refits(fitter, "update", trial, group = "g", n = 3)
})

test_that("geeglm's ids and the outermost stratum of aov are drawn", {
  skip_if_not_installed("geepack")
  gee <- function(d) geepack::geeglm(y ~ x + f, data = d, id = g, corstr = "exchangeable")
  expect_refits(gee, "update", grouped, group = "g", n = 3)
  expect_error(fp_boot(gee(grouped[order(grouped$visit > 2), ])), "Sort the data by its id")
  strata <- function(fit) unlist(coef(fit))
  expect_refits(function(d) aov(y ~ x + Error(g), d), "update", grouped, strata, "g", n = 3)
  expect_error(fp_boot(aov(y ~ x + Error(g), simulated)), "takes g for a number")
})

test_that("a grouping that is not known is an error, and once it is named its copies are told apart", {
  between <- function(data) {
    means <- tapply(data$y, as.character(data$g), mean)
    list(coefficients = c(spread = sd(means), slope = cov(data$y, data$visit)), call = match.call())
  }
  fit <- between(simulated)
  expect_error(fp_boot(fit), "groups its rows by g.*clusters = \"g\"")
  counts <- rep(0:2, 10)
  for (clusters in list("g", simulated$g)) {
    b <- fp_boot(fit, counts = rbind(counts), clusters = clusters)
    expect_equal(b$t[1, ], coef(between(resample_of(simulated, counts, "g"))))
  }
})

test_that("a cluster's number that is used as a number is kept", {
  trend <- function(data) list(coefficients = c(slope = cov(data$y, data$g)), call = match.call())
  counts <- rep(c(0, 2), 15)
  b <- fp_boot(trend(simulated), counts = rbind(counts), clusters = "g")
  expect_equal(b$t[1, ], coef(trend(simulated[rep(1:150, rep(counts, each = 5)), ])))
})

test_that("what copies of a cluster bias in a crossed model gets no interval", {
  skip_if_not_installed("lme4")
  fit <- lme4::lmer(diameter ~ (1 | plate) + (1 | sample), lme4::Penicillin)
  expect_warning(b <- fp_boot(fit, 3, seed = 1, clusters = "plate", engine = "update"), "sample span the clusters")
  expect_setequal(names(which(is.na(confint(b)[, 1]))), c("var_(Intercept)|sample", "sigma"))
})

test_that("blocks of a correlated series are each a series of their own", {
  skip_if_not_installed("nlme")
  lake <- data.frame(level = c(LakeHuron), year = 1875:1972)
  fit <- nlme::gls(level ~ year, lake, nlme::corAR1(form = ~year))
  b <- fp_boot(fit, 6, seed = 1, block_length = 97)
  # Two starts are possible, and each resample is one long block and one row.
  candidates <- mapply(function(first, second) {
    rows <- c(first + 0:96, second)
    blocks <- transform(lake[rows, ], block = rep(1:2, c(97, 1)))
    coef(nlme::gls(level ~ year, blocks, nlme::corAR1(form = ~ year | block)))[["year"]]
  }, c(1, 1, 2, 2), c(1, 2, 1, 2))
  expect_lt(max(apply(abs(outer(b$t[, "year"], candidates, "-")), 1, min)), 1e-7)
  expect_gt(sd(b$t[, "year"]), 0)
})
