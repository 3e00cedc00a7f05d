# Models of an ordered response: MASS's polr(), and ordinal's clm() and clmm().
#
# Each is a cumulative link model. The chance that a row is at or below the j-th level is F(threshold_j - eta), where
# eta is the linear predictor and F is the inverse link. The thresholds take the place of an intercept. polr calls them
# `zeta`. ordinal calls them `alpha`, and the coefficients `beta`; its own `zeta` are the effects on the scale.
#
# Python's compiled model is given the *parts* of shared-parts.R. Its matrix has an intercept all the same, its response
# counts the levels from 0, and the further field `levels` has their names. A clmm's *criterion* is the approximate
# log-likelihood that it maximised, and its *deviance* is -2 times that.

# The matrix of the parts has its intercept in this column.
intercept_column <- 1

# polr takes the thresholds below the first level and above the last to be this far from eta, not infinitely far.
polr_outer_threshold <- 100

# A clmm's proof moves a threshold by half of the least gap between two thresholds, so that they keep their order. A gap
# counts as at most this, so that the points stay near the estimate.
clmm_threshold_gap <- 0.1
# A clmm's proof moves a coefficient or an entry of theta so that the linear predictor changes by about this much.
clmm_predictor_step <- 0.05
# The criterion that a clmm's call gives is its own if it is within this of its deviance at the estimate.
clmm_deviance_tolerance <- 1e-3

# Returns the parts of a cumulative link model with no random terms. `x` is its matrix without an intercept, `y` is its
# response as a factor, and `link` is the name of its link.
cumulative_parts <- function(fit, frame, x, y, link) {
  x <- cbind("(Intercept)" = 1, x)
  response <- list(y = as.integer(y) - 1, weights = prior_weights(frame))
  parts <- describe_parts(stats::formula(fit), frame, x, response)
  parts$family <- list(name = "cumulative", link = link)
  parts$levels <- levels(y)
  parts
}

# Returns the parts of a polr fit.
compiled_polr <- function(fit) {
  frame <- stats::model.frame(fit)
  link <- if (fit$method == "logistic") "logit" else fit$method
  cumulative_parts(fit, frame, used_columns(fit), stats::model.response(frame), link)
}

# Returns the scores of a polr fit, as described_equations() takes them. Its parameters are the coefficients and then
# the thresholds.
#
# A row's likelihood is F(upper) - F(lower), where `upper` and `lower` are the thresholds on either side of its level,
# less eta. Each of the two is a linear function of the parameters.
polr_equations <- function(fit) {
  parts <- compiled_polr(fit)
  inverse_link <- switch(fit$method,
    logistic = stats::plogis,
    probit = stats::pnorm,
    cauchit = stats::pcauchy,
    loglog = function(q) exp(-exp(-q)),
    cloglog = function(q) -expm1(-exp(q))
  )
  n_thresholds <- length(fit$zeta)
  x <- parts$x[, -intercept_column, drop = FALSE]
  # Returns the matrix that turns the parameters into one threshold for each row, less eta without its offset.
  design_for <- function(threshold_numbers) {
    has_threshold <- outer(threshold_numbers, seq_len(n_thresholds), "==")
    cbind(-x, ifelse(has_threshold, 1, 0))
  }
  # The levels are counted from 0 and the thresholds from 1, so level j lies between the thresholds j and j + 1.
  designs <- list(upper = design_for(parts$y + 1), lower = design_for(parts$y))
  # The top level has no threshold above it, and the bottom level none below.
  offsets <- list(
    upper = ifelse(parts$y == n_thresholds, Inf, 0) - parts$offset,
    lower = ifelse(parts$y == 0, -Inf, 0) - parts$offset
  )
  loglik <- function(upper, lower) {
    chance_below_upper <- inverse_link(pmin(upper, polr_outer_threshold))
    chance_below_lower <- inverse_link(pmax(lower, -polr_outer_threshold))
    log(chance_below_upper - chance_below_lower)
  }
  list(scores = predictor_scores(designs, offsets, parts$weights, loglik))
}

