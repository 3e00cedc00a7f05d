robust <- function(formula, data) MASS::rlm(formula, data, maxit = 100)

test_that("bases, summaries of the data and outside variables hold in every way", {
  basis <- poly(simulated$z, 2)
  centre <- mean(simulated$x)
  for (fitter in c(lm, robust)) {
    outside <- simulated$w
    values <- function(fit) stats::setNames(coef(fit), names(coef(original)))
    original <- fitter(y ~ poly(z, 2) + I(x - mean(x)) + outside, simulated)
    expect_refits(
      function(d) original, if (inherits(original, "rlm")) "update" else "compiled", values = values,
      refit = function(d) fitter(y ~ predict(basis, z) + I(x - centre) + w, d)
    )
  }
  expect_refits(function(d) lm(y ~ factor(visit), d, contrasts = list("factor(visit)" = "contr.sum")), "compiled")
  gaps <- transform(simulated, y = replace(y, 1:9, NA))
  centre <- mean(gaps$x[-(1:9)]) # nlme drops rows first.
  expect_refits(
    function(d) nlme::gls(y ~ I(x - mean(x)), d, na.action = na.omit), "update", gaps, used = -(1:9),
    refit = function(d) nlme::gls(y ~ x, transform(d, x = x - centre))
  )
  expect_refits(function(d) MASS::rlm(d$y ~ d$x, weights = d$w), "update")
  expect_refits(function(d) MASS::rlm(y ~ . - w + log(z), d, w), "update", simulated[c("y", "x", "z", "w")])
})

test_that("arguments that have no name stay with their rows", {
  means <- function(formula, data, ...) {
    columns <- eval(substitute(list(...)), data)
    estimates <- c(first = mean(columns[[1]]), second = mean(columns[[2]]))
    list(coefficients = estimates, formula = formula, call = match.call())
  }
  expect_refits(function(d) means(y ~ 1, d, x, log(z)), "update")
})

test_that("a coefficient that a resample does not determine is missing, and the others keep their meaning", {
  counts <- 1 * rbind(simulated$f != "a", simulated$f != "c")
  fits <- list(lm(y ~ x + f, simulated), glm(count ~ x + f, poisson("sqrt"), simulated))
  for (fit in fits) for (engine in c("auto", "update")) {
    b <- fp_boot(fit, counts = counts, engine = engine)
    expected <- lapply(c("a", "c"), function(level) coef(update(fit, subset = f != level)))
    expect_equal(b$t[1, 1:4], c("(Intercept)" = NA, expected[[1]]["x"], fb = NA, fc = NA), tolerance = 1e-4)
    expect_equal(b$t[2, 1:4], c(expected[[2]], fc = NA), tolerance = 1e-4)
  }
  aliased <- lm(y ~ x + I(2 * x) + z, simulated)
  b <- fp_boot(aliased, 50, seed = 1, derived = function(p) c(last = p[[4]]))
  expect_equal(b$t0[1:4], coef(aliased))
  expect_equal(confint(b, level = 0.8)["last", ], confint(b, level = 0.8)["z", ])
})

