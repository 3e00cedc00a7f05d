# Checking that a fit can be made again from its recovered data, before any resample is trusted.
#
# `recovered` has a table of the rows that the user's fit used, and a call that fits any such table (recover_table). The
# *reference fit* is that call's fit to the whole table. It must be the fit that the user gave: if it is not, the data
# has changed or the call was misread. The `adapter` is what the fit's class tells about itself (shared-adapters.R).

# Two estimates are the same to rounding if they differ by at most this share of the original.
same_estimate_share <- 1e-5
# Two estimates may also differ by this share of a standard error, since a call may start elsewhere the second time.
same_estimate_error_share <- 1e-3
# Two fits have the same rows if their residuals differ on average by less than this share of the largest residual.
same_rows_share <- 0.01
# The largest residual counts as at least this, since a perfect fit has only rounding errors.
least_residual_size <- 1e-8

# Makes the reference fit, and refuses the user's `fit` unless that has the same `estimates` and the same rows. It
# returns a list of:
#   fit             the reference fit
#   estimates       its estimates
#   warnings        the messages of the warnings that it gave
#   usual_warnings  those of them that say nothing about a resample which gives them too
#   seconds         the time that it took
reference_fit <- function(fit, adapter, recovered, estimates) {
  start_time <- proc.time()[["elapsed"]]
  fit_whole_table <- function() fit_and_estimates(fit_table(recovered, recovered$table), adapter)
  outcome <- silently(outcome_of(fit_whole_table()))
  if (!is.null(outcome$error)) {
    refuse_unreproduced(fit, adapter, recovered, estimates, error = trimws(unlist(outcome$error)))
  }
  refit <- outcome$value
  if (!is_same_fit(refit, fit, adapter, estimates)) {
    refuse_unreproduced(fit, adapter, recovered, estimates, error = NULL)
  }
  warnings <- unlist(outcome$warnings)
  usual_warnings <- warnings
  # `bad_warnings` is a pattern for the warnings that mark a resample in any case.
  if (!is.null(adapter$bad_warnings)) {
    usual_warnings <- grep(adapter$bad_warnings, warnings, value = TRUE, invert = TRUE)
  }
  list(
    fit = refit$fit,
    estimates = refit$estimates,
    warnings = warnings,
    usual_warnings = usual_warnings,
    seconds = proc.time()[["elapsed"]] - start_time
  )
}

# Returns a list of a `fit` and its `estimates`.
fit_and_estimates <- function(fit, adapter) {
  list(fit = fit, estimates = as_estimates(adapter$coefficients(fit)))
}

# Tells whether `refit`, as fit_and_estimates() returns it, is the same as the user's `fit`, which has these
# `estimates`.
is_same_fit <- function(refit, fit, adapter, estimates) {
  are_same_estimates(refit$estimates, estimates, fit) && have_same_rows(refit$fit, fit, adapter)
}

# Tells whether some `new` estimates are the same as the `original` ones of `fit`. The same ones must be missing.
are_same_estimates <- function(new, original, fit) {
  if (!identical(unname(is.na(new)), unname(is.na(original)))) {
    return(FALSE)
  }
  # Equal estimates get a gap of 0 outright, since the difference of two infinite ones is NaN.
  gaps <- ifelse(is.na(original) | new == original, 0, abs(new - original))
  is_near <- gaps == 0 | gaps <= same_estimate_share * abs(original)
  if (all(is_near)) {
    return(TRUE)
  }
  standard_errors <- attempt(reported_errors(fit)[names(original)])
  if (length(standard_errors) == 0) {
    return(FALSE)
  }
  scales <- ifelse(is.na(standard_errors), abs(original), standard_errors)
  all(is_near | gaps <= same_estimate_error_share * scales)
}

# Returns the standard errors that vcov() gives for a fit.
reported_errors <- function(fit) {
  covariance <- as.matrix(silently(stats::vcov(fit)))
  sqrt(diag(covariance))
}

# Tells whether two fits have their rows in the same order, as far as their residuals show. Sorting the data changes no
# estimate, but labels that the user gave for its rows would no longer be theirs. If the two have different numbers of
# residuals, nothing is shown, and it returns TRUE.
have_same_rows <- function(refitted, fit, adapter) {
  new <- as.numeric(stats::na.omit(adapter$by_row(refitted)))
  original <- as.numeric(stats::na.omit(adapter$by_row(fit)))
  if (length(new) != length(original)) {
    return(TRUE)
  }
  size <- max(abs(original), least_residual_size)
  isTRUE(all.equal(new, original, tolerance = same_rows_share, scale = size))
}

# Refuses a fit that the recovered call did not give again, with the likely reason. `error` is the message with which
# that call failed, or NULL if it gave another fit.
refuse_unreproduced <- function(fit, adapter, recovered, estimates, error) {
  finding <- "gives another fit"
  if (!is.null(error)) {
    finding <- paste0("fails (", error, ")")
  }
  origin <- recovered$origin
  if (origin$is_call_made_up && !is.null(error)) {
    refuse_fit(
      "This ", class(fit)[1], " fit keeps no call by which to refit it, and update() ", finding, ". ",
      "Store the call that made it in the fit, as its entry `call`."
    )
  }
  own_call_works <- attempt(is_given_by_own_call(fit, adapter, origin, estimates)) # A call that fails gives NULL.
  if (isTRUE(own_call_works)) {
    refuse_fit(
      "This fit's call gives the fit again, but ", finding, " when all that it reads row by row comes from one data ",
      "frame, as it must in a resample. Fit the model with data = , to a data frame that has each variable as a column."
    )
  }
  data_phrase <- "Its data"
  if (!is.null(origin$call$data)) {
    data_phrase <- paste0("Its data, ", short_text(origin$call$data), ",")
  }
  refuse_fit(
    "Running this fit's call again ", finding, ". ", data_phrase, " or something else that the call names, is gone or ",
    "has changed since the fit. If so, fit the model again. If not, the fit is random or was altered, and cannot be ",
    "resampled."
  )
}

# Tells whether a fit's call, as it was written, still gives that fit. If so, the data is not to blame. `origin` is as
# origin_of() returns it.
is_given_by_own_call <- function(fit, adapter, origin, estimates) {
  call <- origin$call
  called_function(call) <- origin$fitter
  refitted <- silently(eval(call, origin$home))
  is_same_fit(fit_and_estimates(refitted, adapter), fit, adapter, estimates)
}
