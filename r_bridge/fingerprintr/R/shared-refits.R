# Refitting by the fit's own call, which every quicker way is checked against and falls back on.

# Nothing is printed, and a fitter that draws random numbers is given the same ones and leaves the user's alone.
silently <- function(expression) {
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  sink(nullfile())
  on.exit({
    sink()
    if (is.null(seed)) set.seed(NULL) else assign(".Random.seed", seed, globalenv())
    sample.int(1, 0) # This loads the generator, whose state reticulate writes back when it returns.
  })
  set.seed(1)
  suppressMessages(expression)
}

as_estimates <- function(values) {
  if (!is.numeric(values) || !length(values)) stop("it has no coefficients")
  names <- if (is.null(names(values))) character(length(values)) else names(values)
  stats::setNames(as.double(values), make.unique(ifelse(nzchar(names), names, paste0("theta", seq_along(names)))))
}

# The fit to the whole table. It must be the fit that was given.
reproduced <- function(fit, adapter, held, estimate) {
  started <- proc.time()[["elapsed"]]
  outcome <- silently(guarded(function() {
    again <- fit_table(held, held$table)
    held$env$.again <- list(fit = again, values = as_estimates(adapter$coefficients(again)))
    NULL
  }, list()))
  again <- held$env$.again
  held$env$.again <- NULL
  data <- if (is.null(held$source)) "Its data" else paste0("Its data, ", shortened(held$source), ",")
  if (!is.null(outcome$error) || !same_estimates(again$values, estimate, fit) || !same_rows(again$fit, fit, adapter)) {
    refuse_fit(
      "Running this fit's call again ",
      if (is.null(outcome$error)) "gives another fit" else paste0("fails (", trimws(outcome$error[[1]]), ")"), ". ",
      data, " or something else that the call names, is gone or has changed since the fit. If so, fit the model ",
      "again. If not, the fit is random, was altered, or reads more than one table, and cannot be resampled."
    )
  }
  c(again, list(warnings = unlist(outcome$warnings), seconds = proc.time()[["elapsed"]] - started))
}

# To rounding, or to a thousandth of a standard error where the call starts elsewhere the second time.
same_estimates <- function(values, estimate, fit) {
  if (!identical(unname(is.na(values)), unname(is.na(estimate)))) {
    return(FALSE)
  }
  gaps <- ifelse(is.na(estimate) | values == estimate, 0, abs(values - estimate))
  near <- gaps == 0 | gaps <= 1e-5 * abs(estimate)
  errors <- if (!all(near)) attempt(sqrt(diag(as.matrix(silently(stats::vcov(fit)))))[names(estimate)])
  all(near) || (length(errors) && all(near | gaps <= 1e-3 * ifelse(is.na(errors), abs(estimate), errors)))
}

# Sorting the data changes no estimate, but labels that were given for its rows would no longer be theirs.
same_rows <- function(again, fit, adapter) {
  both <- lapply(list(again, fit), function(each) as.numeric(stats::na.omit(adapter$by_row(each))))
  size <- max(abs(both[[2]]), 1e-8)
  length(both[[1]]) != length(both[[2]]) || isTRUE(all.equal(both[[1]], both[[2]], 0.01, scale = size))
}

# A function from some rows of the table, the number of each one's cluster and any new weights, to the estimates.
refit_by_call <- function(adapter, held, again, apart, weighted) {
  estimates <- table_estimates(adapter, held, again)
  function(rows, copies, weights) {
    columns <- lapply(unclass(held$table), take_rows, rows)
    for (name in apart) columns[[name]] <- relabelled(columns[[name]], copy_numbers(columns[[name]], copies))
    if (length(weights)) columns[[weighted]] <- weights
    estimates(as_frame(columns, length(rows), held$table), rows)
  }
}

