sleep_fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)

test_that("the fit's own matrices are used, with missing values of every type", {
  data <- transform(lme4::cake, flag = angle %% 2 == 0, word = letters[angle %% 3 + 1], whole = as.integer(temp))
  data$flag[1] <- data$word[30] <- data$whole[60] <- data$recipe[90] <- NA
  refit <- function(data) {
    lme4::lmer(
      angle ~ recipe + temperature + flag + word + (1 | replicate), data,
      subset = whole > 180, weights = whole / 200, offset = whole / 50, contrasts = list(recipe = "contr.sum"),
      na.action = na.exclude
    )
  }
  fit <- refit(data)
  counts <- rbind(rep(1, 15), rep(c(2, 0, 1), 5))
  b <- fp_boot(fit, counts = counts)
  expect_equal(b$t0[seq_along(lme4::fixef(fit))], lme4::fixef(fit), tolerance = 1e-5)
  again <- refit(resample_of(data, counts[2, ], "replicate"))
  expected <- c(lme4::fixef(again), lme4::VarCorr(again)$replicate, sigma(again))
  expect_equal(unname(b$t[2, ]), unname(expected), tolerance = 1e-4)
})

test_that("compiled code and lme4 give the same replicates", {
  herds <- lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial)
  for (fit in list(sleep_fit, herds)) {
    ours <- fp_boot(fit, 8, seed = 1)
    theirs <- fp_boot(fit, 8, seed = 1, engine = "lme4")
    expect_match(theirs$account[1], "through lme4")
    expect_lt(max(abs(t(ours$t - theirs$t)) / apply(ours$t, 2, sd)), 0.01)
  }
  other <- update(herds, family = binomial("cloglog"))
  expect_equal(fp_boot(other, 3, seed = 1)$t0[1:4], lme4::fixef(other), tolerance = 2e-3)
})

test_that("seeds govern the draws", {
  draw <- function(seed) {
    set.seed(seed)
    fp_boot(sleep_fit, 20)
  }
  expect_identical(draw(1)$t, draw(1)$t)
  expect_false(identical(draw(1)$t, draw(2)$t))
  expect_identical(fp_boot(sleep_fit, 20, seed = draw(1)$seed)$t, draw(1)$t)
})

test_that("derived statistics may be written for a vector or a list", {
  forms <- list(function(p) c(week = 7 * p["Days"]), function(p) c(week = sum(6 * p$Days, p$Days)))
  for (derived in forms) {
    b <- fp_boot(sleep_fit, 50, seed = 1, derived = derived)
    expect_equal(b$t[, "week"], 7 * b$t[, "Days"])
  }
  expect_error(fp_boot(sleep_fit, 50, derived = function(p) stop("mine")), "mine")
})

test_that("a derived statistic that raises for some replicates is NA there", {
  picky <- function(p) c(week = if (p[["Days"]] > 12) stop("too steep") else 7 * p[["Days"]])
  expect_warning(b <- fp_boot(sleep_fit, 50, seed = 1, derived = picky), "too steep")
  expect_equal(is.na(b$t[, "week"]), b$t[, "Days"] > 12)
})

test_that("a fit with a prior keeps it, and another class of the same model is compiled", {
  skip_if_not_installed("blme")
  skip_if_not_installed("lmerTest")
  variance <- function(fit) c(lme4::fixef(fit), "var_(Intercept)|g" = lme4::VarCorr(fit)$g[1])
  expect_refits(function(d) blme::blmer(x ~ 1 + (1 | g), d), "update", values = variance, group = "g")
  tested <- lmerTest::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  expect_equal(fp_boot(tested, 20, seed = 1)$t, fp_boot(sleep_fit, 20, seed = 1)$t)
})