test_that("frequency weights are resampled as individuals", {
  skip_if_not_installed("nnet")
  housing <- MASS::housing
  people <- housing[rep(seq_len(72), housing$Freq), ]
  people$Freq <- 1
  fitters <- list(
    function(d) MASS::polr(Sat ~ Infl, d, weights = Freq),
    function(d) glm(Cont ~ Infl, binomial("cauchit"), d, Freq, start = c(0, 0, 0)),
    function(d) nnet::multinom(Sat ~ Cont, d, Freq, trace = FALSE, reltol = 1e-12)
  )
  for (fitter in fitters) {
    b <- fp_boot(fitter(housing), 5, seed = 1)
    expect_match(b$account[2], "1,681 individuals in 72 rows")
    expect_equal(b$t, fp_boot(fitter(people), 5, seed = 1)$t, tolerance = 1e-3)
  }
  fit <- fitters[[1]](housing)
  copies <- rep(c(2, 0, 1), 24) + (1:72 %% 5 == 0)
  expected <- coef(fitters[[1]](resample_of(housing, copies)))
  expect_equal(fp_boot(fit, counts = rbind(copies))$t[1, 1:2], expected, tolerance = 1e-3)
  turned <- transform(housing, Freq = rev(Freq))
  expect_equal(fp_boot(fit, counts = rbind(turned$Freq))$t[1, 1:2], coef(fitters[[1]](turned)), tolerance = 1e-3)
  expect_match(fp_boot(fit, 5, clusters = 1:72)$account[2], "72 clusters")
  expect_match(fp_boot(lm(y ~ x, simulated, weights = visit), 5)$account, "not taken as frequencies", all = FALSE)
  rates <- suppressWarnings(glm(Claims / Holders ~ Age, poisson, MASS::Insurance, Holders))
  expect_identical(suppressWarnings(fp_boot(rates, 2))$account[2], "64 rows")
  expect_error(fp_boot(glm(Cont ~ Infl, binomial, housing, Freq * 1e4)), "limit is 10,000,000")
})

test_that("data that is gone or has changed is an error that says so", {
  d <- simulated
  fits <- list(lm(y ~ x, d), MASS::rlm(y ~ x, d), nls(y ~ a * z^b, d, list(a = 1, b = 1)), MASS::polr(grade ~ x, d))
  for (changed in list(transform(d, y = replace(y, 7, 9), x = replace(x, 7, 3)), d[-1, ], d[150:1, ])) {
    d <- changed
    for (fit in fits) expect_error(fp_boot(fit), "data, d, .* has changed since the fit")
  }
  rm(d)
  for (fit in fits) expect_error(fp_boot(fit), "data of this fit, d, is gone")
  formula <- y ~ x
  gaps <- transform(simulated, x = replace(x, 4, NA))
  wrapped <- function(cars, kind) glm(formula, kind, cars)
  for (unseen in list(lapply(list(gaps), lm, formula = formula)[[1]], wrapped(gaps, gaussian))) {
    expect_equal(fp_boot(unseen, 5, seed = 1)$t, fp_boot(lm(y ~ x, gaps), 5, seed = 1)$t)
  }
})

test_that("what cannot be resampled is refused with the reason", {
  expect_error(fp_boot(1:3), "coef\\(\\) and update\\(\\)")
  fit <- lm(y ~ x, simulated)
  expect_error(fp_boot(fit, clusters = "nowhere"), "no such column")
  expect_error(fp_boot(fit, clusters = 1:3), "each of the 150 rows")
  expect_error(fp_boot(fit, clusters = c(NA, 2:150)), "missing in 1")
  expect_error(fp_boot(fit, engine = "lme4"), "own fits")
  deaf <- function(data) list(coefficients = c(mean = mean(simulated$x)), call = match.call())
  expect_error(fp_boot(deaf(simulated)), "same estimates for any resample")
  series <- arima(lh, c(1, 0, 0))
  expect_error(fp_boot(series), "order of the data")
  expect_identical(fp_boot(series, 5, block_length = 8)$engine, "update")
  separated <- suppressWarnings(glm(x > 0 ~ x, binomial, simulated))
  expect_match(capture_warnings(fp_boot(separated, 3)), "no finite optimum", all = FALSE)
})

test_that("a class that inherits from one of ours is not taken for it", {
  ridge <- function(formula, data) {
    fit <- lm(formula, data)
    fit$coefficients <- fit$coefficients * nrow(data) / (nrow(data) + 1)
    structure(replace(fit, "call", list(match.call())), class = c("shrunk", "lm"))
  }
  expect_refits(function(d) ridge(y ~ x, d), "update")
})

