# The refits of an lme4 fit to the new responses of fp_bootMer().
#
# Python's compiled code finds the estimates for all the responses at once. An assembler (see mermod.R) then makes a fit
# of lme4's own class from each response and its estimates. lme4 itself refits any response that Python failed on, and
# all of them if the model is not compiled, which means that Python has no code of its own for it. The size of a
# negative binomial is what glmer.nb() calls theta.

# glmer.nb() searches for the logarithm of the size within this distance of its start.
log_size_distance <- 3
# glmer.nb() finds the logarithm of the size to this tolerance.
log_size_tolerance <- 5e-5

# Returns a list of `fit_to`, a function of i that gives the fit to the i-th of the `responses`; and `engine`, which is
# "compiled" or "lme4".
mermod_refitter <- function(fit, responses) {
  compiled <- compiled_refits(fit, responses)
  engine <- "compiled"
  if (is.null(compiled)) {
    message("This model is not compiled, so lme4 refits it, no sooner than in bootMer.")
    engine <- "lme4"
  }
  # The call holds its control settings as an expression, which is evaluated where the formula was written.
  home <- environment(stats::formula(fit))
  control <- attempt(eval(fit@call$control, home))
  dropped_rows <- attr(fit@frame, "na.action")

  fit_to <- function(i) {
    y <- responses[[i]]
    if (NROW(y) > nrow(fit@frame)) {
      # simulate() has also given the incomplete rows that the fit left out.
      y <- take_rows(y, -dropped_rows)
    }
    if (is.null(compiled) || compiled$failed[i]) {
      return(refit_by_lme4(fit, y, control))
    }
    compiled$assemble(y, compiled$estimates[, i])
  }
  list(fit_to = fit_to, engine = engine)
}

# Has Python estimate the model for each of the `responses`. Returns NULL if the model is not compiled, or if its fits
# cannot be assembled. Otherwise it returns a list of:
#   estimates  A matrix with a column for each response, which has lme4's theta, the fixed effects and any size.
#   failed     Whether Python found no finite optimum for each response.
#   assemble   The assembler, a function of a response and its column of estimates.
compiled_refits <- function(fit, responses) {
  model <- attempt(describe_mixed(fit, engine = "auto"))
  if (is.null(model)) {
    return(NULL)
  }
  assemble <- attempt(portable_assembler(fit))
  if (is.null(assemble)) {
    return(NULL)
  }
  response_columns <- attempt(response_matrix(responses, model))
  if (is.null(response_columns)) {
    return(NULL)
  }
  reply <- call_python("estimates", model = model, responses = response_columns)
  if (is.null(reply)) {
    return(NULL)
  }
  estimates <- matrix(reply$values, ncol = length(responses))
  list(estimates = estimates, failed = logical_from_python(reply$failed), assemble = assemble)
}

# Returns an assembler that also works after it is sent to another process. lme4's pointers do not survive the way
# there, so it is made anew on its first use in each process.
portable_assembler <- function(fit) {
  current <- new.env(parent = emptyenv())
  make_for_this_process <- function() {
    current$assemble <- mermod_assembler(fit)
    current$process <- Sys.getpid()
  }
  make_for_this_process()
  function(y, estimates) {
    if (current$process != Sys.getpid()) {
      make_for_this_process()
    }
    current$assemble(y, estimates)
  }
}

# Returns lme4's own refit of `fit` to the response `y`, which has only the rows that the fit used.
refit_by_lme4 <- function(fit, y, control) {
  # Without this attribute, refit() would drop the fit's incomplete rows from the response a second time.
  y <- structure(y, na.action = attr(fit@frame, "na.action"))
  refit <- lme4::refit(fit, y, control = control)
  if (anyNA(refit@beta)) {
    # lme4 gives NaN throughout where a structured covariance's correlation reaches its limit. This fits the
    # model again just inside that.
    refit <- within_limits(refit)
  }
  if (estimates_size(fit)) {
    refit <- with_best_size(refit, control)
  }
  refit
}

# Returns a negative binomial `fit` with its size estimated again, since refit() holds that fixed. This is the search
# that glmer.nb() makes: by the same function, which lme4 does not export, and with the same range and tolerance.
with_best_size <- function(fit, control) {
  optimise_size <- get("optTheta", asNamespace("lme4"))
  log_size <- log(size_of(stats::family(fit)))
  interval <- c(log_size - log_size_distance, log_size + log_size_distance)
  optimise_size(fit, interval = interval, tol = log_size_tolerance, control = control)
}
