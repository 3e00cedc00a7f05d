test_that("the default interval and its p-values outlive the model", {
  b <- fp_boot(lme4::lmer(y ~ x + z + (1 | g), simulated), 300, seed = 1)
  expect_identical(b$type, "calibrated")
  saveRDS(replace(b, "id", "from another session"), file <- tempfile())
  kept <- readRDS(file)
  expect_equal(confint(kept, level = 0.8, scale = "sd"), confint(b, level = 0.8, scale = "sd"))
  expect_equal(fp_pvalues(kept, confint(b)[, 1]), rep(0.05, 5), tolerance = 1e-4, ignore_attr = TRUE)
  expect_identical(unname(is.na(fp_pvalues(kept))), c(FALSE, FALSE, FALSE, TRUE, TRUE))
  expect_identical(tidy(kept)$p.value, unname(fp_pvalues(b)))
  expect_output(print(kept), "estimate +lower +upper +p_value.*95% calibrated intervals")
  expect_error(fp_pvalues(b, c(xx = 1)), "Did you mean 'x'")
  expect_error(fp_pvalues(b, 1:2), "each with a name")
})

test_that("a result that was saved before there were p-values keeps its own interval", {
  old <- fp_boot(lm(y ~ x, simulated), 100, seed = 1, type = "percentile")
  old[c("heading", "footnotes", "saved")] <- NULL
  old$table$p_value <- NULL
  old$id <- "from another release"
  expect_equal(confint(old, "x", 0.9)[1, ], quantile(old$t[, "x"], c(0.05, 0.95)), ignore_attr = TRUE)
  expect_output(print(old), "95% percentile intervals")
  expect_named(tidy(old), c("term", "estimate", "bias", "std.error", "conf.low", "conf.high"))
})

test_that("anova has the F tests of a linear model, of either type", {
  fit <- lm(count ~ f * factor(event) + x, simulated)
  summed <- update(fit, contrasts = list(f = "contr.sum", "factor(event)" = "contr.sum"))
  third <- drop1(summed, ~., test = "F")[-1, "Pr(>F)"]
  expect_lt(max(abs(fp_anova(fit, 3999, seed = 1, type = "III")$p_value - third)), 0.03)
  additive <- drop1(update(fit, . ~ . - f:factor(event)))[2:3, ]
  second <- pf(additive[["Sum of Sq"]] / additive$Df / sigma(fit)^2, additive$Df, fit$df.residual, lower.tail = FALSE)
  found <- anova(fp_boot(fit, 20, seed = 1), nsim = 3999)
  expect_lt(max(abs(found$p_value[1:2] - second)), 0.03)
  expect_identical(found$df, c(2, 1, 1, 2))
  expect_output(print(found), "Type 2 likelihood-ratio tests")
})

test_that("anova has drop1's likelihood ratios, or Wald tests where a fit cannot be simulated", {
  for (fit in list(lme4::glmer(count ~ f + x + (1 | g), simulated, poisson), MASS::polr(grade ~ f + x, simulated))) {
    expect_equal(fp_anova(fit, 9, seed = 1)$statistic, drop1(fit, test = "Chisq")$LRT[-1], tolerance = 1e-3)
  }
  strata <- survival::strata
  cox <- survival::coxph(survival::Surv(time, event) ~ f + x + strata(visit), simulated, robust = TRUE)
  found <- fp_anova(cox, seed = 1)
  expect_identical(rownames(found), c("f", "x"))
  left_out <- vapply(1:150, function(i) coef(update(cox, data = simulated[-i, ], robust = FALSE))[["x"]], 0)
  expect_equal(found["x", "statistic"], coef(cox)[["x"]]^2 / (149 * var(left_out)), tolerance = 0.03)
  expect_match(attr(fp_anova(lm(y ~ f, simulated), 19, clusters = "g"), "heading"), "Wald")
  expect_identical(fp_anova(nnet::multinom(f ~ grade, simulated, trace = FALSE), 19, seed = 1)$df, 6)
  expect_identical(anova(fp_gev(y ~ f + x, simulated, 20, seed = 1), nsim = 19)$df, c(2, 1))
})

