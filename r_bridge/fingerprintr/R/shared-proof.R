# What Python needs to prove that an lme4 fit has the same model as its own compiled one.
#
# A *proof* is the fit's own criterion at its estimate and at some points nearby. Python computes its own at the same
# points, and the two may differ only by a constant. glmmTMB's and clmm's fits have proofs of the same form, a list of:
#   points     a matrix with a column for each point, of which the first is the estimate. Its rows are theta, then beta,
#              and then any further parameters
#   deviances  -2 times the fit's criterion at each point, or NaN where that cannot be computed
#   plain      whether the package's plain optimiser made the estimate. If so, one that is off the optimum has merely
#              stopped short
#   cause      a known way in which this fit may be another model, for the message if the proof fails; or ""
#   is_peaked  optionally, a function that tells whether the fit's criterion has an optimum. Python asks if its own has
#              none
#
# In lme4's terms, *beta* is the fixed effects, and *theta* has the lower triangle of the Cholesky factor of each random
# term's covariance, column by column. The *modes* are the random effects at their conditional optimum. `components` is
# what lme4::getME() gives: theta, beta, the fixed effects' matrix X, the transpose Zt of the random effects' matrix,
# the names `cnms` of each term's effects, and the grouping factors `flist`. nAGQ is the number of quadrature points.

# The estimate is at this position among a proof's points.
estimate_point <- 1

# A point moves an entry of theta by this share of its own size, plus this share of the standard error with which the
# rows of one level would estimate its effect.
theta_step_share <- 0.05
# A point moves a fixed effect by this many of the standard errors that it would have if the others were known.
beta_step_errors <- 0.5
# The point that moves a negative binomial's size gives it this share of its estimate.
moved_size_share <- 0.9
# The modes are found to this tolerance. At lme4's own, a generalised model's deviance is too rough to compare.
proof_mode_tolerance <- 1e-12

# The fits of these classes minimise lme4's own deviance. Other packages' classes inherit that function, whatever they
# optimised.
lme4_deviance_classes <- c("lmerMod", "glmerMod", "lmerModLmerTest")

# Returns the proof of an lme4 fit. Each point moves one parameter. `x` is the matrix of the fixed effects with the
# user's own columns, to which the points' beta belongs.
lme4_proof <- function(fit, components, x) {
  estimate <- unname(components$theta)
  steps <- theta_steps(fit, components)
  if (searches_beta(fit)) {
    estimate <- c(estimate, unname(components$beta))
    # RX is the Cholesky factor of beta's information.
    beta_information <- colSums(lme4::getME(fit, "RX")^2)
    steps <- c(steps, beta_step_errors / sqrt(beta_information))
  }
  lme4_points <- cbind(estimate, estimate + diag(steps, length(steps)))

  has_lme4_deviance <- class(fit)[1] %in% lme4_deviance_classes
  if (has_lme4_deviance) {
    deviances <- lme4_deviances(fit, lme4_points)
  } else {
    deviances <- deviances_by_call(fit, lme4_points)
  }
  proof <- list(
    points = points_for_python(fit, lme4_points, components, x),
    deviances = deviances,
    plain = is_by_plain_optimiser(fit),
    cause = ""
  )
  if (estimates_size(fit) && searches_beta(fit)) {
    proof <- with_size_point(proof, fit, estimate)
  }
  if (!has_lme4_deviance) {
    proof$cause <- paste("Its class", class(fit)[1], "may add a prior or a penalty. Use lme4's own fit")
    # A prior or a penalty may give the fit an optimum where Python's model has none, so it is taken to have one.
    proof$is_peaked <- function() TRUE
  }
  proof
}

# Tells whether a fit's deviance function takes beta after theta. Otherwise it takes only theta, and finds beta itself.
searches_beta <- function(fit) {
  lme4::isGLMM(fit) && fit@devcomp$dims[["nAGQ"]] > 0
}

