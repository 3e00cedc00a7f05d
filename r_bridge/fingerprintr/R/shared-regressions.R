# Models of independent rows, as compiled models or by their scores.

# An lm or a glm, as a mixed model with no random terms.
describe_glm <- function(fit, x = stats::model.matrix(fit)) {
  frame <- stats::model.frame(fit)
  family <- stats::family(fit)
  y <- stats::model.response(frame)
  response <- list(y = y, weights = prior_weights(frame))
  if (family$family == "gaussian" && family$link == "identity") {
    family <- NULL
  } else {
    given <- c(response, list(nobs = nrow(frame), etastart = 0, family = family))
    state <- list2env(given, parent = asNamespace("stats"))
    suppressWarnings(eval(family$initialize, state)) # It makes shares of a factor, or of successes and failures.
    response <- mget(c("y", "weights", "n"), state, ifnotfound = list(NULL))
  }
  c(describe_parts(stats::formula(fit), frame, x, list(), response, family), estimated_size = inherits(fit, "negbin"))
}

prior_weights <- function(frame) {
  if (is.null(stats::model.weights(frame))) rep(1, nrow(frame)) else stats::model.weights(frame)
}

offset_of <- function(frame) {
  if (is.null(stats::model.offset(frame))) numeric(nrow(frame)) else stats::model.offset(frame)
}

used_columns <- function(fit, x = stats::model.matrix(fit), beta = stats::coef(fit)) {
  x[, names(beta)[!is.na(beta)], drop = FALSE]
}

# A quasi-likelihood has the optimum of the likelihood, and so has a gamma at any dispersion.
compiled_regression <- function(fit) {
  found <- describe_glm(fit, used_columns(fit))
  if (is.null(found$family)) {
    return(found)
  }
  quasi <- found$family$name %in% c("quasibinomial", "quasipoisson")
  if (quasi) found$family$name <- sub("quasi", "", found$family$name)
  c(found, list(package = "glmmTMB", case_only = quasi))
}

glm_equations <- function(fit) {
  x <- used_columns(fit)
  parts <- describe_glm(fit, x)
  family <- stats::family(fit)
  spread <- if (describe_family(family)$has_sigma) stats::deviance(fit) / max(stats::df.residual(fit), 1) else 1
  weights <- parts$weights / spread
  list(scores = function(beta) {
    eta <- parts$offset + c(x %*% beta)
    mu <- family$linkinv(eta)
    if (!family$validmu(mu) || !family$valideta(eta)) stop("The mean is out of its range.")
    weights * (parts$y - mu) * family$mu.eta(eta) / family$variance(mu) * x
  })
}

# Scores from each row's log-likelihood as a function of some linear predictors, in which it is differenced.
# `designs` has a matrix for each predictor, all with a column for every parameter.
predictor_scores <- function(designs, offsets, weights, loglik, units = rep(1, length(designs))) {
  steps <- 1e-4 * units
  function(theta) {
    etas <- Map(function(x, offset) c(x %*% theta) + offset, designs, offsets)
    moved <- function(j, step) do.call(loglik, replace(etas, j, list(etas[[j]] + step)))
    total <- 0
    for (j in seq_along(designs)) {
      total <- total + weights * (moved(j, steps[j]) - moved(j, -steps[j])) / (2 * steps[j]) * designs[[j]]
    }
    total
  }
}

# Matrices with their own parameters, each widened to a column for every parameter.
side_designs <- function(...) {
  blocks <- list(...)
  lapply(seq_along(blocks), function(j) do.call(cbind, Map(`*`, blocks, seq_along(blocks) == j)))
}

nls_equations <- function(fit) {
  bounds <- unlist(as.list(fit$call)[c("lower", "upper")])
  if (inherits(fit$m, "nlsModel.plinear") || any(is.finite(bounds))) {
    stop("it has bounds or linear parameters")
  }
  model <- unshared(fit$m)
  variance <- stats::sigma(fit)^2
  list(scores = function(theta) {
    model$setPars(theta)
    c(model$resid()) / variance * as.matrix(model$gradient())
  })
}

