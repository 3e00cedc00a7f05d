# What a call computes from the whole data. Each replicate is compared with the same call on the same resample.

propensity_weights <- function(d) 1 / fitted(glm(event ~ x, binomial, d))

test_that("weights, offsets, subsets, responses and settings are computed again in each resample", {
  fitters <- list(
    function(d) lm(y ~ z, d, weights = propensity_weights(d)),
    function(d) lm(scale(y) ~ scale(x), d),
    function(d) lm(y ~ x + resid(lm(x ~ z)), d),
    function(d) lm(y ~ x, d, subset = z < quantile(z, 0.7)),
    function(d) lm(y ~ log(v), transform(d, v = rank(x))),
    function(d) glm(count ~ x + offset(log(z / sum(z))), poisson, d),
    function(d) glm(count ~ x, MASS::negative.binomial(mean(d$count)^2 / var(d$count)), d),
    function(d) nls(y ~ a * max(y) * z^b, d, list(a = 0.2, b = 1))
  )
  for (fitter in fitters) {
    b <- expect_refits(fitter, "update", n = 3)
    expect_match(b$account, "Computed again in each resample: ", all = FALSE)
  }
})

test_that("rows that the call's data chooses by the others are chosen again, and any others are given", {
  fitters <- list(
    function(d) lm(y ~ x, subset(d, y < quantile(y, 0.8))),
    function(d) glm(count ~ x + f, poisson, d[abs(d$x - mean(d$x)) < sd(d$x), ])
  )
  for (fitter in fitters) {
    expect_match(expect_refits(fitter, "update", n = 3)$account, "Computed again.*data = ", all = FALSE)
  }
  trimmed <- function(d) lme4::lmer(y ~ x + (1 | g), subset(d, y < quantile(y, 0.9)))
  expect_refits(trimmed, "update", values = lme4::fixef, group = "g", n = 3)
  expect_error(fp_boot(lm(y ~ poly(x, 2), subset(simulated, y < median(y)))), "chosen by something.*subset = ")

  given <- list(
    lm(y ~ poly(x, 2), subset(simulated, visit == max(visit))), lm(y ~ x, simulated[!duplicated(simulated$g), ]),
    lme4::lmer(y ~ poly(x, 2) + (1 | g), subset(simulated, ave(x, g) > 0))
  )
  for (fit in given) expect_identical(fp_boot(fit, 2, seed = 1)$engine, "compiled")
})

test_that("what is computed from data that has no name of its own is computed again", {
  in_a_list <- function(d) {
    sets <- list(first = d)
    lm(y ~ z, sets$first, weights = propensity_weights(sets[["first"]]))
  }
  expect_refits(in_a_list, "update", n = 3)
  some_rows <- function(d) lm(y ~ z, d[d$z > 1.5, ], weights = propensity_weights(d[d$z > 1.5, ]))
  expect_refits(some_rows, "update", used = simulated$z > 1.5, n = 3)

  replicates <- function(fit) unname(fp_boot(fit, 3, seed = 1)$t)
  expect_equal(
    replicates(lm(dist ~ speed, datasets::cars, weights = rank(datasets::cars$dist))),
    replicates(lm(dist ~ speed, cars, weights = rank(dist)))
  )
  expect_equal(
    replicates(lm(dist ~ speed, subset(datasets::cars, dist < median(dist)))),
    replicates(lm(dist ~ speed, cars, subset = dist < median(dist)))
  )
})

test_that("rows that the fit left out are drawn too, where its weights are computed from them", {
  fitter <- function(d) lm(Ozone ~ Temp, d, weights = 1 / fitted(glm(!is.na(Ozone) ~ Month + Temp, binomial)))
  expect_refits(fitter, "update", airquality)
  expect_error(fp_boot(fitter(airquality), clusters = 1:116), "a label for those too")
  expect_equal(
    fp_boot(fitter(airquality), 2, seed = 1, strata = "Month")$t,
    fp_boot(fitter(airquality), 2, seed = 1, strata = airquality$Month)$t
  )
})

test_that("each copy of a cluster is a cluster of its own in what is computed", {
  fitter <- function(d) lm(y ~ x, d, weights = ave(z, g, FUN = sum) * propensity_weights(d))
  expect_refits(fitter, "update", group = "g", clusters = "g")
})

test_that("a mixed model is compiled only if no cluster's values depend on the others", {
  skip_if_not_installed("lme4")
  standardised <- function(d) lme4::lmer(scale(y) ~ x + (1 | g), d)
  expect_refits(standardised, "update", values = lme4::fixef, group = "g", n = 3)
  expect_error(fp_boot(standardised(simulated), engine = "lme4"), "computes scale\\(y\\)")
  expect_identical(fp_boot(standardised(simulated), 2, scheme = "parametric")$engine, "compiled")
  orphan <- local({
    d <- simulated
    fit <- lme4::lmer(scale(y) ~ x + (1 | g), d)
    rm(d)
    fit
  })
  expect_error(fp_boot(orphan), "computed scale\\(y\\) is out of sight")
  within <- function(d) lme4::lmer(y ~ I(x - ave(x, g)) + (1 | g), d)
  expect_refits(within, "compiled", values = lme4::fixef, group = "g", n = 3)
})