test_that("every scheme and interval is reachable", {
  for (scheme in c("parametric", "residual", "semiparametric", "bayesian", "two-stage")) {
    expect_match(fp_boot(sleep_fit, 20, seed = 1, scheme = scheme)$account[3], scheme, ignore.case = TRUE)
  }
  expect_warning(fp_boot(sleep_fit, 20, scheme = "wild"), "not for the variances")
  expect_match(fp_boot(sleep_fit, 20, strata = as.integer(lme4::sleepstudy$Subject) > 9)$account[3], "Stratified")
  b <- fp_boot(sleep_fit, 300, seed = 1)
  for (type in c("basic", "normal", "bc", "bca", "studentized")) {
    expect_lt(max(abs(confint(b, "Days", type = type) - confint(b, "Days"))), 1)
  }
  expect_equal(confint(b, 2, 0.975, alternative = "less")[1, ], c("0 %" = -Inf, "97.5 %" = confint(b)[2, 2]))
  expect_error(fp_boot(sleep_fit, scheme = "moving-block"), "moving-block.*does not suit")
  expect_error(fp_boot(sleep_fit, 0), "whole number")
})

test_that("a result survives saveRDS without its model", {
  b <- fp_boot(sleep_fit, 200, seed = 1)
  saveRDS(b, file <- tempfile())
  expect_identical(readRDS(file), b)
  orphan <- replace(readRDS(file), "id", "read from a file")
  for (type in c("percentile", "basic", "normal")) {
    expect_equal(confint(orphan, , 0.8, type, "sd"), confint(b, , 0.8, type, "sd"))
  }
  expect_error(confint(orphan, type = "bca"), "no longer has its model")
  expect_output(print(orphan), "200 resamples")
  expect_output(print(summary(b)), "mc_lower")
  expect_identical(dim(as.data.frame(b)), c(200L, 6L))
  expect_identical(generics::tidy(b)$conf.low, unname(confint(b)[, 1]))
  expect_identical(tidy(b), generics::tidy(b))
  grDevices::pdf(NULL)
  expect_identical(plot(b), b)
  grDevices::dev.off()
})

test_that("boot.ci takes the result", {
  b <- fp_boot(sleep_fit, 3999, seed = 1)
  expect_equal(boot::boot.ci(as_boot(b), index = 2, type = "norm")$normal[2:3], c(confint(b, 2, type = "normal")))
  theirs <- boot::boot.ci(as_boot(b, "sigma"), type = "bca")$bca[4:5]
  expect_equal(theirs, c(confint(b, "sigma", type = "bca")), tolerance = 0.005)
})

test_that("the likelihood ratio is lme4's, also against a regression", {
  small <- lme4::lmer(Reaction ~ Days + (Days || Subject), lme4::sleepstudy)
  test <- fp_lrt(sleep_fit, small, 500, seed = 1)
  expect_equal(unname(test$statistic), suppressMessages(anova(small, sleep_fit))$Chisq[2], tolerance = 1e-3)
  expect_equal(test$p.value, 0.8, tolerance = 0.1)
  herds <- lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial)
  plain <- glm(cbind(incidence, size - incidence) ~ period, binomial, lme4::cbpp)
  expected <- 2 * c(logLik(herds) - logLik(plain))
  expect_equal(unname(fp_lrt(herds, plain, 20, seed = 1)$statistic), expected, tolerance = 1e-3)
})

test_that("rpy2 is never loaded", {
  expect_false(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
})

test_that("crossed factors are simulated by default, or one of them is drawn", {
  fit <- lme4::lmer(diameter ~ 1 + (1 | plate) + (1 | sample), lme4::Penicillin)
  expect_match(paste(fp_boot(fit, 5, seed = 1)$account, collapse = " "), "Parametric bootstrap.*crossed")
  counts <- rbind(rep(1, 24), rep(c(2, 0, 1), 8))
  expect_warning(b <- fp_boot(fit, counts = counts, clusters = "plate"), "do not hold")
  again <- update(fit, data = resample_of(lme4::Penicillin, counts[2, ], "plate"))
  expect_equal(b$t[2, ], c(lme4::fixef(again), unlist(lme4::VarCorr(again)), sigma(again)),
               tolerance = 1e-3, ignore_attr = TRUE)
  expect_error(fp_boot(fit, clusters = "plates"), "plate")
})

test_that("responses are taken as simulate gives them", {
  herds <- transform(lme4::cbpp, share = incidence / size, any = factor(incidence > 1))
  gaps <- transform(lme4::sleepstudy, Days = replace(Days, 3, NA))
  fits <- list(
    lme4::lmer(Reaction ~ Days + (1 | Subject), gaps, na.action = na.exclude),
    lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), herds, binomial),
    lme4::glmer(share ~ period + (1 | herd), herds, binomial, weights = size),
    lme4::glmer(any ~ size + (1 | herd), herds, binomial)
  )
  for (fit in fits) {
    responses <- simulate(fit, 2, seed = 1)
    expected <- lme4::fixef(suppressMessages(lme4::refit(fit, responses[2])))
    expect_equal(fp_boot(fit, responses = responses)$t[2, names(expected)], expected, tolerance = 0.01)
  }
  pairs <- simulate(fits[[2]], 2, seed = 1)
  expect_equal(fp_boot(fits[[2]], responses = as.matrix(pairs))$t, fp_boot(fits[[2]], responses = pairs)$t)
  expect_error(fp_boot(sleep_fit, responses = matrix(1, 2, 180)), "180 rows")
  expect_error(fp_boot(sleep_fit, responses = "a"), "must be numbers")
})

