test_that("regressions keep their subset, weights, offset, contrasts and dropped rows", {
  gaps <- transform(simulated, x = replace(x, c(3, 50), NA))
  used <- !is.na(gaps$x) & gaps$z > 1.2
  expect_refits(function(d) {
    lm(y ~ x * f + offset(z), d, z > 1.2, w, na.action = na.exclude, contrasts = list(f = "contr.sum"))
  }, "compiled", gaps, function(fit) c(coef(fit), sigma = sigma(fit)), used = used)
  for (family in list(poisson(), quasipoisson(), poisson("sqrt"))) {
    fitter <- function(d) glm(count ~ x + f, family, d, w, z > 1.2, offset = log(z))
    expect_refits(fitter, if (family$link == "log") "compiled" else "scores", gaps, used = used)
  }
  expect_refits(function(d) glm(cbind(s, 8 - s) ~ x, binomial, d), "compiled")
  expect_refits(function(d) glm(s / 8 ~ x, binomial, d, weights = rep(8, nrow(d))), "compiled")
  expect_refits(function(d) lm(y ~ x, d), "compiled", group = "g", clusters = "g")
  expect_refits(function(d) glm(event ~ x, binomial("cauchit"), d), "scores", group = "g", clusters = simulated$g)
  expect_refits(function(d) nls(y ~ a[f] * exp(s * z), d, list(a = c(1, 1, 1), s = 0.3), weights = w), "scores")
})

test_that("counts and ordered responses", {
  skip_if_not_installed("pscl")
  skip_if_not_installed("ordinal")
  expect_refits(function(d) MASS::glm.nb(count ~ x, d), "compiled", values = function(f) c(coef(f), theta = f$theta))
  for (method in c("logistic", "loglog")) {
    fitter <- function(d) MASS::polr(grade ~ z + f + offset(x / 2), d, method = method)
    expect_refits(fitter, if (method == "loglog") "scores" else "compiled", values = function(f) c(coef(f), f$zeta))
  }
  expect_refits(function(d) ordinal::clm(grade ~ z + f, data = d), "compiled")
  expect_refits(function(d) ordinal::clm(grade ~ z, scale = ~x, data = d), "update")
  clm2 <- ordinal::clm2 # clmm2 looks for it here.
  fit <- ordinal::clmm2(grade ~ x, random = g, data = transform(simulated, g = factor(g)))
  expect_identical(fp_boot(fit, 2, seed = 1)$units, as.character(30:1))
  expect_refits(function(d) pscl::zeroinfl(count ~ x + offset(log(z)) | z, d), "compiled")
  expect_refits(function(d) pscl::zeroinfl(count ~ x + offset(log(z)) | z, d, link = "probit"), "scores")
})

test_that("survival models, with ties, strata and clusters", {
  skip_if_not_installed("survival")
  attached <- function(fitter) `environment<-`(fitter, asNamespace("survival"))
  expect_refits(attached(function(d) {
    coxph(Surv(round(time, 1), event) ~ x + offset(z) + strata(f), d, weights = w)
  }), "scores")
  expect_refits(attached(function(d) coxph(Surv(time, event) ~ x + strata(g), d)), "scores",
                group = "g", clusters = "g")
  expect_refits(
    attached(function(d) coxph(Surv(start, stop, event) ~ age + transplant, d, id = id)), "scores", survival::heart,
    group = "id"
  )
  ends <- range(simulated$z)
  smooth <- attached(function(d) coxph(Surv(time, event) ~ pspline(z, theta = 0.9, nterm = 3), d))
  held <- attached(eval(bquote(function(d) {
    coxph(Surv(time, event) ~ pspline(z, theta = 0.9, nterm = 3, Boundary.knots = .(ends)), d)
  })))
  expect_refits(smooth, "update", refit = held)
  expect_refits(
    attached(function(d) coxph(Surv(time, event) ~ x + frailty(g, theta = 0.5, sparse = FALSE), d)), "update",
    values = function(fit) coef(fit)[1], group = "g"
  )
  with_scale <- function(fit) c(coef(fit), "Log(scale)" = log(fit$scale))
  expect_refits(attached(function(d) survreg(Surv(time, event) ~ x + f, d, w)), "scores", values = with_scale)
  expect_refits(attached(function(d) {
    survreg(Surv(ifelse(time < 0.1 & event, NA, time), ifelse(event, time + s %% 2, NA), type = "interval2") ~ x, d)
  }), "scores", values = with_scale)
})

