everything <- function(fit) {
  c(
    lme4::fixef(fit), unlist(lme4::VarCorr(fit)), lme4::ranef(fit)[[1]][1:3, 1], na.omit(predict(fit))[1:3],
    predict(fit, fit@frame[1:2, ], re.form = NA), logLik(fit), sum(lme4::getME(fit, "y")),
    sum(as.numeric(fit@frame[[1]]))
  )
}

expect_bootmer <- function(fit, ..., statistic = everything) {
  ours <- fp_bootMer(fit, statistic, 3, seed = 1, ...)
  theirs <- lme4::bootMer(fit, statistic, 3, seed = 1, ...)
  testthat::expect_identical(attr(ours, "engine"), "compiled")
  testthat::expect_identical(ours[c("t0", "R", "data", "seed", "mle")], theirs[c("t0", "R", "data", "seed", "mle")])
  testthat::expect_lt(max(abs(t(ours$t - theirs$t)) / (apply(theirs$t, 2, stats::sd) + 1e-6)), 0.02)
}

test_that("a seed gives bootMer's replicates", {
  fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, REML = FALSE)
  before <- everything(fit)
  expect_bootmer(fit)
  expect_bootmer(fit, use.u = TRUE)
  expect_bootmer(fit, use.u = TRUE, type = "semiparametric")
  expect_bootmer(fit, re.form = ~ (1 | Subject), parallel = "multicore", ncpus = 2)
  expect_identical(everything(fit), before)
  gaps <- transform(simulated, x = replace(x, 3, NA))
  expect_bootmer(lme4::lmer(y ~ x + (1 | f) + (1 | g), gaps, FALSE, weights = w, na.action = na.exclude))
  expect_bootmer(lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial))
  counts <- lme4::glmer(count ~ x + (1 | g), simulated, poisson, offset = log(z))
  expect_bootmer(counts, use.u = TRUE, statistic = function(fit) c(lme4::fixef(fit), fitted(fit)[1:3]))
})

test_that("each replicate is a fit of its own, which is lmer's for its response", {
  fit <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  kept <- list()
  fp_bootMer(fit, function(each) length(kept <<- c(kept, each)), 3, seed = 1)
  for (each in kept) {
    expect_s4_class(each, "lmerMod")
    again <- update(fit, data = each@frame)
    expect_equal(everything(each), everything(again), tolerance = 1e-5)
    expect_equal(vcov(each), vcov(again), tolerance = 1e-4)
  }
})

test_that("lme4's and boot's methods take the result, and errors of FUN are counted", {
  fit <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  b <- fp_bootMer(fit, lme4::fixef, 200, seed = 1)
  expect_equal(confint(b), confint(fit, names(b$t0), method = "Wald"), tolerance = 0.03)
  expect_identical(boot::boot.ci(b, index = 2, type = "perc")$percent[4:5], unname(confint(b)[2, ]))
  picky <- function(each) if (lme4::fixef(each)[2] > 11) stop("too steep") else lme4::fixef(each)
  expect_warning(some <- fp_bootMer(fit, picky, 200, seed = 1), "too steep")
  expect_identical(is.na(some$t[, 1]), b$t[, 2] > 11)
  expect_identical(attr(some, "bootFail"), sum(b$t[, 2] > 11))
  expect_error(fp_bootMer(fit, class), "numeric")
})

test_that("lme4 refits a model that is not compiled", {
  fit <- lme4::glmer(size ~ period + (1 | herd), lme4::cbpp, poisson("sqrt"))
  expect_message(b <- fp_bootMer(fit, lme4::fixef, 2, seed = 1), "not compiled")
  expect_equal(b$t, lme4::bootMer(fit, lme4::fixef, 2, seed = 1)$t)
})