# Returns the parts of a clm fit, or those of a clmm fit without its random terms. It refuses a fit that no compiled
# model could match. Both fitters leave out the rows with no weight, so those count as dropped.
describe_ordered <- function(fit) {
  # Nominal effects would add to the thresholds.
  has_plain_thresholds <- fit$threshold == "flexible" && length(fit$alpha) == length(fit$y.levels) - 1
  has_scale_effects <- length(fit$zeta) > 0
  if (is.null(fit$model) || !has_plain_thresholds || has_scale_effects) {
    refuse_fit(
      "A fit from ordinal is compiled only with flexible thresholds, no nominal or scale effects, and model = TRUE. ",
      "If your model allows, fit it that way."
    )
  }
  has_weight <- prior_weights(fit$model) > 0
  estimated_names <- names(stats::na.omit(fit$beta))
  whole_x <- stats::model.matrix(fit$terms, fit$model, fit$contrasts)
  x <- whole_x[has_weight, estimated_names, drop = FALSE]
  frame <- frame_with_weight(fit)
  y <- factor(frame[[response_column_of_frame]])
  parts <- cumulative_parts(fit, frame, x, y, fit$link)

  incomplete_rows <- attr(fit$model, "na.action")
  all_rows <- seq_len(nrow(fit$model) + length(incomplete_rows))
  complete_rows <- setdiff(all_rows, incomplete_rows)
  parts$dropped <- setdiff(all_rows, complete_rows[has_weight])
  parts
}

# Returns the model frame of a clm or clmm fit, with only the rows that have some weight and the levels that those have.
frame_with_weight <- function(fit) {
  has_weight <- prior_weights(fit$model) > 0
  droplevels(fit$model[has_weight, , drop = FALSE])
}

# Returns the parts of a clmm fit. The further fields are `package`, `reml`, the number of quadrature points `n_agq`,
# which is 1 unless the quadrature is adaptive, and the `proof` that clmm_proof() makes.
describe_clmm <- function(fit) {
  require_package("ordinal")
  parts <- describe_ordered(fit)
  parts$terms <- clmm_terms(fit)
  is_adaptive <- fit$nAGQ > 1
  n_agq <- if (is_adaptive) as.double(fit$nAGQ) else 1
  c(parts, list(package = "ordinal", reml = FALSE, n_agq = n_agq, proof = clmm_proof(fit, parts)))
}

# Returns a list of a clmm fit's random terms, each as described_term() makes it.
#
# The fit has each term's Cholesky factor in `ST`, whose columns are named after the effects. It has the grouping
# factors in `gfList`, whose attribute "assign" tells which of them each term has.
clmm_terms <- function(fit) {
  frame <- frame_with_weight(fit)
  find_bars <- formula_function("findbars")
  # A bar is a random term such as 1 + x | g, whose left side is the effects.
  matrix_of_bar <- function(bar) {
    effects <- stats::as.formula(call("~", left_side(bar)))
    stats::model.matrix(effects, frame)
  }
  matrices <- lapply(find_bars(stats::formula(fit)), matrix_of_bar)
  factor_numbers <- attr(fit$gfList, "assign")
  lapply(seq_along(fit$ST), function(i) {
    effect_names <- colnames(fit$ST[[i]])
    # The fit's terms need not be in the formula's order, so the matrix is found by the names of its columns.
    z <- Find(function(candidate) identical(colnames(candidate), effect_names), matrices)
    number <- factor_numbers[i]
    described_term(names(fit$gfList)[number], fit$gfList[[number]], z, effect_names)
  })
}

# Returns a clmm fit's thresholds, coefficients, variances and covariances, as compiled models name them.
clmm_coefficients <- function(fit) {
  estimates <- stats::coef(fit)
  covariances <- ordinal::VarCorr(fit)
  for (i in seq_along(covariances)) {
    estimates <- c(estimates, covariance_estimates(covariances[[i]], names(covariances)[i]))
  }
  estimates
}