test_that("nlme's fits draw their outermost groups", {
  skip_if_not_installed("nlme")
  variances <- function(fit) {
    c(nlme::fixef(fit), "var_(Intercept)|g" = as.numeric(nlme::VarCorr(fit)[1, 1]), sigma = fit$sigma)
  }
  expect_refits(function(d) nlme::lme(y ~ x + f, d, ~ 1 | g), "compiled", values = variances, group = "g")
  b <- expect_refits(function(d) {
    nlme::lme(y ~ x, d, ~ 1 | g, nlme::corAR1(form = ~visit))
  }, "update", values = variances, group = "g")
  expect_equal(confint(b, "sd_(Intercept)|g", scale = "sd")[1], sqrt(confint(b, 3)[1]), tolerance = 0.01)
  expect_refits(function(d) nlme::lme(y ~ x, d, ~ 1 | g, weights = ~z), "update", values = variances, group = "g")
  expect_refits(function(d) nlme::gls(y ~ x, d, nlme::corAR1(form = ~ visit | g)), "update", group = "g")
  expect_error(fp_boot(nlme::gls(y ~ x, simulated, nlme::corAR1())), "no independent units")
})

test_that("a variance ratio keeps its reference in every resample", {
  skip_if_not_installed("nlme")
  fitter <- function(d) nlme::gls(y ~ x, d, weights = nlme::varIdent(form = ~ 1 | f))
  counts <- rbind(rep(1, 150), 1 * (seq_len(150) >= match("b", simulated$f)))
  b <- fp_boot(fitter(simulated), counts = counts)
  again <- fitter(resample_of(simulated, counts[2, ]))
  spreads <- again$sigma * coef(again$modelStruct$varStruct, FALSE, TRUE)
  expect_equal(b$t[2, "sigma"], spreads[as.character(simulated$f[1])], ignore_attr = TRUE, tolerance = 1e-4)
})

test_that("mixed models that are not compiled are refitted by their own calls", {
  skip_if_not_installed("glmmTMB")
  skip_if_not_installed("afex")
  fixed <- function(fit) lme4::fixef(fit)$cond
  expect_refits(function(d) glmmTMB::glmmTMB(y ~ x + (1 | g / event), d, REML = TRUE, se = FALSE), "update",
                values = fixed, group = "g", n = 3)
  growth <- function(d) {
    lme4::nlmer(circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree, d,
                start = c(Asym = 200, xmid = 725, scal = 350))
  }
  expect_warning(expect_refits(growth, "update", data.frame(Orange), lme4::fixef, "Tree", n = 3), "only 5 clusters")
  tested <- suppressMessages(afex::mixed(y ~ x + (1 | g), simulated, progress = FALSE))
  expect_equal(fp_boot(tested, 9, seed = 1)$t, fp_boot(lme4::lmer(y ~ x + (1 | g), simulated), 9, seed = 1)$t)
})

test_that("structural equation models, with groups, equalities, missing values and defined parameters", {
  skip_if_not_installed("lavaan")
  pupils <- lavaan::HolzingerSwineford1939
  free <- function(fit) stats::setNames(c(lavaan::coef(fit)), make.unique(names(lavaan::coef(fit))))
  model <- "v =~ x1 + a * x2 + a * x3; t =~ x4 + x5 + x6; t ~ b * v + ageyr; both := a * b"
  b <- expect_refits(function(d) lavaan::sem(model, d, se = "none"), "scores", pupils, free)
  expect_equal(b$t[, "both"], b$t[, "a"] * b$t[, "b"])
  pupils$x1[1:30 * 7] <- NA
  suppressWarnings(expect_refits(function(d) { # One resample has a negative variance.
    lavaan::cfa("v =~ x1 + x2 + x3; t =~ x4 + x5 + x6", d, group = "school", group.equal = "loadings", missing = "ml",
                group.label = c("Grant-White", "Pasteur"), se = "none", test = "none")
  }, "scores", pupils, free, n = 3))
})

test_that("predicted replicates give the intervals of refitting everything", {
  skip_if_not_installed("survival")
  large <- simulated[rep(1:150, 8), ]
  fits <- list(glm(s > 3 ~ x, binomial("cauchit"), large), survival::coxph(survival::Surv(time, event) ~ x, large))
  for (fit in fits) {
    b <- fp_boot(fit, 500, seed = 1, type = "percentile")
    exact <- fp_boot(fit, 500, seed = 1, method = "refit")
    expect_lt(mean(b$refitted), 0.7)
    for (type in c("percentile", "calibrated")) {
      expect_lt(max(abs(confint(b, type = type) - confint(exact, type = type)) / exact$table$std_error), 0.01)
    }
  }
})

test_that("a linear regression takes every scheme, and its intervals are those of theory", {
  fit <- lm(x ~ z, simulated, weights = w)
  expect_equal(
    confint(fp_boot(fit, 4000, seed = 1, scheme = "parametric"), 1:2), confint(fit), tolerance = 0.05
  )
  responses <- simulate(fit, 2, seed = 1)
  again <- update(fit, data = transform(simulated, x = responses[[2]]))
  expect_equal(fp_boot(fit, responses = responses)$t[2, ], c(coef(again), sigma = sigma(again)))
  for (scheme in c("residual", "wild", "bayesian", "moving-block")) {
    expect_equal(sd(fp_boot(fit, 500, seed = 1, scheme = scheme)$t[, 2]), sqrt(vcov(fit)[2, 2]), tolerance = 0.25)
  }
})