# The same from a seed, for a response that the fit's own simulate() makes. NULL if that cannot.
refit_simulated <- function(adapter, held, again) {
  simulated <- function(seed) {
    set.seed(seed)
    stats::simulate(again$fit, nsim = 1)[[1]]
  }
  trial <- if (!is.null(held$response)) attempt(silently(simulated(1)))
  if (!is.atomic(trial) || NROW(trial) != nrow(held$table) || NCOL(trial) != NCOL(held$table[[held$response]])) {
    return(NULL)
  }
  estimates <- table_estimates(adapter, held, again)
  function(seed, ...) estimates(replace(held$table, held$response, list(simulated(seed))), seq_len(nrow(held$table)))
}

# A function from a table, and the original's rows that it holds, to those estimates that the original has.
table_estimates <- function(adapter, held, again) {
  known <- names(again$values)[!is.na(again$values)]
  design <- attempt(stats::model.matrix(again$fit))
  if (!is.matrix(design) || nrow(design) != nrow(held$table)) {
    design <- attempt(stats::model.matrix(stats::terms(again$fit), held$table))
  }
  function(table, rows) {
    found <- adapter$coefficients(fit_table(held, table))
    if (!identical(names(found), names(again$values))) found <- as_estimates(found)
    values <- stats::setNames(found[known], known)
    if (anyNA(values)) values[undetermined(values, found, design, rows)] <- NA
    values
  }
}

# A resample that lacks a factor's level recodes the others, so that a coefficient may keep its name and mean another
# thing. Those that the resample's rows of the original design determine still mean the same.
undetermined <- function(values, found, design, rows) {
  lost <- names(values)[is.na(values)]
  if (!any(lost %in% colnames(design))) {
    if (!all(lost %in% names(found))) stop("the resample has no ", setdiff(lost, names(found))[1], call. = FALSE)
    return(lost)
  }
  own <- colnames(design) %in% names(values)
  x <- cbind(design[unique(rows), own, drop = FALSE], if (!"(Intercept)" %in% names(values) && has_baseline(design)) 1)
  x <- sweep(x, 2, pmax(sqrt(colSums(x^2)), .Machine$double.xmin), "/")
  parts <- svd(x, 0, ncol(x))
  free <- rowSums(parts$v[, seq_len(ncol(x)) > sum(parts$d > 1e-7 * parts$d[1]), drop = FALSE]^2) > 1e-10
  shifted <- ncol(x) > sum(own) && free[ncol(x)] # Thresholds stand for the intercept.
  c(lost, colnames(design)[own][free[seq_len(sum(own))]], if (shifted) setdiff(names(values), colnames(design)))
}

# A Cox model's design has no intercept, but its factors are coded as if it had.
has_baseline <- function(design) qr(cbind(1, design))$rank > qr(design)$rank || "(Intercept)" %in% colnames(design)

# The same for many resamples, whose rows come end to end. Each has a row of values, and an error or a warning or "".
in_batches <- function(refit, held, again, n_jobs) {
  if (is.null(refit)) {
    return(NULL)
  }
  k <- sum(!is.na(again$values))
  remark <- function(outcome) {
    said <- unlist(outcome[c("error", "warnings")], use.names = FALSE)
    c(said[!said %in% again$warnings], "")[1]
  }
  function(rows, copies, weights, sizes) {
    on.exit(expose(held, held$table))
    ends <- cumsum(sizes)
    one <- function(i) {
      own <- seq.int(to = ends[i], length.out = sizes[i])
      set.seed(1)
      guarded(refit, list(rows[own], copies[own], if (length(weights)) weights[own]))
    }
    found <- silently(on_workers(seq_along(sizes), one, n_jobs))
    failed <- vapply(found, function(each) is.null(each$value), NA)
    remarks <- vapply(found, remark, "")
    values <- matrix(NA_real_, k, length(sizes))
    values[, !failed] <- unlist(lapply(found, `[[`, "value"))
    list(values = values, failed = failed, remarks = unique(remarks), codes = match(remarks, unique(remarks)))
  }
}

on_workers <- function(items, work, n_jobs) {
  if (n_jobs == 1 || length(items) == 1 || .Platform$OS.type != "unix") {
    return(lapply(items, work))
  }
  found <- parallel::mclapply(items, work, mc.cores = n_jobs)
  if (!all(vapply(found, is.list, NA))) stop("A worker ended without its refits. Try a smaller n_jobs.", call. = FALSE)
  found
}
