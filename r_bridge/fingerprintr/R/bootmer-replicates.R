# Running the replicates of fp_bootMer(), in turn or in parallel.
#
# A replicate is the user's statistic FUN of the fit to one simulated response. `run_replicate` is a function of i that
# returns the i-th, as record_replicate() gives it. `parallel`, `ncpus` and `cl` are the arguments of lme4's bootMer():
# the kind of parallel work, the number of processes, and the user's own socket cluster or NULL.

# Calls `compute()`, which should give `n_values` numbers, and shows none of its conditions. Returns a list of:
#   value       The numbers that it gave, or NA for each after an error.
#   conditions  The texts of any conditions, in the fields `message`, `warning` and `error`.
record_replicate <- function(compute, n_values) {
  conditions <- list()
  record <- function(kind, condition) {
    conditions[[kind]] <<- c(conditions[[kind]], trimws(conditionMessage(condition)))
  }
  on_message <- function(condition) {
    record("message", condition)
    invokeRestart("muffleMessage")
  }
  on_warning <- function(condition) {
    record("warning", condition)
    invokeRestart("muffleWarning")
  }
  on_error <- function(condition) {
    record("error", condition)
    rep(NA_real_, n_values)
  }
  compute_quietly <- function() {
    withCallingHandlers(checked_replicate(compute(), n_values), message = on_message, warning = on_warning)
  }
  value <- tryCatch(compute_quietly(), error = on_error)
  list(value = value, conditions = conditions)
}

# Returns what FUN gave, `value`, if that is `n_values` numbers or logical values. Otherwise it stops.
checked_replicate <- function(value, n_values) {
  if (length(value) != n_values) {
    stop("FUN gave ", length(value), " values, not ", n_values)
  }
  if (!is.numeric(value) && !is.logical(value)) {
    stop("FUN gave a ", class(value)[1], ", not numbers")
  }
  value
}

# Runs `nsim` replicates in this process, and returns a list of them. With `verbose` it prints each. `set_progress` is
# what progress_setter() gives.
replicates_in_turn <- function(run_replicate, nsim, verbose, set_progress) {
  replicates <- vector("list", nsim)
  for (i in seq_len(nsim)) {
    replicates[[i]] <- run_replicate(i)
    if (verbose) {
      cat(sprintf("%5d :", i), format(replicates[[i]]$value), "\n")
    }
    set_progress(i / nsim)
  }
  replicates
}

# Opens a progress bar with the list of `arguments`, and returns a function that sets it to the share that is done.
#
# As in bootMer(), the `kind` "none" shows nothing, and any other is the prefix of a pair of functions: "txt" stands for
# txtProgressBar() and setTxtProgressBar(). Those two are in utils. Any other pair, such as tcltk's for "tk", must be
# visible from the user's workspace.
progress_setter <- function(kind, arguments) {
  if (kind == "none") {
    return(function(share) NULL)
  }
  if (kind == "txt") {
    open_bar <- utils::txtProgressBar
    set_bar <- utils::setTxtProgressBar
  } else {
    initial <- substr(kind, start = 1, stop = 1)
    other_letters <- substring(kind, first = 2)
    capitalised <- paste0(toupper(initial), other_letters)
    open_bar <- get(paste0(kind, "ProgressBar"), globalenv())
    set_bar <- get(paste0("set", capitalised, "ProgressBar"), globalenv())
  }
  bar <- do.call(open_bar, arguments)
  function(share) set_bar(bar, share)
}

# Tells whether the user's arguments ask for the replicates to be run by other processes or by futures.
runs_in_parallel <- function(parallel, ncpus, cl) {
  if (parallel == "multicore") {
    return(ncpus > 1)
  }
  if (parallel == "snow") {
    return(ncpus > 1 || !is.null(cl))
  }
  parallel == "future"
}

# Runs `nsim` replicates in the way that `parallel` names, and returns a list of them.
replicates_in_parallel <- function(run_replicate, nsim, parallel, ncpus, cl) {
  if (parallel == "multicore") {
    # Where R cannot fork, the last argument tells where to find the variables that the workers need.
    return(on_workers(seq_len(nsim), run_replicate, ncpus, recovered = list(env = globalenv())))
  }
  if (parallel == "future") {
    packages <- intersect(c("lme4", "glmmTMB"), loadedNamespaces())
    return(future.apply::future_lapply(seq_len(nsim), run_replicate, future.seed = TRUE, future.packages = packages))
  }
  if (is.null(cl)) {
    cl <- parallel::makePSOCKcluster(ncpus)
    on.exit(parallel::stopCluster(cl))
    # Each worker gets this session's libraries. It is sent a call to evaluate, because .libPaths() keeps the paths in
    # its own environment: a copy of the function would set only the copy's.
    set_libraries <- call(".libPaths", .libPaths())
    parallel::clusterCall(cl, eval, set_libraries, globalenv())
    parallel::clusterCall(cl, library, "lme4", character.only = TRUE)
  }
  parallel::parLapply(cl, seq_len(nsim), run_replicate)
}