# Tells whether an optimiser made a fit's estimate, and it was not put together by mkMerMod() or left at its start.
is_by_plain_optimiser <- function(fit) {
  fitter_name <- head_of(stats::getCall(fit))
  fitter_name != "mkMerMod" && !is.null(fit@optinfo$optimizer) && !identical(fit@optinfo$feval, 0L)
}

# Returns the step by which each entry of theta is moved.
theta_steps <- function(fit, components) {
  n_effects <- lengths(components$cnms)
  groupings <- components$flist[attr(components$flist, "assign")]
  n_levels <- vapply(groupings, nlevels, integer(1))
  # The effects of all the terms are numbered together. The rows of Zt go by term, then by level and then by effect. An
  # entry of theta has the effect of its row in the Cholesky factor.
  zt_effects <- integer()
  theta_effects <- integer()
  n_earlier <- 0L
  for (i in seq_along(n_effects)) {
    zt_effects <- c(zt_effects, n_earlier + rep(seq_len(n_effects[i]), n_levels[i]))
    theta_effects <- c(theta_effects, n_earlier + triangle_rows(n_effects[i]))
    n_earlier <- n_earlier + n_effects[i]
  }
  # A row of Zt has the weighted sum of its squares as its information. An effect has the mean over its levels.
  row_information <- as.vector(components$Zt^2 %*% fit@resp$sqrtXwt^2)
  total_information <- drop(rowsum(row_information, zt_effects))
  information <- total_information / rep(n_levels, n_effects)
  standard_errors <- 1 / sqrt(information[theta_effects])
  theta_step_share * (abs(unname(components$theta)) + standard_errors)
}

# Returns the row of each entry in the lower triangle of a q by q matrix, column by column and with the diagonal.
triangle_rows <- function(q) {
  square <- diag(q)
  row(square)[lower.tri(square, diag = TRUE)]
}

# Converts points as lme4's deviance function takes them to points as Python takes them. Those always have beta, and it
# is for the user's columns `x`, which lme4 may have scaled.
points_for_python <- function(fit, lme4_points, components, x) {
  theta_rows <- seq_along(components$theta)
  if (searches_beta(fit)) {
    betas <- lme4_points[-theta_rows, , drop = FALSE]
  } else {
    betas <- matrix(components$beta, nrow = length(components$beta), ncol = ncol(lme4_points))
  }
  if (any(x != components$X)) {
    betas <- qr.coef(qr(x), components$X %*% betas)
  }
  rbind(lme4_points[theta_rows, , drop = FALSE], betas)
}

# Returns the `proof` of a negative binomial fit with the logarithm of its size as a last parameter, and a last point
# that moves that. `estimate` has theta and beta as lme4's deviance function takes them.
with_size_point <- function(proof, fit, estimate) {
  size <- size_of(stats::family(fit))
  moved_size <- moved_size_share * size
  moved_family <- MASS::negative.binomial(moved_size, stats::family(fit)$link)
  sizes <- c(rep(size, ncol(proof$points)), moved_size)
  points <- cbind(proof$points, proof$points[, estimate_point])
  proof$points <- rbind(points, log(sizes))
  proof$deviances <- c(proof$deviances, glmer_deviances(fit, matrix(estimate), moved_family))
  if (fit@devcomp$dims[["nAGQ"]] > 1) {
    # With quadrature, lme4's deviance leaves out the saturated model's, which depends on the size.
    y <- fit@resp$y
    saturated_deviance <- function(size) {
      logliks <- stats::dnbinom(y, size, mu = y, log = TRUE)
      -2 * sum(fit@resp$weights * logliks)
    }
    proof$deviances <- proof$deviances + vapply(sizes, saturated_deviance, numeric(1))
  }
  proof
}

