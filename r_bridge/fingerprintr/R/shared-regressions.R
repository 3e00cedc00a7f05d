# Regressions of independent rows: lm(), glm() and its kin, nls(), and pscl's zeroinfl().
#
# Python may refit these without their own calls, in two ways (shared-quicker-ways.R).
#   - A compiled_*() function describes a fit as one of Python's models, by the *parts* of shared-parts.R.
#   - An *_equations() function returns a list with its `scores`: a function from the parameters to the gradient of each
#     row's weighted log-likelihood, as a matrix of rows by parameters.
# Either raises an error if it does not suit the fit. The message is a clause that tells the user why.

# Returns the parts of an lm or a glm whose matrix of predictors is `x`. The further field `estimated_size` tells
# whether it estimated a negative binomial's size.
describe_glm <- function(fit, x = stats::model.matrix(fit)) {
  frame <- stats::model.frame(fit)
  family <- stats::family(fit)
  response <- list(y = stats::model.response(frame), weights = prior_weights(frame))
  if (family$family == "gaussian" && family$link == "identity") {
    family <- NULL
  } else {
    response <- initialised_response(response, family)
  }
  parts <- describe_parts(stats::formula(fit), frame, x, response, family)
  parts$estimated_size <- inherits(fit, "negbin")
  parts
}

# Returns a `response`, which has `y` and `weights`, as glm.fit() would use it. A binomial one becomes shares, whether
# it was a factor or successes and failures, and gains the numbers of trials `n`.
#
# A family's `initialize` is an expression that glm.fit() evaluates among its own variables, and that changes them. Here
# it is evaluated in an environment that has those variables.
initialised_response <- function(response, family) {
  # Some families refuse a response unless there is a start, so `etastart` is given. Its value is not used.
  variables <- list(y = response$y, weights = response$weights, nobs = NROW(response$y), etastart = 0, family = family)
  env <- list2env(variables, parent = asNamespace("stats"))
  suppressWarnings(eval(family$initialize, env))
  list(y = env$y, weights = env$weights, n = env$n)
}

# Tells whether a glm is binomial with a response of shares, and not of 0 and 1 or of successes and failures.
has_binomial_shares <- function(fit) {
  if (fit$family$family != "binomial") {
    return(FALSE)
  }
  y <- attempt(stats::model.response(stats::model.frame(fit)))
  is.numeric(y) && !is.matrix(y) && !all(y %in% 0:1)
}

# Returns the parts of an lm or a glm for a compiled model. Those of a glm have two further fields:
#   may_have_dispersion  TRUE, so that Python looks among its families with a dispersion too. They include the gamma,
#                        whose coefficients have the same optimum at any dispersion
#   case_only            whether the family is a quasi-likelihood, from which no new responses can be simulated. It is
#                        described as the binomial or the Poisson, which has the same optimum
compiled_regression <- function(fit) {
  parts <- describe_glm(fit, used_columns(fit))
  if (is.null(parts$family)) {
    return(parts)
  }
  is_quasi <- parts$family$name %in% c("quasibinomial", "quasipoisson")
  if (is_quasi) {
    parts$family$name <- sub("quasi", "", parts$family$name)
  }
  c(parts, list(may_have_dispersion = TRUE, case_only = is_quasi))
}

# Returns the scores of an lm or a glm in its coefficients. Any dispersion is held at its estimate from the deviance.
#
# A row with the predictors x, the linear predictor eta and the mean mu has the score
# weight * (y - mu) * (d mu / d eta) / (dispersion * variance(mu)) * x.
glm_equations <- function(fit) {
  x <- used_columns(fit)
  parts <- describe_glm(fit, x)
  family <- stats::family(fit)
  dispersion <- 1
  if (has_dispersion(family)) {
    degrees_of_freedom <- max(stats::df.residual(fit), 1) # A saturated fit has none, and 0 cannot be divided by.
    dispersion <- stats::deviance(fit) / degrees_of_freedom
  }
  weights <- parts$weights / dispersion
  scores <- function(beta) {
    eta <- parts$offset + as.vector(x %*% beta)
    mu <- family$linkinv(eta)
    if (!family$validmu(mu) || !family$valideta(eta)) {
      stop("The mean is out of its range.")
    }
    eta_scores <- weights * (parts$y - mu) * family$mu.eta(eta) / family$variance(mu)
    eta_scores * x
  }
  list(scores = scores)
}