test_that("anova counts a table's rows as its individuals", {
  tallied <- as.data.frame(UCBAdmissions)
  single <- tallied[rep(seq_len(nrow(tallied)), tallied$Freq), ]
  found <- fp_anova(glm(Admit ~ Gender * Dept, binomial, tallied, weights = Freq), 19, seed = 1)
  expected <- fp_anova(glm(Admit ~ Gender * Dept, binomial, single), 19, seed = 1, scheme = "case")
  expect_equal(found$statistic / expected$statistic, rep(1, 3), tolerance = 0.1)
})

test_that("a level of one row has the fit's own interval and test, whatever the engine", {
  data <- transform(simulated, lone = time == sort(time[event == 1])[40])
  cox <- survival::coxph(survival::Surv(time, event) ~ x + lone, data)
  for (fit in list(cox, glm(count ~ x + lone, quasipoisson, transform(data, count = count + 3)))) {
    found <- confint(fp_boot(fit, 200, seed = 1))["loneTRUE", ]
    expect_equal(found, confint.default(fit)["loneTRUE", ], tolerance = 0.02, ignore_attr = TRUE)
  }
  expect_warning(tests <- fp_anova(cox, 19, seed = 1), "trust the model's own covariance")
  expect_equal(tests["lone", "statistic"], coef(summary(cox))["loneTRUE", "z"]^2, tolerance = 1e-4)
})

test_that("a level of one row has glmmTMB's own interval when its call refits it", {
  skip_if_not_installed("glmmTMB")
  data <- transform(simulated, lone = seq_along(x) == 1, count = count + 3)
  fit <- glmmTMB::glmmTMB(count ~ x + lone, data, poisson, control = glmmTMB::glmmTMBControl(rank_check = "adjust"))
  found <- confint(suppressMessages(fp_boot(fit, 20, seed = 1, engine = "update")))["loneTRUE", ]
  expect_equal(found, confint(fit)["loneTRUE", 1:2], tolerance = 0.03, ignore_attr = TRUE)
})

test_that("an end stays finite where the fit's own package gives infinite replicates", {
  fit <- glm(y ~ arm, binomial, data.frame(arm = gl(2, 30), y = c(rep(0:1, 15), rep(1:0, c(2, 28)))))
  b <- suppressWarnings(fp_boot(fit, 200, seed = 1, engine = "update"))
  profiled <- suppressMessages(confint(fit))[2, 1] - b$t0[[2]]
  expect_identical(confint(b, type = "percentile")[2, 1], -Inf)
  expect_equal((confint(b)[2, 1] - b$t0[[2]]) / profiled, 1.5, tolerance = 0.34)
})

test_that("anova names what it cannot do", {
  b <- fp_boot(lm(y ~ x, simulated), 20, seed = 1)
  expect_error(anova(b, b), "use fp_lrt")
  expect_error(anova(b, type = 1), "2 or 3")
  expect_error(anova(replace(b, "id", "gone")), "Give the fit to fp_anova")
  expect_error(fp_anova(nls(y ~ a * x, simulated, c(a = 1))), "formula of linear terms")
  expect_error(fp_anova(aov(yield ~ N + Error(block), npk)), "by lmer")
})

test_that("fp_power has curves over effects and cluster sizes, and shows the arms", {
  fit <- lme4::lmer(y ~ I(1 * (g > 20)) + (1 | g), simulated)
  term <- names(lme4::fixef(fit))[2]
  effects <- stats::setNames(list(c(0, 4)), term)
  found <- fp_power(fit, term, 2000, 1, params = effects, clusters = list(g = 9), cluster_size = c(2, 8))
  expect_identical(names(found$table)[1:4], c("g", "cluster_size", term, "power"))
  expect_equal(found$table$power[c(1, 3)], c(0.05, 0.05), tolerance = 0.02)
  expect_gt(found$table$power[4], found$table$power[2])
  expect_identical(unlist(found$table[1, 8:9], use.names = FALSE), c(6, 3))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(found), found)
})
