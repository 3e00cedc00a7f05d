# Fits by the survival package: Cox models from coxph(), and parametric ones from survreg().
#
# Each has a way in which Python may refit it without its own call (shared-quicker-ways.R). The function for that way
# raises an error if it does not suit the fit. The message is a clause that tells the user why.

# These are survreg's codes for what is known of a row's time.
survreg_status <- c(right_censored = 0, observed = 1, left_censored = 2, in_interval = 3)
# The function `density` of each of survreg's distributions returns a matrix with these columns, among others.
survreg_column <- c(below = 1, above = 2, density = 3)
# A Surv object of the type "left" has this code for a time that is censored on the left.
left_type_censored_status <- 0

# Tells whether a fit has a robust variance. It then keeps the usual one too, as `naive.var`.
has_robust_variance <- function(fit) {
  !is.null(fit$naive.var)
}

# Returns a Cox model's coefficients. A frailty's effects belong to its clusters, and are no estimates of the model's.
cox_coefficients <- function(fit) {
  coefficients <- stats::coef(fit)
  # survival marks a frailty's effects only by their names, which start with that of its distribution.
  has_frailty <- any(grepl("frailty", attr(fit$terms, "term.labels")))
  if (!has_frailty) {
    return(coefficients)
  }
  is_frailty_effect <- grepl("^(gamma|gauss|t):", names(coefficients))
  coefficients[!is_frailty_effect]
}

# Returns a quick fitter for a Cox model. A partial likelihood is no sum over rows, and so has no scores to sum. Each
# resample goes instead to the function that coxph() itself calls. The result is a list of:
#   influence  a function that returns each row's influence on the coefficients, as a matrix of rows by coefficients
#   refit      a function that returns the coefficients for some `rows`. `copies` has the number of each one's drawn
#              cluster if every copy needs strata of its own, and is otherwise NULL. `weights` are new ones, or NULL
cox_fitter <- function(fit) {
  require_plain_cox(fit)
  frame <- stats::model.frame(fit)
  x <- unname(used_columns(fit))
  y <- cox_response(fit, frame)
  strata <- cox_strata(fit, frame)
  offset <- offset_of(frame)
  offset <- offset - mean(offset) # coxph() centres it too.
  original_weights <- prior_weights(frame)
  # The response has a time and a status, or else the start and the end of an interval and a status.
  has_one_time <- ncol(y) == 2
  fit_matrices <- if (has_one_time) survival::coxph.fit else survival::agreg.fit
  is_estimated <- !is.na(stats::coef(fit))
  start <- unname(stats::coef(fit)[is_estimated])
  control <- survival::coxph.control()

  influence <- function() {
    dfbetas <- stats::residuals(fit, "dfbeta", collapse = seq_len(nrow(x)), weighted = TRUE)
    as.matrix(dfbetas)[, is_estimated]
  }
  refit <- function(rows, copies, weights) {
    resample_strata <- strata[rows]
    if (!is.null(copies)) {
      resample_strata <- copy_numbers(resample_strata, copies)
    }
    if (is.null(weights)) {
      weights <- original_weights[rows]
    }
    refitted <- fit_matrices(
      x = x[rows, , drop = FALSE],
      y = y[rows, , drop = FALSE],
      strata = resample_strata,
      offset = offset[rows],
      init = start,
      control = control,
      weights = weights,
      method = fit$method,
      rownames = NULL,
      resid = FALSE
    )
    refitted$coefficients
  }
  list(influence = influence, refit = refit)
}

# Raises an error for a Cox model that coxph() does not hand to coxph.fit() or agreg.fit() just as it is.
require_plain_cox <- function(fit) {
  if (!fit$method %in% c("efron", "breslow")) {
    stop("its ties are treated exactly")
  }
  if (inherits(fit, c("coxph.penal", "coxphms"))) {
    stop("it has a penalty or several states")
  }
  if (length(attr(fit$terms, "specials")$tt) > 0) {
    stop("it has a term that changes with time")
  }
}

# Returns a Cox model's response as a plain matrix. Times that differ only by rounding are tied, as coxph() ties them.
cox_response <- function(fit, frame) {
  y <- fit$y
  if (is.null(y)) {
    y <- survival::aeqSurv(stats::model.response(frame))
  }
  matrix(unclass(y), nrow = nrow(y), ncol = ncol(y))
}