# Returns the scores of an nls fit, with its variance held at the estimate. A row's score is its residual times the
# gradient of its mean, over the variance. nls gives both already multiplied by the square root of the row's weight.
nls_equations <- function(fit) {
  bounds <- unlist(as.list(fit$call)[c("lower", "upper")])
  if (inherits(fit$m, "nlsModel.plinear") || any(is.finite(bounds))) {
    stop("it has bounds or linear parameters")
  }
  # fit$m is a list of functions that share the current parameters in an environment. A copy leaves the fit's alone.
  model <- unshared(fit$m)
  variance <- stats::sigma(fit)^2
  scores <- function(parameters) {
    model$setPars(parameters)
    as.vector(model$resid()) / variance * as.matrix(model$gradient())
  }
  list(scores = scores)
}

# Returns the fitted `mean` of each row of an nls fit, and the `spread` of its noise: one standard deviation for all the
# rows, or one for each if the fit has weights.
nls_noise <- function(fit) {
  spread <- stats::sigma(fit)
  if (!is.null(fit$weights)) {
    spread <- spread / sqrt(fit$weights)
  }
  list(mean = fit$m$fitted(), spread = spread)
}

# Returns the parts of a zeroinfl fit's model for the counts, with no family yet. The further fields `zero_x` and
# `zero_offset` are the matrix and the offset of its model for the extra zeros.
zeroinfl_parts <- function(fit) {
  frame <- stats::model.frame(fit)
  offset_for <- function(model_name) {
    offset <- fit$offset[[model_name]]
    if (is.null(offset)) numeric(nrow(frame)) else offset
  }
  response <- list(y = stats::model.response(frame), weights = prior_weights(frame))
  parts <- describe_parts(stats::formula(fit), frame, stats::model.matrix(fit, "count"), response)
  parts$offset <- offset_for("count")
  parts$zero_x <- stats::model.matrix(fit, "zero")
  parts$zero_offset <- offset_for("zero")
  parts
}

# Returns the parts of a zeroinfl fit for a compiled model. The further fields are:
#   may_have_dispersion  TRUE, so that Python looks among its families with a dispersion too
#   others               the predictors beyond the mean: `zi` for the extra zeros, and any `log_dispersion`
#   renamed              the fit's name for each parameter, under the name that Python gives it
compiled_zeroinfl <- function(fit) {
  parts <- zeroinfl_parts(fit)
  if (fit$link != "logit" || fit$dist == "geometric" || any(parts$zero_offset != 0)) {
    stop("it is none of ours")
  }
  others <- list()
  family_name <- "poisson"
  if (fit$dist == "negbin") {
    family_name <- "nbinom2"
    intercept <- cbind("(Intercept)" = rep(1, length(parts$y)))
    others$log_dispersion <- described_predictor(intercept)
  }
  others$zi <- described_predictor(parts$zero_x)
  parts$family <- list(name = family_name, link = "log")
  zero_names <- paste0("zi_", colnames(parts$zero_x))
  pythons_names <- c(parts$names, zero_names, "dispersion")
  fits_names <- c(names(stats::coef(fit)), "theta")
  renamed <- as.list(stats::setNames(fits_names, pythons_names))
  c(parts, list(may_have_dispersion = TRUE, others = others, renamed = renamed))
}

# Returns the `scores` of a zeroinfl fit. Its parameters are the coefficients, and then for a negative binomial the
# logarithm of its size. `at` has their estimates, and `report` turns that logarithm back into the size.
zeroinfl_equations <- function(fit) {
  parts <- zeroinfl_parts(fit)
  matrices <- list(count = parts$x, zero = parts$zero_x)
  offsets <- list(count = parts$offset, zero = parts$zero_offset)
  at <- stats::coef(fit)
  report <- NULL
  if (fit$dist == "negbin") {
    matrices$log_size <- matrix(1, length(parts$y), 1)
    offsets$log_size <- 0
    at <- c(at, log(fit$theta)) # pscl calls the size theta.
    size_position <- length(at)
    report <- function(parameters) {
      parameters[size_position] <- exp(parameters[size_position])
      parameters
    }
  }

  # A Poisson is a negative binomial of infinite size, and a geometric is one of size 1.
  fixed_log_size <- if (fit$dist == "poisson") Inf else 0
  zeros <- which(parts$y == 0)
  loglik <- function(count, zero, log_size = fixed_log_size) {
    extra_zero_chance <- fit$linkinv(zero)
    likelihood <- (1 - extra_zero_chance) * stats::dnbinom(parts$y, exp(log_size), mu = exp(count))
    likelihood[zeros] <- likelihood[zeros] + extra_zero_chance[zeros]
    log(likelihood)
  }
  scores <- predictor_scores(widened_designs(matrices), offsets, parts$weights, loglik)
  list(at = at, scores = scores, report = report)
}