test_that("bases and what follows the order of the rows are held, and named", {
  fitter <- function(d) lm(y ~ splines::ns(z, 2) + scale(x) + seq_along(y) + log(w), d)
  columns <- data.frame(y = simulated$y, model.matrix(fitter(simulated))[, -1])
  counts <- rbind(rep(0:2, 50))
  b <- fp_boot(fitter(simulated), counts = counts)
  expect_equal(b$t[1, 1:6], coef(lm(y ~ ., resample_of(columns, counts[1, ]))), ignore_attr = TRUE)
  expect_match(b$account, "original fit: splines::ns(z, 2); scale(x); seq_along(y).", fixed = TRUE, all = FALSE)
})

test_that("a predictor whose sign is arbitrary, as a principal component's is, keeps its direction", {
  score <- function(v) rank(v) * if (mean(v) > 3.25) -1 else 1
  fitter <- function(d) lm(mpg ~ score(wt), d)
  fit <- fitter(mtcars)
  set.seed(1)
  counts <- t(rmultinom(12, 32, rep(1, 32)))
  theirs <- apply(counts, 1, function(each) coef(fitter(resample_of(mtcars, each)))[[2]])
  expect_setequal(sign(theirs), c(-1, 1))
  expect_equal(fp_boot(fit, counts = counts)$t[, 2], abs(theirs) * sign(coef(fit)[[2]]))
})

test_that("a response with the number of rows written into it is no obstacle", {
  skip_if_not_installed("survival")
  fitter <- function(d) clogit(case ~ spontaneous + strata(stratum), d)
  expect_refits(`environment<-`(fitter, asNamespace("survival")), "update", infert, group = "stratum", n = 3)
})

test_that("a smooth keeps its basis and its penalty, or else its coefficients get no intervals", {
  skip_if_not_installed("mgcv")
  fit <- mgcv::gam(y ~ s(x, k = 5) + z, data = simulated, method = "REML")
  counts <- rep(0:2, 50)
  rows <- rep(1:150, counts)
  basis <- model.matrix(fit)[rows, 3:6]
  again <- mgcv::gam(y ~ z + basis, data = simulated[rows, ], method = "REML",
                     paraPen = list(basis = fit$smooth[[1]]$S))
  expect_equal(fp_boot(fit, counts = rbind(counts))$t[1, ], coef(again), ignore_attr = TRUE, tolerance = 1e-4)
  linked <- mgcv::gam(y ~ s(x, k = 4, id = 1) + s(z, k = 4, id = 1) + w, data = simulated)
  expect_warning(b <- fp_boot(linked, 3, seed = 1), "made anew")
  expect_identical(unname(is.na(confint(b)[, 1])), startsWith(names(coef(linked)), "s("))
})

test_that("a smooth may be the only term", {
  skip_if_not_installed("mgcv")
  fit <- mgcv::gam(y ~ s(x, k = 5), data = simulated, method = "REML")
  counts <- rep(0:2, 50)
  rows <- rep(1:150, counts)
  basis <- model.matrix(fit)[rows, -1]
  again <- mgcv::gam(y ~ basis, data = simulated[rows, ], method = "REML", paraPen = list(basis = fit$smooth[[1]]$S))
  expect_equal(fp_boot(fit, counts = rbind(counts))$t[1, ], coef(again), ignore_attr = TRUE, tolerance = 1e-4)
})

test_that("whole-number weights are frequencies in a table of counts, and are otherwise asked about", {
  survey <- transform(simulated, people = 1 + seq_along(y) %% 7)
  fitter <- function(d) glm(event ~ x, binomial, d, weights = people)
  by_group <- glm(event ~ f, binomial, survey, weights = people)
  for (fit in list(fitter(survey), by_group)) expect_error(fp_boot(fit), "\"frequency\".*\"sampling\"")
  expect_error(fp_boot(by_group, weights = "survey"), "must be \"frequency\" or \"sampling\"")
  expect_refits(fitter, "compiled", survey, weights = "sampling")
  individuals <- transform(survey[rep(1:150, survey$people), ], people = 1)
  expect_equal(
    fp_boot(fitter(survey), 3, seed = 1, weights = "frequency")$t, fp_boot(fitter(individuals), 3, seed = 1)$t,
    tolerance = 1e-5
  )
  titanic <- glm(Survived ~ Sex, binomial, subset(as.data.frame(Titanic), Freq > 0), Freq)
  expect_match(fp_boot(titanic, 2)$account[2], "2,201 individuals")
})

test_that("a recomputed column that is constant keeps its values when another's sign is turned", {
  original <- cbind(1:4, c(1, 2, 2, 1))
  recomputed <- cbind(-(1:4), 5)
  expect_equal(suppressWarnings(fingerprintr:::with_signs_of(original, recomputed)), cbind(1:4, 5))
})
