# The ways in which a resample's estimates may be found sooner than by running the fit's own call.
#
# A fit's *adapter* (shared-adapters.R) may offer three. Python tries them in this order, and takes the first that gives
# the same estimates as the call on some trial resamples:
#   compiled   the fit is one of Python's own models
#   equations  the estimates are the root of a weighted sum of *scores*, the gradients of the rows' log-likelihoods
#   fitter     a function refits some rows without the call's overhead
#
# `recovered` has the table of the rows that the fit used (recover_table), and `reference` has the fit to that table
# (reference_fit). A *refit function* returns one resample's estimates (shared-refits.R).

# Returns a named list of the quicker ways that a fit's class offers. Each is a function of no arguments, which returns
# the way's description when Python asks for it, or raises an error that says why the way does not suit.
#   refit    the refit function that runs the fit's own call
#   units    what a resample draws (drawn_units)
#   request  what the user asked for (describe_any)
quicker_ways <- function(recovered, reference, refit, units, request) {
  # The ways read the reference fit, not the user's, because its rows are known to be those of the table.
  adapter <- adapter_of(reference$fit)
  ways <- list()
  if ("compiled" %in% names(adapter)) {
    ways$compiled <- function() described_compiled(adapter$compiled(), recovered)
  }
  if (!request$draws_units) {
    return(ways) # Neither equations nor a quick fitter can take new responses.
  }
  if ("equations" %in% names(adapter)) {
    known_estimates <- reference$estimates[!is.na(reference$estimates)]
    ways$equations <- function() described_equations(adapter$equations(), known_estimates, nrow(recovered$table))
  }
  if ("fitter" %in% names(adapter)) {
    ways$fitter <- function() described_fitter(adapter$fitter(), refit, recovered, reference, units)
  }
  ways
}

# Returns the description of a compiled model. `parts` is as describe_parts() returns it for the reference fit. That fit
# saw only the table, so the rows that the user's fit dropped are put in here.
described_compiled <- function(parts, recovered) {
  if (length(parts$y) != nrow(recovered$table)) {
    stop("our model would not have the same rows")
  }
  parts$dropped <- recovered$dropped
  parts
}

# Returns the description of a quick fitter: its `influence`, and `refit` as in_batches() makes it. A resample for which
# the quick fitter gives an NA, an error or even a warning goes to `refit_slowly`, which runs the fit's own call.
#
# `fitter` is a list of:
#   influence  a function that returns each row's influence on the estimates, as a matrix of rows by estimates
#   refit      a refit function. It is given `copies` only if each copy of a cluster must have strata of its own
described_fitter <- function(fitter, refit_slowly, recovered, reference, units) {
  has_strata_in_clusters <- any(recovered$holder$strata %in% units$relabelled)
  refit <- function(rows, copies, weights) {
    strata_copies <- if (has_strata_in_clusters) copies else NULL
    estimates <- tryCatch(fitter$refit(rows, strata_copies, weights), condition = function(condition) NULL)
    if (is.null(estimates) || anyNA(estimates)) {
      return(refit_slowly(rows, copies, weights))
    }
    estimates
  }
  list(influence = fitter$influence, refit = in_batches(refit, recovered, reference, n_jobs = 1))
}

# Returns the description of the scores of a fit that has these `estimates` and `n_rows` rows.
#
# The scores may be in parameters of their own, theta, such as the logarithm of an estimate. `equations` is a list of:
#   scores  a function from theta to a matrix of rows by parameters
#   at      theta at the fit's optimum, if it is not just the estimates
#   report  a function from theta to the estimates, if they differ
# A path model gives `groups` and `reported` in place of `scores` (lavaan_equations), and Python computes its scores.
#
# The result has the same fields, but its `report` takes a column for each of many thetas. With `scores` it also has
# `totals`, as score_totals() makes it.
described_equations <- function(equations, estimates, n_rows) {
  at <- if (is.null(equations$at)) estimates else equations$at
  n_parameters <- length(at)
  report <- NULL
  if (!is.null(equations$report)) {
    report <- function(thetas) {
      thetas <- matrix(thetas, nrow = n_parameters)
      apply(thetas, 2, equations$report)
    }
  }
  if (!is.null(equations$groups)) {
    return(list(at = at, report = report, groups = equations$groups, reported = equations$reported))
  }
  scores <- function(theta) equations$scores(stats::setNames(theta, names(at)))
  scores_at_optimum <- as.matrix(scores(at))
  if (!identical(dim(scores_at_optimum), c(n_rows, n_parameters))) {
    stop("the scores must have a row for each row of the fit, and a column for each estimate")
  }
  list(at = at, report = report, scores = scores, totals = score_totals(scores, n_parameters, n_rows))
}

# Returns a function that sums the weighted `scores` of many resamples. It takes `thetas` (parameters by resamples) and
# `weights` (rows by resamples), both flattened, and returns parameters by resamples. A resample whose scores cannot be
# computed gets NaN.
score_totals <- function(scores, n_parameters, n_rows) {
  undefined_total <- rep(NaN, n_parameters)
  function(thetas, weights) {
    thetas <- matrix(thetas, nrow = n_parameters)
    weights <- matrix(weights, nrow = n_rows)
    resamples <- seq_len(ncol(thetas))
    total <- function(i) as.vector(weights[, i] %*% scores(thetas[, i]))
    # Catching errors takes time, so each resample gets a handler of its own only once the whole batch has failed.
    totals <- attempt(vapply(resamples, total, numeric(n_parameters)))
    if (!is.null(totals)) {
      return(totals)
    }
    total_or_undefined <- function(i) tryCatch(total(i), error = function(condition) undefined_total)
    suppressWarnings(vapply(resamples, total_or_undefined, numeric(n_parameters)))
  }
}