test_that("a glmmTMB fit is compiled, takes its own simulations, and is left as it was", {
  skip_if_not_installed("glmmTMB")
  counts <- glmmTMB::Salamanders
  fit <- glmmTMB::glmmTMB(count ~ mined + (1 | site), counts, poisson, ziformula = ~mined)
  before <- fit$obj$env$last.par.best + 0
  responses <- simulate(fit, 2, seed = 1)
  b <- fp_boot(fit, responses = responses)
  expect_identical(b$engine, "compiled")
  expect_identical(fit$obj$env$last.par.best, before)
  again <- lme4::fixef(update(fit, data = transform(counts, count = responses[[2]])))
  expect_equal(b$t[2, -3], c(again$cond, again$zi), tolerance = 1e-3, ignore_attr = TRUE)
  expect_equal(fp_lrt(fit, glm(count ~ mined, poisson, counts), 9, seed = 1)$parameter, c(df = 3))
  expect_error(fp_boot(fit, engine = "lme4"), "own fits")
})

test_that("a clmm fit takes factors as responses, and a clm as its null", {
  skip_if_not_installed("ordinal")
  wine <- ordinal::wine
  fit <- ordinal::clmm(rating ~ temp + (1 | judge), wine)
  b <- fp_boot(fit, responses = data.frame(wine$rating, rev(wine$rating)))
  expect_equal(b$t[1, names(coef(fit))], coef(fit), tolerance = 1e-4)
  null <- ordinal::clm(rating ~ temp, data = wine)
  expect_equal(fp_lrt(fit, null, 9, seed = 1)$statistic, c(LR = 2 * (fit$logLik - null$logLik)), tolerance = 1e-4)
})

test_that("an offset that is an argument holds, and neither the fit nor the data changes", {
  herds <- transform(lme4::cbpp, exposure = log(size))
  fit <- lme4::glmer(incidence ~ period + (1 | herd), herds, poisson, offset = exposure, na.action = na.fail)
  b <- fp_boot(fit, 9, seed = 1)
  expect_identical(b$engine, "compiled")
  expect_equal(b$t0[1:4], lme4::fixef(fit), tolerance = 1e-3)
  expect_identical(herds$exposure, log(herds$size))
  expect_identical(lme4::getME(fit, "offset"), log(herds$size))
})

test_that("rows count from 1, and replicates at a limit are drawn and never lost in silence", {
  skip_if_not_installed("glmmTMB")
  counts <- data.frame(y = rep(c(2, 3, 4), 10), g = gl(5, 6))
  fit <- suppressWarnings(glmmTMB::glmmTMB(y ~ 1, counts, glmmTMB::nbinom2))
  b <- fp_boot(fit, 20, seed = 1)
  expect_true(all(b$t[, "dispersion"] == Inf))
  kept <- as_boot(b, "dispersion")$t
  expect_true(all(is.finite(kept) & kept > 1e10))
  grDevices::pdf(NULL)
  expect_silent(plot(b))
  grDevices::dev.off()
  expect_match(suppressWarnings(fp_boot(fit, 2, clusters = "g"))$account[2], "5 clusters")
  expect_error(fp_boot(fit, responses = replace(counts$y, 10, 2.5)), "row 10 has 2.5")
})
