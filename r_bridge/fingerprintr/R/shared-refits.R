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
  if (!is.null(outcome$error) || !is_same_fit(again, fit, adapter, estimate)) {
    refuse_unreproduced(fit, adapter, held, estimate, trimws(outcome$error[[1]]))
  }
  warnings <- unlist(outcome$warnings)
  usual <- if (is.null(adapter$telling)) warnings else grep(adapter$telling, warnings, value = TRUE, invert = TRUE)
  c(again, list(warnings = warnings, usual_warnings = usual, seconds = proc.time()[["elapsed"]] - started))
}

is_same_fit <- function(again, fit, adapter, estimate) {
  same_estimates(again$values, estimate, fit) && same_rows(again$fit, fit, adapter)
}

# The call as it was written tells whether the data is to blame.
refuse_unreproduced <- function(fit, adapter, held, estimate, error) {
  finding <- if (length(error)) paste0("fails (", error, ")") else "gives another fit"
  call <- held$made$call
  if (is.function(call[[1]]) && length(error)) {
    refuse_fit("This ", class(fit)[1], " fit keeps no call by which to refit it, and update() ", finding, ".")
  }
  call[[1]] <- held$made$fitter
  is_intact <- attempt({
    again <- silently(eval(call, held$made$home))
    is_same_fit(list(fit = again, values = as_estimates(adapter$coefficients(again))), fit, adapter, estimate)
  })
  if (isTRUE(is_intact)) {
    refuse_fit(
      "This fit's call gives the fit again, but ", finding, " when all that it reads row by row comes from one data ",
      "frame, as it must in a resample. Fit the model with data = , to a data frame that has each variable as a column."
    )
  }
  data <- if (is.null(held$source)) "Its data" else paste0("Its data, ", shortened(held$source), ",")
  refuse_fit(
    "Running this fit's call again ", finding, ". ", data, " or something else that the call names, is gone or has ",
    "changed since the fit. If so, fit the model again. If not, the fit is random or was altered, and cannot be ",
    "resampled."
  )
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

# A function from positions among the `drawn` rows of the data, the number of each one's cluster and any new weights, to
# the estimates.
refit_by_call <- function(adapter, held, again, apart, weighted, computed, drawn) {
  estimates <- table_estimates(adapter, held, again)
  as_resample <- function(columns, copies, rows) {
    if (isTRUE(adapter$is_series)) columns$.block <- cumsum(c(TRUE, diff(rows) != 1))
    for (name in apart) columns[[name]] <- told_apart(columns[[name]], copies)
    as_frame(columns, length(rows), held$table)
  }
  if (!length(computed$recipes)) {
    return(function(rows, copies, weights) {
      columns <- lapply(unclass(held$table), take_rows, rows)
      if (length(weights)) columns[[weighted]] <- weights
      estimates(as_resample(columns, copies, rows), rows)
    })
  }
  frequency <- if (!is.null(weighted)) utils::tail(all.vars(held$holder$recipes[[weighted]]$node), 1)
  recompute <- recomputing(computed, held$holder, frequency)
  function(rows, copies, weights) {
    rows <- drawn[rows]
    values <- recompute(rows, copies, weights)
    columns <- lapply(held$holder$data, take_rows, rows)
    if (length(weights)) columns[[weighted]] <- weights
    is_argument <- startsWith(names(values), "=")
    columns[names(values)[!is_argument]] <- values[!is_argument]
    arguments <- stats::setNames(values[is_argument], substring(names(values)[is_argument], 2))
    used <- match(rows, held$rows)
    kept <- which(if (is.null(arguments[["subset"]])) !is.na(used) else arguments[["subset"]])
    arguments[["subset"]] <- NULL
    table <- as_resample(lapply(columns, take_rows, kept), copies[kept], match(rows[kept], drawn))
    estimates(table, stats::na.omit(used[kept]), arguments)
  }
}

# The same for a new response, which comes in place of the weights.
refit_response <- function(adapter, held, again) {
  estimates <- table_estimates(adapter, held, again)
  function(rows, copies, response) estimates(replace(held$table, held$response, list(response)), rows)
}

# The same from a seed, for a response that the fit's own simulate() makes. NULL if that cannot.
refit_simulated <- function(adapter, held, again) {
  simulated <- function(seed) {
    set.seed(seed)
    stats::simulate(again$fit, nsim = 1)[[1]]
  }
  trial <- if (!is.null(held$response) && !is_dispersed(again$fit)) attempt(silently(simulated(1)))
  if (!is.atomic(trial) || NROW(trial) != nrow(held$table) || NCOL(trial) != NCOL(held$table[[held$response]])) {
    return(NULL)
  }
  estimates <- table_estimates(adapter, held, again)
  function(seed, ...) estimates(replace(held$table, held$response, list(simulated(seed))), seq_len(nrow(held$table)))
}

# A function from a table, and the original's rows that it holds, to those estimates that the original has.
table_estimates <- function(adapter, held, again) {
  known <- names(again$values)[!is.na(again$values)]
  design <- design_of(held, again)
  with_limits <- limits_by_call(adapter, held, again, design)
  function(table, rows, arguments = list()) {
    fit <- restarted_fit(adapter, held, table, arguments)
    found <- adapter$coefficients(fit)
    if (!identical(names(found), names(again$values))) found <- as_estimates(found)
    values <- stats::setNames(found[known], known)
    if (anyNA(values)) values[undetermined(values, found, design, rows)] <- NA
    with_limits(values, rows, fit, table, arguments)
  }
}

# The fit's matrix of predictors, or NULL.
design_of <- function(held, again) {
  fits_table <- function(design) is.matrix(design) && nrow(design) == nrow(held$table)
  design <- attempt(stats::model.matrix(again$fit))
  if (!fits_table(design)) design <- attempt(stats::model.matrix(stats::terms(again$fit), held$table))
  if (fits_table(design)) design
}

# Under separation a fitter may find no start of its own.
restarted_fit <- function(adapter, held, table, arguments) {
  if (is.null(adapter$restart)) {
    return(fit_table(held, table, arguments))
  }
  tryCatch(fit_table(held, table, arguments), error = function(first) {
    tryCatch(fit_table(held, table, c(arguments, adapter$restart)), error = function(second) stop(first))
  })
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
  force(n_jobs)
  if (is.null(refit)) {
    return(NULL)
  }
  k <- sum(!is.na(again$values))
  remark <- function(outcome) {
    said <- unlist(outcome[c("error", "warnings")], use.names = FALSE)
    c(said[!said %in% again$usual_warnings], "")[1]
  }
  one <- function(resample) {
    set.seed(1)
    guarded(refit, resample)
  }
  function(rows, copies, weights, sizes) {
    on.exit(expose(held, held$table))
    resamples <- Map(function(end, size) {
      own <- seq.int(to = end, length.out = size)
      list(rows[own], copies[own], if (length(weights)) weights[own])
    }, cumsum(sizes), sizes)
    found <- silently(on_workers(resamples, one, n_jobs, held))
    failed <- vapply(found, function(each) is.null(each$value), NA)
    remarks <- vapply(found, remark, "")
    values <- matrix(NA_real_, k, length(sizes))
    values[, !failed] <- unlist(lapply(found, `[[`, "value"))
    list(values = values, failed = failed, remarks = unique(remarks), codes = match(remarks, unique(remarks)))
  }
}
