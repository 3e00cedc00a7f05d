# A fitter stops at some large number where a coefficient's optimum is infinite, as under separation or a monotone
# partial likelihood. The likelihood is then flat in that coefficient, though the resample's design determines it.

# A coefficient is looked at if it has moved the linear predictor by this much, and by this many standard errors.
least_predictor_move <- 1
least_error_move <- 3
# It is infinite if its standard error has grown this many times more than the design explains, and dwarfs the move.
least_error_growth <- 15
most_error_share <- 0.5
# Or if it has moved by this many standard errors, to where the curvature is lost in rounding and gives no new one.
singular_error_move <- 10
# A generalised inverse then gives one below this share of the original's.
lost_error_share <- 1e-4
# In the original fit, an infinite coefficient's standard error is this many times what the design alone would give.
unbounded_error_growth <- 100

# A function from a refit's estimates, and what it was made from, to those estimates with their limits.
limits_by_call <- function(adapter, held, again, design) {
  if (!may_be_infinite(again$fit) || is.null(design)) {
    return(function(values, ...) values)
  }
  errors_of <- function(...) errors_by_call(adapter, held, ...)
  with_limits <- limit_finder(again$values[!is.na(again$values)], design, function() errors_of(again$fit, held$table))
  function(values, rows, fit, table, arguments) with_limits(values, rows, function() errors_of(fit, table, arguments))
}

# A function from a resample's estimates, its rows of the `design`, and a function that gives its standard errors, to
# the estimates with their limits. `original_errors` is such a function for the `estimate`.
limit_finder <- function(estimate, design, original_errors) {
  design <- design[, colnames(design) %in% names(estimate), drop = FALSE]
  reach <- stats::setNames(rep(1, length(estimate)), names(estimate))
  reach[colnames(design)] <- pmax(apply(design, 2, function(x) diff(range(x))), colnames(design) == "(Intercept)")
  delayedAssign("usual", as.double(c(original_errors(), NA)[names(estimate)]))
  function(values, rows, errors_of) {
    moves <- values - estimate
    far <- abs(moves) * reach > least_predictor_move
    if (!any(far, na.rm = TRUE) || !any(far <- far & abs(moves) > least_error_move * usual, na.rm = TRUE)) {
      return(values)
    }
    errors <- as.double(c(errors_of(), NA)[names(estimate)])
    expected <- usual * design_growth(design, rows, names(estimate))
    flat <- errors > least_error_growth * expected & abs(moves) < most_error_share * errors
    singular <- (is.na(errors) | errors < lost_error_share * usual) & abs(moves) > singular_error_move * expected
    infinite <- which(far & (flat | singular))
    replace(values, infinite, Inf * sign(moves[infinite]))
  }
}

# By how much the design alone makes each standard error larger in some of its rows than in all.
design_growth <- function(design, rows, names) {
  growth <- design_errors(design[rows, , drop = FALSE], names) / design_errors(design, names)
  replace(growth, is.na(growth), 1)
}

# The standard errors of least squares with a variance of 1. NA for a name that is none of the design's.
design_errors <- function(design, names) {
  x <- if ("(Intercept)" %in% colnames(design)) design else cbind(design, "(Intercept)" = 1)
  parts <- qr(x)
  kept <- seq_len(parts$rank)
  variances <- diag(chol2inv(qr.R(parts)[kept, kept, drop = FALSE]))
  sqrt(variances)[match(names, colnames(x)[parts$pivot[kept]])]
}

# The positions of the estimates that stand for infinite ones, in a fit that shows signs of having some.
unbounded_estimates <- function(adapter, held, again) {
  design <- design_of(held, again)
  if (!may_be_infinite(again$fit) || is.null(design)) {
    return(integer())
  }
  errors <- as.double(c(errors_by_call(adapter, held, again$fit, held$table), NA)[names(again$values)])
  is_flat <- errors > unbounded_error_growth * design_errors(design, names(again$values))
  which(is_flat & abs(again$values) < most_error_share * errors)
}

# NULL if the fit to that table has none.
errors_by_call <- function(adapter, held, fit, table, arguments = list()) {
  if (!is.null(adapter$unscaled)) adapter$covariance <- adapter$unscaled
  attempt(sqrt(diag(covariance_by_call(adapter, held, fit, table, arguments))))
}

# The fit is made again if a refit spares itself that work.
covariance_by_call <- function(adapter, held, fit, table, arguments = list()) {
  if (length(adapter$with_errors)) fit <- restarted_fit(adapter, held, table, c(arguments, adapter$with_errors))
  adapter$covariance(fit)
}

# Named as the coefficients are, where the fit has them.
named_covariance <- function(fit) {
  covariance <- as.matrix(if (isS4(fit)) stats4::vcov(fit) else stats::vcov(fit))
  if (is.null(rownames(covariance))) rownames(covariance) <- names(stats::coef(fit))
  covariance
}

# Of the coefficients of the mean and of the zero inflation. Its other parameters are on other scales than ours.
glmmtmb_covariance <- function(fit) {
  whole <- stats::vcov(fit, full = TRUE)
  kept <- rownames(whole) %in% names(glmmTMB::fixef(fit)$cond) | startsWith(rownames(whole), "zi~")
  names <- sub("^zi~", "zi_", unname(rownames(whole))[kept])
  matrix(whole[kept, kept], length(names), dimnames = list(names, names))
}

# A mean plus noise has a finite optimum, whatever the resample.
may_be_infinite <- function(fit) {
  family <- attempt(stats::family(fit))
  least_squares <- is.list(family) && identical(c(family$family, family$link), c("gaussian", "identity"))
  !least_squares && !inherits(fit, c("nls", "nlmerMod", "lme", "gls", "mmrm", "lavaan", "aovlist"))
}
