has_lme4_2 <- packageVersion("lme4") >= "2.0"

test_that("a glmmTMB fit keeps its prior, however weak, and whatever the plain likelihood does", {
  skip_if_not("priors" %in% names(formals(glmmTMB::glmmTMB)), "glmmTMB has no priors")
  with_prior <- function(formula, prior, class = "fixef", coef = "x") {
    priors <- data.frame(prior = prior, class = class, coef = coef)
    function(data) glmmTMB::glmmTMB(formula, data, binomial, priors = priors)
  }
  values <- function(fit) glmmTMB::fixef(fit)$cond
  strong <- with_prior(cbind(s, 8 - s) ~ x + (1 | g), "normal(0, 0.1)")
  expect_refits(strong, "update", values = values, group = "g", n = 2)
  weak <- with_prior(event ~ x + (1 | g), "normal(0, 100)")
  expect_identical(fp_boot(weak(simulated), 1, seed = 1)$engine, "update")
  separated <- with_prior(I(x > 0) ~ x + (1 | g), "normal(0, 3)")(simulated)
  expect_equal(fp_boot(separated, 1, seed = 1)$t0[1:2], values(separated))
})

test_that("a glmmTMB fit with a variance of 0 is not taken to have a prior", {
  set.seed(1)
  alike <- transform(simulated, event = rbinom(150, 1, 0.4), count = visit^2, y = sin(visit))
  fits <- suppressWarnings(list(
    glmmTMB::glmmTMB(event ~ x + (1 | g), alike, binomial),
    glmmTMB::glmmTMB(count ~ x + (1 | g), alike, glmmTMB::nbinom2, se = FALSE),
    glmmTMB::glmmTMB(y ~ x + (1 | g), alike)
  ))
  for (fit in fits) {
    expect_lt(glmmTMB::VarCorr(fit)$cond$g[[1]], 1e-6)
    expect_identical(fp_boot(fit, 2, seed = 1)$engine, "compiled")
  }
})

test_that("the variance of a random effect in glmmTMB's dispersion is a statistic", {
  skip_if(packageVersion("glmmTMB") < "1.1.10", "glmmTMB has none")
  set.seed(1)
  data <- transform(simulated, y = rnorm(150, x, exp(rnorm(30))[g]))
  values <- function(fit) {
    fixed <- glmmTMB::fixef(fit)
    variance <- glmmTMB::VarCorr(fit)$disp$g[[1]]
    c(fixed$cond, "disp_(Intercept)" = fixed$disp[[1]], "var_(Intercept)|g (disp)" = variance)
  }
  expect_refits(function(d) glmmTMB::glmmTMB(y ~ x, d, dispformula = ~ (1 | g)), "update", data, values, "g", n = 2)
})

test_that("lme4's structured covariances are refitted with their arguments", {
  skip_if_not(has_lme4_2, "needs lme4 2")
  values <- function(fit) c(lme4::fixef(fit), "var_f1|g" = lme4::VarCorr(fit)$g[[1]])
  set.seed(1)
  data <- transform(simulated, f = factor(visit %% 3 + 1))
  data$y <- data$y + rnorm(90, 0, 2)[interaction(data$f, data$g)]
  for (formula in c(y ~ x + cs(0 + f | g, hom = TRUE), y ~ x + diag(0 + f | g, hom = TRUE))) {
    fitter <- function(d) suppressMessages(lme4::lmer(`environment<-`(formula, environment()), d))
    expect_refits(fitter, "update", data, values, "g", n = 3)
  }
})

test_that("a correlation at its limit, for which lmer gives NaN, is kept as that limit", {
  skip_if_not(has_lme4_2, "needs lme4 2")
  data <- transform(simulated, f = factor(visit %% 3))
  b <- fp_boot(suppressMessages(lme4::lmer(y ~ x + cs(0 + f | g, hom = TRUE), data)), 1, seed = 1)
  expected <- lme4::lmer(y ~ x + (1 | g), data)
  expected <- c(lme4::fixef(expected), rep(lme4::VarCorr(expected)$g, 6), sigma(expected))
  expect_equal(unname(b$t0), unname(expected), tolerance = 1e-4)
})

test_that("a fit whose columns lme4 has scaled gives what the plain fit gives", {
  data <- transform(simulated, big = 1e4 * z)
  scalings <- c(list(list(check.scaleX = "silent.rescale")), if (has_lme4_2) list(list(autoscale = TRUE)))
  plain <- lme4::glmer(count ~ x + z + (1 | g), data, poisson)
  expected <- fp_bootMer(plain, function(fit) c(fitted(fit)[1:2], logLik(fit)), 3, seed = 1)$t
  cases <- fp_boot(plain, 2, seed = 1)$t
  for (scaling in scalings) {
    control <- do.call(lme4::glmerControl, scaling)
    fit <- lme4::glmer(count ~ x + big + (1 | g), data, poisson, control = control)
    found <- fp_bootMer(fit, function(fit) c(fitted(fit)[1:2], logLik(fit)), 3, seed = 1)
    expect_identical(attr(found, "engine"), "compiled")
    expect_equal(found$t, expected, tolerance = 1e-3)
    for (engine in c("auto", "update")) {
      expect_equal(1e4 * fp_boot(fit, 2, seed = 1, engine = engine)$t[, "big"], cases[, "z"], tolerance = 1e-3)
    }
  }
})