# Returns the number of each row's stratum in a Cox model, or NULL if it has none.
cox_strata <- function(fit, frame) {
  strata_columns <- frame[attr(fit$terms, "specials")$strata]
  if (length(strata_columns) == 0) {
    return(NULL)
  }
  as.integer(interaction(strata_columns, drop = TRUE))
}

# Tells whether a survreg fit estimated its scale. If so, its covariance has more rows than it has coefficients.
estimates_scale <- function(fit) {
  nrow(fit$var) > length(stats::coef(fit))
}

# Returns a survreg fit's coefficients, and then the logarithm of each scale that it estimated.
survreg_coefficients <- function(fit) {
  if (!estimates_scale(fit)) {
    return(stats::coef(fit))
  }
  log_scales <- log(fit$scale)
  stratum_names <- names(fit$scale)
  if (is.null(stratum_names)) {
    names(log_scales) <- "Log(scale)"
  } else {
    names(log_scales) <- trimws(paste("Log(scale)", stratum_names))
  }
  c(stats::coef(fit), log_scales)
}

# Returns a list with the `scores` of a survreg fit: a function from its estimates to the gradient of each row's
# weighted log-likelihood.
survreg_equations <- function(fit) {
  if (length(fit$scale) > 1 || inherits(fit, "survreg.penal")) {
    stop("it has strata or a penalty")
  }
  frame <- stats::model.frame(fit)
  matrices <- list(location = used_columns(fit))
  offsets <- list(location = offset_of(frame))
  if (estimates_scale(fit)) {
    matrices$log_scale <- matrix(1, nrow(frame), 1)
    offsets$log_scale <- 0
  }
  loglik <- survreg_loglik(fit, stats::model.response(frame))
  designs <- widened_designs(matrices)
  natural_changes <- list(location = fit$scale)
  list(scores = predictor_scores(designs, offsets, prior_weights(frame), loglik, natural_changes))
}

# Returns a function from each row's `location` and `log_scale` to its log-likelihood, less a constant, for the Surv
# object `y`. The scale is the fit's own by default.
#
# The model is that (time - location) / scale has a standard distribution, after any transformation of the time. For
# example, survreg's "weibull" names the standard distribution "extreme" and has log() as its `trans`.
survreg_loglik <- function(fit, y) {
  distribution <- fit$dist
  if (is.character(distribution)) {
    distribution <- survival::survreg.distributions[[distribution]]
  }
  standard <- distribution
  if (!is.null(distribution$dist)) {
    standard <- survival::survreg.distributions[[distribution$dist]]
  }
  # y has the column of the intervals' ends only if its type allows intervals.
  time_column <- 1
  end_column <- 2
  status_column <- ncol(y)
  times <- unclass(y)[, -status_column, drop = FALSE]
  if (!is.null(distribution$trans)) {
    times <- distribution$trans(times)
  }
  status <- y[, status_column]
  if (attr(y, "type") == "left") {
    status[status == left_type_censored_status] <- survreg_status[["left_censored"]]
  }
  observed <- which(status == survreg_status[["observed"]])
  intervals <- which(status == survreg_status[["in_interval"]])
  # A row that is censored on the left needs the chance below its time, and so does the start of an interval.
  columns <- rep(survreg_column[["below"]], length(status))
  columns[status == survreg_status[["right_censored"]]] <- survreg_column[["above"]]
  columns[observed] <- survreg_column[["density"]]
  needed_entries <- cbind(seq_along(status), columns)

  function(location, log_scale = rep(log(fit$scale), length(location))) {
    scale <- exp(log_scale)
    standard_times <- (times[, time_column] - location) / scale
    at_times <- standard$density(standard_times, fit$parms)
    likelihood <- at_times[needed_entries]
    if (length(intervals) > 0) {
      standard_ends <- (times[intervals, end_column] - location[intervals]) / scale[intervals]
      at_ends <- standard$density(standard_ends, fit$parms)
      below_ends <- at_ends[, survreg_column[["below"]]]
      likelihood[intervals] <- below_ends - likelihood[intervals]
    }
    loglik <- log(likelihood)
    loglik[observed] <- loglik[observed] - log_scale[observed] # A time's density is the standard one over the scale.
    loglik
  }
}