# Returns what Python needs to prove that a clmm fit has the same model as its own: the fit's criterion at its estimate,
# and at points that each move one parameter. shared-proof.R gives the fields.
#
# clmm's parameters are the thresholds, the coefficients, and then *theta*: the lower triangle of each term's Cholesky
# factor. Python takes theta, the coefficients, and then the thresholds.
clmm_proof <- function(fit, parts) {
  thetas <- lapply(fit$ST, function(root) root[lower.tri(root, diag = TRUE)])
  theta <- unlist(thetas)
  estimate <- unname(c(fit$coefficients, theta))
  points <- cbind(estimate, estimate + diag(clmm_steps(fit, parts)))
  term_of_theta <- rep(seq_along(thetas), lengths(thetas))
  deviances <- deviances_at(clmm_deviance_function(fit, term_of_theta), points)
  # The fit's call gives its criterion, unless the data has changed or gone. Then only the estimate's value is known.
  fitted_deviance <- -2 * fit$logLik
  discrepancy <- abs(deviances[estimate_point] - fitted_deviance)
  if (is.na(discrepancy) || discrepancy >= clmm_deviance_tolerance) {
    deviances <- rep(NaN, ncol(points))
    deviances[estimate_point] <- fitted_deviance
  }

  cause <- ""
  if (fit$link == "cloglog" && length(theta) == 1 && !isTRUE(fit$control$useMatrix)) {
    cause <- "With one random intercept, clmm may fit loglog for cloglog. Use control = clmm.control(useMatrix = TRUE)"
  }
  threshold_rows <- seq_along(fit$alpha)
  coefficient_rows <- setdiff(seq_along(fit$coefficients), threshold_rows)
  theta_rows <- length(fit$coefficients) + seq_along(theta)
  list(
    points = points[c(theta_rows, coefficient_rows, threshold_rows), ],
    deviances = deviances,
    plain = fit$nAGQ >= 0, # A negative number asks for quadrature that is not adaptive.
    cause = cause
  )
}

# Returns the step by which the proof moves each of clmm's parameters. `parts` is the fit's description.
clmm_steps <- function(fit, parts) {
  gap <- min(diff(fit$alpha), clmm_threshold_gap)
  threshold_steps <- rep(gap / 2, length(fit$alpha))
  column_sizes <- apply(abs(parts$x), 2, max)
  predictor_sizes <- column_sizes[-intercept_column]
  # An entry of theta belongs to the effect of its row in the Cholesky factor.
  sizes_in_term <- function(term) {
    sizes <- sqrt(colMeans(term$z^2))
    sizes[triangle_rows(ncol(term$z))]
  }
  effect_sizes <- unlist(lapply(parts$terms, sizes_in_term))
  c(threshold_steps, clmm_predictor_step / c(predictor_sizes, effect_sizes))
}

# Returns a function from clmm's parameters to a fit's deviance. That always gives NaN if the fit's call no longer runs.
# `term_of_theta` has the number of the term to which each entry of theta belongs.
#
# With doFit = FALSE, clmm() returns the environment on which its internal functions work, and those are called here.
# Each gives the criterion with its sign changed.
clmm_deviance_function <- function(fit, term_of_theta) {
  call <- fit$call
  called_function(call) <- quote(ordinal::clmm)
  call$doFit <- FALSE
  home <- environment(stats::formula(fit))
  clmm_env <- attempt(eval(call, home))
  if (is.null(clmm_env)) {
    return(function(point) NaN)
  }
  has_single_intercept <- !is.null(clmm_env$grFac) # Only such a model keeps its one grouping factor here.
  fixed_positions <- seq_along(fit$coefficients)
  function(point) {
    fixed <- point[fixed_positions]
    theta <- point[-fixed_positions]
    if (has_single_intercept) {
      # For one random intercept, clmm has other functions, which take the logarithm of its standard deviation.
      negative_criterion <- ordinal_internal(single_intercept_criterion(fit$nAGQ))
      return(2 * negative_criterion(clmm_env, c(fixed, log(theta))))
    }
    roots <- fit$ST
    for (i in seq_along(roots)) {
      in_triangle <- lower.tri(roots[[i]], diag = TRUE)
      roots[[i]][in_triangle] <- theta[term_of_theta == i]
    }
    roots_as_parameters <- ordinal_internal("ST2par")
    negative_criterion <- ordinal_internal("getNLA")
    2 * negative_criterion(clmm_env, c(fixed, roots_as_parameters(roots)))
  }
}

# Returns the name of ordinal's internal function for the negative log-likelihood of a model with one random intercept:
# by adaptive quadrature, by fixed nodes or by Laplace's approximation, according to clmm's `nAGQ`.
single_intercept_criterion <- function(n_agq) {
  if (n_agq > 1) {
    "getNAGQ.ssr"
  } else if (n_agq < 0) {
    "getNGHQ.ssr"
  } else {
    "getNLA.ssr"
  }
}

# Returns a function that the package ordinal does not export.
ordinal_internal <- function(name) {
  get(name, asNamespace("ordinal"))
}