test_that("a glmer with a dispersion has one scale in every engine, and is not simulated", {
  data <- transform(simulated, y = exp(y / 4))
  values <- function(fit) c(lme4::fixef(fit), "var_(Intercept)|g" = lme4::VarCorr(fit)$g[1], sigma = sigma(fit))
  control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-12)
  for (family in list(inverse.gaussian("log"), gaussian("log"), Gamma("log"))) {
    fitter <- function(d) lme4::glmer(y ~ x + (1 | g), d, family, control, weights = w)
    expect_refits(fitter, "lme4", data, values, "g", n = 3)
  }
  fit <- fitter(data)
  expect_equal(fp_boot(fit, 1, seed = 1, engine = "update")$t0, values(fit))
  expect_error(fp_boot(fit, 2, scheme = "parametric"), "cannot be simulated")
  expect_error(fp_bootMer(fit, sigma, 2), "cannot be simulated")
  about_the_modes <- fp_bootMer(fit, values, 1, seed = 1, use.u = TRUE)
  y <- fp_bootMer(fit, function(again) again@resp$y, 1, seed = 1, use.u = TRUE)$t[1, ]
  expect_equal(about_the_modes$t[1, ], values(fitter(replace(data, "y", list(y)))), tolerance = 0.01)
})

overdispersed <- local({
  set.seed(1)
  transform(simulated[1:75, ], count = rnbinom(75, 2, mu = exp(1.5 + x / 3 + rnorm(30, 0, 0.6)[g])))
})

test_that("glmer.nb's theta is estimated again for any nAGQ", {
  values <- function(fit) {
    c(lme4::fixef(fit), "var_(Intercept)|g" = fit@theta^2, dispersion = lme4::getME(fit, "glmer.nb.theta"))
  }
  rough <- function(d) lme4::glmer.nb(count ~ x + (1 | g), d, nAGQ = 0)
  expect_refits(rough, "update", overdispersed, values, "g", n = 2)
  expect_error(fp_boot(rough(overdispersed), 2, engine = "lme4"), "would hold theta")

  fit <- suppressMessages(lme4::glmer.nb(count ~ x + (1 | g), overdispersed, nAGQ = 9))
  expect_warning(b <- fp_boot(fit, 2, seed = 1), "from the maximum")
  nodes <- seq(-6, 6, 0.1)
  criterion <- function(p) {
    means <- exp(outer(p[1] + p[2] * overdispersed$x, sqrt(p[3]) * nodes, "+"))
    logs <- rowsum(matrix(dnbinom(overdispersed$count, p[4], mu = means, log = TRUE), 75), overdispersed$g)
    -sum(log(exp(logs) %*% dnorm(nodes)))
  }
  expect_equal(unname(b$t0), nlminb(c(1, 0, 0.5, 1), criterion, lower = 0)$par, tolerance = 1e-3)
  expect_gt(sd(b$t[, "dispersion"]), 0)
})

test_that("fp_bootMer estimates glmer.nb's theta for each response", {
  values <- function(fit) c(lme4::fixef(fit), lme4::getME(fit, "glmer.nb.theta"))
  fit <- lme4::glmer.nb(count ~ x + (1 | g), overdispersed)
  again <- transform(overdispersed, count = simulate(fit, seed = 1)[[1]])
  expected <- values(lme4::glmer.nb(count ~ x + (1 | g), again))
  expect_equal(fp_bootMer(fit, values, 1, seed = 1)$t[1, ], expected, tolerance = 1e-3)
})

test_that("fp_bootMer refits glmmTMB to a response of any form", {
  values <- function(fit) c(glmmTMB::fixef(fit)$cond, predict(fit)[1], residuals(fit)[[1]])
  data <- transform(simulated, x = replace(x, 3, NA), trials = 8)
  expect_refit <- function(fit, refit) {
    set.seed(1)
    used <- data[-3, ]
    used$new <- simulate(fit)[[1]]
    expect_equal(unname(fp_bootMer(fit, values, 1, seed = 1)$t[1, ]), unname(values(refit(used))), tolerance = 1e-4)
  }
  fit <- glmmTMB::glmmTMB(log(time) ~ x + (1 | g), data)
  expect_refit(fit, function(d) glmmTMB::glmmTMB(new ~ x + (1 | g), d))
  expect_error(fp_bootMer(fit, values, use.u = TRUE), "anew")
  binomial_refit <- function(d) glmmTMB::glmmTMB(new ~ x, d, binomial)
  expect_refit(glmmTMB::glmmTMB(cbind(s, trials - s) ~ x, data, binomial), binomial_refit)
  expect_refit(glmmTMB::glmmTMB(s / trials ~ x, data, binomial, weights = trials), binomial_refit)
})

test_that("fp_bootMer runs in futures", {
  skip_if_not_installed("future.apply")
  fit <- lme4::lmer(y ~ x + (1 | g), simulated, REML = FALSE)
  found <- fp_bootMer(fit, lme4::fixef, 2, seed = 1, parallel = "future")
  expect_equal(found$t, lme4::bootMer(fit, lme4::fixef, 2, seed = 1)$t, tolerance = 1e-4)
})
