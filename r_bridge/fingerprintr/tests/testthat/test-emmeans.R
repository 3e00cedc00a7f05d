# That the replicates of a grid are what emmeans gives for the fitter's own refits.
expect_grids <- function(fitter, specs, ..., data = simulated, resample = resample_of) {
  set.seed(2)
  counts <- t(stats::rmultinom(3, 150, rep(1, 150)))
  grid_of <- function(object) suppressMessages(emmeans::emmeans(object, specs, data = data, ...))
  found <- grid_of(fp_boot(fitter(data), counts = counts))
  expected <- apply(counts, 1, function(each) predict(grid_of(fitter(resample(data, each)))))
  testthat::expect_equal(unname(t(as.matrix(coda::as.mcmc(found)))), expected, tolerance = 2e-3)
}

test_that("emmeans' replicates follow a clm's scale and nominal parts", {
  scaled <- function(d) ordinal::clm(grade ~ f, scale = ~f, data = d)
  expect_grids(scaled, ~ grade | f, mode = "prob")
  expect_grids(scaled, ~f, mode = "latent")
  expect_grids(scaled, ~f, mode = "scale")
  expect_grids(function(d) ordinal::clm(grade ~ x, nominal = ~f, data = d), ~f, mode = "mean.class")
})

test_that("emmeans' replicates leave out a clm's cell that has no rows", {
  data <- subset(simulated, f != "c" | event == 1)
  fit <- ordinal::clm(grade ~ f * factor(event), data = data)
  b <- fp_boot(fit, 5, seed = 1, type = "percentile", strata = ~ f + event)
  grid_of <- function(object) emmeans::emmeans(object, ~ f * event, mode = "mean.class", data = data)
  grid <- grid_of(b)
  expect_equal(predict(grid, frequentist = TRUE), predict(grid_of(fit)))
  expect_identical(ncol(grid@post.beta), sum(!is.na(grid@bhat)))
})

test_that("emmeans' replicates follow a zero-inflation and a multinomial's probabilities", {
  expect_grids(function(d) pscl::zeroinfl(count ~ f | z, d), ~f)
  expect_grids(function(d) nnet::multinom(f ~ factor(event), d, trace = FALSE), ~ f | event)
  inflated <- function(d) glmmTMB::glmmTMB(count ~ f, d, poisson, ziformula = ~f)
  expect_grids(inflated, ~f, component = "zi")
  if (packageVersion("glmmTMB") >= "1.1.8") expect_grids(inflated, ~f, component = "response")
})

test_that("emmeans keeps the resamples in which a cell has no events", {
  data <- data.frame(arm = gl(2, 20), y = c(rep(1:0, c(1, 19)), rep(0:1, 10)))
  set.seed(1)
  counts <- t(stats::rmultinom(12, 40, rep(1, 40)))
  shares <- t(rowsum(t(counts) * data$y, data$arm) / rowsum(t(counts), data$arm))
  grid <- emmeans::emmeans(fp_boot(glm(y ~ arm, binomial, data), counts = counts), ~arm)
  expect_true(any(shares == 0))
  expect_equal(c(plogis(as.matrix(coda::as.mcmc(grid)))), c(shares), tolerance = 1e-4)
})

test_that("emmeans has the fit's estimates and the widths of the result's intervals, and makes no joint test", {
  fit <- lme4::lmer(y ~ f + x + (1 | g), simulated[1:60, ])
  b <- fp_boot(fit, 400, seed = 1)
  for (result in list(b, replace(b, "id", paste(b$id, "is gone")))) {
    grid <- emmeans::contrast(emmeans::emmeans(result, ~f, fit = fit), "trt.vs.ctrl")
    found <- confint(grid, adjust = "none")
    expect_equal(found$estimate, unname(lme4::fixef(fit)[2:3]))
    expect_equal(found[[6]] - found[[5]], unname(confint(b)[2:3, 2] - confint(b)[2:3, 1]), tolerance = 1e-4)
  }
  expect_error(emmeans::joint_tests(b), "Use anova")
  expect_error(emmeans::test(grid, joint = TRUE), "Use anova")
})

test_that("emmeans has the result's width where many resamples are separated", {
  b <- fp_boot(glm(am ~ wt + hp, binomial, mtcars), 500, seed = 1)
  found <- confint(suppressWarnings(emmeans::emtrends(b, ~1, var = "hp")))
  expect_gt(mean(is.infinite(b$t[, "hp"])), 0.3)
  expect_equal(found[[6]] - found[[5]], diff(confint(b)["hp", ]), tolerance = 0.02, ignore_attr = TRUE)
})