# Returns the value of the function `deviance` at each column of `points`. It is NaN where the function fails.
deviances_at <- function(deviance, points) {
  deviance_or_nan <- function(i) {
    tryCatch(suppressWarnings(deviance(points[, i])), error = function(condition) NaN)
  }
  vapply(seq_len(ncol(points)), deviance_or_nan, numeric(1))
}

# Returns the deviance at each of the `points` for a fit of another package's class. Only its own call, when it is asked
# for the deviance function alone, gives what it optimised. They are all NaN if the call does not give that.
deviances_by_call <- function(fit, points) {
  call <- stats::getCall(fit)
  call$devFunOnly <- TRUE
  home <- environment(stats::formula(fit))
  deviance <- attempt(suppressMessages(eval(call, home)))
  if (!is.function(deviance)) {
    return(rep(NaN, ncol(points)))
  }
  # A generalised model's function writes into its offset, which may be the user's own column. So that is put back.
  deviance_env <- environment(deviance)
  if (!is.null(deviance_env$baseOffset)) {
    on.exit(deviance_env$resp$setOffset(deviance_env$baseOffset))
  }
  deviances_at(deviance, points)
}

# Returns lme4's own deviance for a fit at each of the `points`, of which the first is the estimate.
lme4_deviances <- function(fit, points) {
  if (lme4::isGLMM(fit)) {
    return(glmer_deviances(fit, points, stats::family(fit)))
  }
  lmer_deviances(fit, points)
}

# Returns the deviance or the REML criterion of a linear fit at each of the `points`, of which the first is the
# estimate.
lmer_deviances <- function(fit, points) {
  deviance <- lme4::getME(fit, "devfun")
  deviance_env <- environment(deviance)
  # REML takes a degree of freedom for each fixed effect, but lme4::refit() may count only one for them all. Each
  # degree of freedom that is taken removes the logarithm of the penalised sum of squares from the criterion, to within
  # a constant.
  n_uncounted <- 0
  if (lme4::isREML(fit)) {
    n_uncounted <- length(fit@beta) - fit@resp$REML
  }
  corrected_deviance <- function(theta) {
    value <- deviance(theta)
    penalised_squares <- deviance_env$resp$wrss() + deviance_env$pp$sqrL(whole_step)
    value - n_uncounted * log(penalised_squares)
  }

  # The function works on the fit's own memory, so the estimate must be the last point that it sees. The points are
  # therefore taken backwards, and if that is cut short the estimate is visited on the way out.
  is_at_estimate <- FALSE
  on.exit(if (!is_at_estimate) deviance(points[, estimate_point]))
  backwards <- rev(seq_len(ncol(points)))
  deviances <- numeric(ncol(points))
  deviances[backwards] <- deviances_at(corrected_deviance, points[, backwards, drop = FALSE])
  is_at_estimate <- !is.nan(deviances[estimate_point])
  deviances
}

# Returns the deviance of a generalised fit, with this `family`, at each of the `points`. Its deviance function is made
# anew, from copies of all that it writes into. They are all NaN if it cannot be made.
glmer_deviances <- function(fit, points, family) {
  random <- unshared(lme4::getME(fit, c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "lower")))
  # lme4 2 also wants each term's structure.
  get_structures <- get0("getReCovs", asNamespace("lme4"), inherits = FALSE)
  if (!is.null(get_structures)) {
    random$reCovs <- get_structures(fit)
  }
  frame <- unshared(fit@frame)
  frame[["(mustart)"]] <- unshared(fit@resp$mu)
  control <- lme4::glmerControl(tolPwrss = proof_mode_tolerance)
  deviance <- attempt(glmer_deviance(frame, lme4::getME(fit, "X"), random, family, control = control))
  if (!is.null(deviance) && searches_beta(fit)) {
    deviance <- attempt(lme4::updateGlmerDevfun(deviance, random, fit@devcomp$dims[["nAGQ"]]))
  }
  if (is.null(deviance)) {
    return(rep(NaN, ncol(points)))
  }
  deviances_at(deviance, points)
}
