# Refitting many resamples in one call from Python.
#
# A *refit function* returns one resample's estimates (shared-refits.R). It takes:
#   rows_or_seed  the resample's rows; or for a function that simulates the response, its seed
#   copies        for each row, the number of the drawn cluster that it belongs to
#   row_values    each row's new frequency or new response, or NULL if the function takes neither
#
# `recovered` has the table and the call that it fits (recover_table), and `reference` has the fit to the whole of that
# table (reference_fit). An *outcome* has a refit's value or its error, and its warnings (outcome_of).

# Turns a refit function into a *batch function*, which shares its refits among `n_jobs` processes.
#
# The batch function takes those three arguments for all its resamples, end to end, and the `sizes` of the resamples.
# It returns what batch_results() does.
in_batches <- function(refit, recovered, reference, n_jobs) {
  # The arguments are evaluated now, since the caller's variables may have changed by the time of the first batch.
  force(refit)
  force(recovered)
  force(reference)
  force(n_jobs)
  # This is made once and not for each batch, so that on_sockets() can see that its workers have it already.
  refit_outcome <- function(resample) {
    set.seed(1) # Any fixed seed will do: a fitter that draws random numbers then gets the same ones on every worker.
    outcome_of({
      estimates <- refit(resample$rows_or_seed, resample$copies, resample$row_values)
      simplified(estimates)
    })
  }
  function(rows_or_seeds, copies, row_values, sizes) {
    # The reference fit's methods may look for its data, so the original table is put back.
    on.exit(expose_table(recovered, recovered$table))
    resamples <- split_resamples(rows_or_seeds, copies, row_values, sizes)
    outcomes <- silently(on_workers(resamples, refit_outcome, n_jobs, recovered))
    batch_results(outcomes, reference)
  }
}

# Cuts vectors that hold many resamples end to end into a list with each resample's arguments for a refit function.
# `row_values` may be NULL, and is then NULL in each.
split_resamples <- function(rows_or_seeds, copies, row_values, sizes) {
  ends <- cumsum(sizes)
  lapply(seq_along(sizes), function(i) {
    positions <- seq.int(to = ends[i], length.out = sizes[i])
    own_values <- NULL
    if (!is.null(row_values)) {
      own_values <- row_values[positions]
    }
    list(rows_or_seed = rows_or_seeds[positions], copies = copies[positions], row_values = own_values)
  })
}

# Gathers the outcomes of some refits for Python, as a list of:
#   values   the estimates, with a column for each resample. Those of a refit that failed are NA
#   failed   whether each refit failed to give estimates
#   remarks  the distinct remarks, as remark_on() gives them
#   codes    the position of each resample's remark among the distinct ones
batch_results <- function(outcomes, reference) {
  failed <- vapply(outcomes, function(outcome) is.null(outcome$value), logical(1))
  n_estimates <- sum(!is.na(reference$estimates))
  values <- matrix(NA_real_, n_estimates, length(outcomes))
  for (i in which(!failed)) {
    values[, i] <- outcomes[[i]]$value
  }
  remarks <- vapply(outcomes, remark_on, character(1), usual_warnings = reference$usual_warnings)
  list(values = values, failed = failed, remarks = unique(remarks), codes = label_numbers(remarks))
}

# Returns the message of an outcome's error, or else of its first warning, or else "". A message that is among the
# `usual_warnings`, which the original fit gives too, does not count.
remark_on <- function(outcome, usual_warnings) {
  messages <- unlist(c(outcome$error, outcome$warnings), use.names = FALSE)
  unusual <- messages[!messages %in% usual_warnings]
  if (length(unusual) > 0) unusual[1] else ""
}