test_that("another package can give its class's scores, and wrong ones are not used", {
  waits <- function(formula, data) {
    y <- model.frame(formula, data)[[1]]
    fit <- list(coefficients = c(rate = 1 / mean(y)), y = y, formula = formula, call = match.call())
    structure(fit, class = "waits")
  }
  for (shift in c(0, 0.2)) {
    method <- function(fit, ...) list(scores = function(theta) cbind(1 / theta[["rate"]] - fit$y + shift))
    registerS3method("fp_adapter", "waits", method, asNamespace("fingerprintr"))
    expect_refits(function(d) waits(time ~ 1, d), if (shift) "update" else "scores")
  }
})

test_that("a refit's errors and warnings are its status, on workers too, and it leaves the random numbers alone", {
  picky <- function(data) {
    cat(runif(1))
    if (mean(data$x) > mean(simulated$x) + 0.1) stop("too high")
    if (mean(data$x) < mean(simulated$x) - 0.1) warning("rather low")
    list(coefficients = c(mean = mean(data$x)), call = match.call())
  }
  fit <- local({
    capture.output(found <- picky(simulated))
    found
  })
  set.seed(5)
  before <- .Random.seed
  expect_output(b <- suppressWarnings(fp_boot(fit, 60, seed = 1)), NA)
  expect_identical(.Random.seed, before)
  expect_setequal(b$status, c("ok", "failed: too high", "warning: rather low"))
  expect_identical(is.na(b$t[, 1]), startsWith(b$status, "failed"))
  expect_identical(suppressWarnings(fp_boot(fit, 60, seed = 1, n_jobs = 2))[c("t", "status")], b[c("t", "status")])
})

test_that("a fit that is not compiled is simulated by its own method", {
  fit <- glm(cbind(s, 8 - s) ~ x, binomial("cauchit"), simulated)
  b <- fp_boot(fit, 200, seed = 1, scheme = "parametric")
  expect_identical(b$engine, "update")
  expect_equal(b$table$std_error, unname(sqrt(diag(vcov(fit)))), tolerance = 0.15)
  expect_error(fp_boot(fit, responses = simulate(fit, 2), engine = "update"), "makes its responses")
})

test_that("emmeans gives contrasts of the replicates, none of them predicted", {
  skip_if_not_installed("emmeans")
  skip_if_not_installed("coda")
  fits <- list(
    glm(s > 3 ~ f + x, binomial("cauchit"), simulated), lme4::lmer(y ~ f + x + (1 | g), simulated),
    nlme::lme(y ~ f + x, simulated, ~ 1 | g), ordinal::clm(grade ~ f + x, data = simulated)
  )
  for (fit in fits) {
    b <- fp_boot(fit, 300, seed = 1)
    contrasts <- emmeans::contrast(emmeans::emmeans(b, ~f), "trt.vs.ctrl")
    exact <- fp_boot(fit, 300, seed = 1, method = "refit")$t[, c("fb", "fc")]
    expect_equal(contrasts@post.beta %*% t(contrasts@linfct), exact, tolerance = 1e-5, ignore_attr = TRUE)
    expect_equal(summary(contrasts, frequentist = TRUE)$SE, unname(apply(exact, 2, sd)), tolerance = 1e-4)
  }
  percentiles <- pairs(emmeans::emmeans(fp_boot(fit, 20, seed = 1, type = "percentile"), ~f))
  expect_named(summary(percentiles), c("contrast", "estimate", "lower.HPD", "upper.HPD"))
  orphan <- replace(b, "id", "gone")
  expect_error(emmeans::emmeans(orphan, ~f), "no longer has its fit")
  expect_equal(summary(emmeans::emmeans(orphan, ~f, fit = fit)), summary(emmeans::emmeans(b, ~f)))
})

test_that("a fit by do.call() is not said to keep no call", {
  fit <- do.call(lm, list(dist ~ speed, cars))
  refusal_of <- function(fit) {
    adapter <- adapter_of(fit)
    recovered <- list(origin = origin_of(fit, adapter, globalenv()))
    tryCatch(refuse_unreproduced(fit, adapter, recovered, coef(fit), "an error"), fp_refusal = conditionMessage)
  }
  expect_false(grepl("keeps no call", refusal_of(fit)))
  fit$call <- NULL
  expect_match(refusal_of(fit), "keeps no call")
})