nls_noise <- function(fit) {
  weights <- if (is.null(fit$weights)) 1 else fit$weights
  list(mean = fit$m$fitted(), spread = stats::sigma(fit) / sqrt(weights))
}

compiled_polr <- function(fit) {
  frame <- stats::model.frame(fit)
  x <- cbind("(Intercept)" = 1, used_columns(fit))
  response <- list(y = as.integer(stats::model.response(frame)) - 1, weights = prior_weights(frame))
  parts <- describe_parts(stats::formula(fit), frame, x, list(), response, NULL)
  parts$family <- list(name = "cumulative", link = sub("logistic", "logit", fit$method))
  c(parts, list(levels = fit$lev))
}

polr_equations <- function(fit) {
  parts <- compiled_polr(fit)
  below <- switch(fit$method,
    logistic = stats::plogis, probit = stats::pnorm, cauchit = stats::pcauchy,
    loglog = function(q) exp(-exp(-q)), cloglog = function(q) -expm1(-exp(q))
  )
  cut <- function(at) cbind(-parts$x[, -1, drop = FALSE], outer(at, seq_along(fit$zeta), "=="))
  ends <- list(ifelse(parts$y == length(fit$zeta), Inf, 0), ifelse(parts$y == 0, -Inf, 0))
  list(scores = predictor_scores(
    list(cut(parts$y + 1), cut(parts$y)), lapply(ends, `-`, parts$offset), parts$weights,
    function(upper, lower) log(below(pmin(upper, 100)) - below(pmax(lower, -100))) # polr's own ends.
  ))
}

zeroinfl_parts <- function(fit) {
  frame <- stats::model.frame(fit)
  offsets <- lapply(fit$offset[c("count", "zero")], function(own) if (is.null(own)) numeric(nrow(frame)) else own)
  response <- list(y = stats::model.response(frame), weights = prior_weights(frame))
  parts <- describe_parts(stats::formula(fit), frame, stats::model.matrix(fit, "count"), list(), response, NULL)
  c(replace(parts, "offset", offsets[1]), list(z = stats::model.matrix(fit, "zero"), zero_offset = offsets[[2]]))
}

compiled_zeroinfl <- function(fit) {
  parts <- zeroinfl_parts(fit)
  if (fit$link != "logit" || fit$dist == "geometric" || any(parts$zero_offset != 0)) stop("it is none of ours")
  parts$family <- list(name = if (fit$dist == "negbin") "nbinom2" else "poisson", link = "log")
  others <- list(log_dispersion = cbind("(Intercept)" = rep(1, length(parts$y))), zi = parts$z)
  others <- lapply(others[c(fit$dist == "negbin", TRUE)], function(x) list(x = x, names = colnames(x)))
  ours <- c(parts$names, paste0("zi_", colnames(parts$z)), "dispersion")
  renamed <- as.list(stats::setNames(c(names(stats::coef(fit)), "theta"), ours))
  c(parts, list(package = "glmmTMB", others = others, renamed = renamed))
}

zeroinfl_equations <- function(fit) {
  parts <- zeroinfl_parts(fit)
  sized <- fit$dist == "negbin"
  loglik <- function(count, zero, log_size = if (fit$dist == "poisson") Inf else 0) {
    extra <- fit$linkinv(zero)
    log(extra * (parts$y == 0) + (1 - extra) * stats::dnbinom(parts$y, exp(log_size), mu = exp(count)))
  }
  offsets <- list(parts$offset, parts$zero_offset, 0)
  designs <- side_designs(parts$x, parts$z, matrix(1, length(parts$y), sized))[seq_len(2 + sized)]
  list(
    at = c(stats::coef(fit), if (sized) log(fit$theta)),
    scores = predictor_scores(designs, offsets[seq_along(designs)], parts$weights, loglik),
    report = if (sized) function(theta) replace(theta, length(theta), exp(theta[length(theta)]))
  )
}
