test_that("calibrated and prediction intervals of an lm are its exact ones", {
  fit <- lm(mpg ~ wt + factor(cyl), mtcars[1:14, ])
  b <- fp_boot(fit, 4000, seed = 1, scheme = "parametric", type = "calibrated")
  expect_lt(max(abs(confint(b, 1:4) - confint(fit)) / sqrt(diag(vcov(fit)))), 0.2)
  ours <- as.matrix(predict(b, mtcars[15:20, ], interval = "prediction"))
  expect_lt(max(abs(ours - predict(fit, mtcars[15:20, ], interval = "prediction"))) / sigma(fit), 0.3)
})

test_that("no variable of a new row is taken from the workspace", {
  cars <- mtcars
  hp <- cars$hp
  reversed <- cars[32:1, ]
  predicted <- function(fit, newdata) predict(fp_boot(fit, 50, seed = 1, type = "percentile"), newdata)[[1]]
  expect_error(predicted(lm(mpg ~ wt + log(hp), cars), reversed["wt"]), "no column hp")
  expect_error(predicted(lm(mpg ~ I(wt * hp), cars), reversed["wt"]), "outside newdata")
  expect_error(predicted(glm(carb ~ wt, poisson, cars, offset = log(cars$hp)), reversed), "outside newdata")
  centred <- lm(mpg ~ I(wt - mean(cars$wt)) + poly(hp, 2) + cbind(qsec, drat)[, 1:2], cars)
  expect_equal(predicted(centred, reversed), unname(predict(centred, reversed)), tolerance = 1e-6)
})

test_that("new rows are coded as the fit's were", {
  data <- transform(lme4::cake, angle = angle + temp / 50)
  fit <- lme4::lmer(
    angle ~ recipe + poly(temp, 2) + (1 | replicate / recipe), data, offset = temp / 50,
    contrasts = list(recipe = "contr.sum")
  )
  b <- fp_boot(fit, 50, seed = 1)
  new <- transform(data[c(200, 5, 9), ], temp = c(temp[-3], NA))
  found <- predict(b, new)
  expect_equal(stats::setNames(found$estimate, rownames(found)), c(fitted(fit)[c(200, 5)], "9" = NA), tolerance = 1e-5)
  expect_equal(as.matrix(found[1:2, ]), as.matrix(predict(b)[c(200, 5), ]), tolerance = 1e-5)
  fresh <- predict(b, transform(new, replicate = "new"), "prediction")
  expect_equal(fresh$estimate[1], sum(fit@pp$X[200, ] * fit@beta) + new$temp[1] / 50, tolerance = 1e-5)
  expect_gt(fresh$upper[1] - fresh$lower[1], 4 * sigma(fit))
  expect_error(predict(b, transform(new, recipe = "D")), "recipe has the level D")
  expect_error(predict(b, new["temp"]), "no column recipe")
})

test_that("glmmTMB's further formulas and a GEV's covariates are coded too", {
  data <- glmmTMB::Salamanders
  fit <- glmmTMB::glmmTMB(count ~ mined + (1 | site), data, poisson, ziformula = ~cover, offset = log(sample))
  expect_equal(predict(fp_boot(fit, 20, seed = 1), data[5:9, ])$estimate, unname(fitted(fit)[5:9]), tolerance = 1e-3)
  set.seed(1)
  b <- fp_gev(y ~ x, data.frame(x = 1:500 / 100, y = evd::rgev(500, 1:500 / 100)), 100, seed = 1)
  ends <- predict(b, data.frame(x = c(2, NA)), "prediction", 0.8)[-1]
  expected <- evd::qgev(c(0.1, 0.9), b$t0[[1]] + 2 * b$t0[[2]], b$t0[[3]], b$t0[[4]])
  expect_equal(unname(as.matrix(ends)), unname(rbind(expected, NA)), tolerance = 0.03)
})

test_that("fp_power makes anova's decisions, and draws a curve", {
  fit <- lme4::lmer(angle ~ recipe + temp + (1 | recipe:replicate), lme4::cake)
  responses <- simulate(fit, 15, seed = 1)
  fits <- lapply(list(fit, update(fit, ~ . - recipe)), lme4::refitML)
  ratios <- vapply(responses, function(y) diff(vapply(fits, function(each) deviance(lme4::refit(each, y)), 0)), 0)
  expect_error(fp_power(fit, "recipe", scheme = "case"), "has no argument scheme")
  found <- fp_power(fit, "recipe", responses = responses, test = "lrt", alpha = 0.4)
  expect_equal(c(found$rejected), unname(ratios > qchisq(0.6, 2)))
  expect_true(any(found$rejected) && !all(found$rejected))
  curve <- fp_power(fit, "temp", 100, 1, params = c(temp = 0.02), clusters = list("recipe:replicate" = c(45, 450)))
  expect_equal(curve$table[[1]], c(45, 450))
  expect_equal(curve$table$power > 0.8, c(FALSE, TRUE))
  expect_output(print(curve), "temp = 0.02")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_invisible(plot(curve))
  expect_error(fp_power(fit, "recipes"), "no fixed effect")
  expect_error(fp_power(fit, "temp", params = 1), "each with a name")
})
