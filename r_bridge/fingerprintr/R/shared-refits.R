# Refitting one resample by the fit's own call. Every quicker way is checked against this, and falls back on it.
#
# A *refit function* returns one resample's estimates: all but those that are NA in the original fit. Its arguments are:
#   rows     the resample's rows, as positions among the rows from which resamples are drawn
#   copies   for each of those rows, the number of the drawn unit that it belongs to. A cluster that is drawn twice has
#            two numbers
#   weights  the rows' new frequencies if the bootstrap draws individuals, and otherwise NULL
#
# These lists are passed about:
#   adapter    what the fit's class tells about itself (adapter_of)
#   recovered  a table of the rows that the fit used, and a call that fits any such table (recover_table)
#   reference  that call's fit to the whole table, with its estimates (reference_fit)
#   plan       what a resample draws, and what it computes again (resampling_plan)
# The *design* is the reference fit's matrix of predictors, with a row for each row of the table.

# A singular value of a design counts as 0 unless it is above this share of the largest.
design_rank_tolerance <- 1e-7
# A coefficient is undetermined if its direction has more than this squared length in the design's null space.
null_space_tolerance <- 1e-10

# Returns the refit function for resamples of rows or clusters.
refit_by_call <- function(adapter, recovered, reference, plan) {
  estimates_from <- table_estimator(adapter, recovered, reference)
  as_table <- resample_table_maker(adapter, recovered, plan)
  if (length(plan$computed$recipes) > 0) {
    return(refit_recomputing(estimates_from, as_table, recovered, plan))
  }
  function(rows, copies, weights) {
    columns <- lapply(unclass(recovered$table), take_rows, rows)
    if (!is.null(weights)) {
      columns[[plan$weights_column]] <- weights
    }
    table <- as_table(columns, rows, copies)
    estimates_from(table, rows)
  }
}

# Returns a function that makes a resample's table from its `columns`. `rows` and `copies` are as for a refit function.
# Each copy of a cluster gets labels of its own, and each block of a series gets a number in the column .block.
resample_table_maker <- function(adapter, recovered, plan) {
  is_series <- isTRUE(adapter$is_series)
  relabelled_names <- plan$units$relabelled
  function(columns, rows, copies) {
    if (is_series) {
      # A block starts at the first row, and at each row that does not follow the one before it in the data.
      starts_block <- c(TRUE, diff(rows) != 1)
      columns$.block <- cumsum(starts_block)
    }
    for (name in relabelled_names) {
      columns[[name]] <- told_apart(columns[[name]], copies)
    }
    as_frame(columns, length(rows), recovered$table)
  }
}

# Returns the refit function for a call that computes something from the whole data, which each resample must compute
# again. Its resamples may have rows that the fit left out. Those take part in what is computed, and are then left out
# again. `estimates_from` is from table_estimator(), and `as_table` from resample_table_maker().
refit_recomputing <- function(estimates_from, as_table, recovered, plan) {
  holder <- recovered$holder
  recompute <- recomputing(plan$computed, holder, weights_variable(holder, plan$weights_column))
  argument_keys <- names(Filter(makes_argument, plan$computed$recipes))
  function(rows, copies, weights) {
    data_rows <- plan$rows[rows]
    values <- recompute(data_rows, copies, weights)
    columns <- lapply(holder$columns, take_rows, data_rows)
    if (!is.null(weights)) {
      columns[[plan$weights_column]] <- weights
    }
    # Each value is either a column of the table or an argument of the call.
    is_argument <- names(values) %in% argument_keys
    columns[names(values)[!is_argument]] <- values[!is_argument]
    arguments <- values[is_argument]
    names(arguments) <- argument_of_key(names(arguments))

    # The subset is applied here, and not by the call. If it is not computed again, the fit's own rows are kept.
    table_rows <- match(data_rows, recovered$rows)
    if ("subset" %in% names(arguments)) {
      kept <- which(arguments[["subset"]])
      arguments[["subset"]] <- NULL
    } else {
      kept <- which(!is.na(table_rows))
    }
    kept_columns <- lapply(columns, take_rows, kept)
    table <- as_table(kept_columns, rows[kept], copies[kept])
    design_rows <- stats::na.omit(table_rows[kept])
    estimates_from(table, design_rows, arguments)
  }
}

# Returns the name of the user's variable from which the table's `weights_column` was made: "n" for weights = d$n. That
# is the last variable in the column's recipe. It is NULL if there is no such column, or no such variable.
weights_variable <- function(holder, weights_column) {
  if (is.null(weights_column)) {
    return(NULL)
  }
  recipe <- holder$recipes[[weights_column]]
  variable_names <- all.vars(recipe$node)
  if (length(variable_names) == 0) {
    return(NULL)
  }
  variable_names[length(variable_names)]
}

# Returns a refit function for new responses. Its `rows` are all the rows, and its third argument is the response.
refit_response <- function(adapter, recovered, reference) {
  estimates_from <- table_estimator(adapter, recovered, reference)
  function(rows, copies, response) {
    estimates_from(table_with_response(recovered, response), rows)
  }
}

# Returns a refit function for responses that the fit's own simulate() makes, or NULL if that cannot make suitable ones.
# The function takes a seed, and ignores its other arguments.
refit_simulated <- function(adapter, recovered, reference) {
  # What lme4 simulates from a glmer with a dispersion is not the fitted model: see require_simulable().
  if (is.null(recovered$response) || is_dispersed(reference$fit)) {
    return(NULL)
  }
  simulate_response <- function(seed) {
    set.seed(seed)
    responses <- stats::simulate(reference$fit, nsim = 1)
    responses[[1]]
  }
  trial <- attempt(silently(simulate_response(seed = 1)))
  if (!could_be_response(trial, recovered)) {
    return(NULL)
  }
  estimates_from <- table_estimator(adapter, recovered, reference)
  all_rows <- seq_len(nrow(recovered$table))
  function(seed, ...) {
    table <- table_with_response(recovered, simulate_response(seed))
    estimates_from(table, all_rows)
  }
}

# Tells whether `value` is a vector or a matrix with the shape of the recovered table's response.
could_be_response <- function(value, recovered) {
  if (is.null(value) || !is.atomic(value)) {
    return(FALSE)
  }
  NROW(value) == nrow(recovered$table) && NCOL(value) == NCOL(response_column(recovered))
}

# Returns the recovered table with another response.
table_with_response <- function(recovered, response) {
  table <- recovered$table
  table[recovered$response] <- list(response)
  table
}

# Returns a function that fits a resample's `table`, and returns those estimates that are not NA in the reference fit.
# One that the resample does not determine is NA, and one that runs to infinity is infinite. The function's `rows` are
# the resample's rows of the design, and its `arguments` replace those of the call.
table_estimator <- function(adapter, recovered, reference) {
  reference_names <- names(reference$estimates)
  wanted_names <- reference_names[!is.na(reference$estimates)]
  design <- design_of(recovered, reference)
  with_limits <- limits_by_call(adapter, recovered, reference, design)
  function(table, rows, arguments = list()) {
    fit <- fit_or_restart(adapter, recovered, table, arguments)
    coefficients <- adapter$coefficients(fit)
    if (!identical(names(coefficients), reference_names)) {
      coefficients <- as_estimates(coefficients)
    }
    estimates <- stats::setNames(coefficients[wanted_names], wanted_names)
    if (anyNA(estimates)) {
      estimates[undetermined_names(estimates, names(coefficients), design, rows)] <- NA
    }
    standard_errors <- function() errors_by_call(adapter, recovered, fit, table, arguments)
    with_limits(estimates, rows, standard_errors)
  }
}

# Returns the design, or NULL if the reference fit has none that matches the table.
design_of <- function(recovered, reference) {
  matches_table <- function(design) is.matrix(design) && nrow(design) == nrow(recovered$table)
  design <- attempt(stats::model.matrix(reference$fit))
  if (!matches_table(design)) {
    design <- attempt(stats::model.matrix(stats::terms(reference$fit), recovered$table))
  }
  if (matches_table(design)) design else NULL
}

# Fits a table. If that fails it tries once more with the adapter's `restart` arguments, since a fitter may find no
# start of its own where an optimum is infinite. If both fail, it raises the first error.
fit_or_restart <- function(adapter, recovered, table, arguments) {
  if (is.null(adapter$restart)) {
    return(fit_table(recovered, table, arguments))
  }
  restart <- function(first_error) {
    tryCatch(
      fit_table(recovered, table, c(arguments, adapter$restart)),
      error = function(second_error) stop(first_error)
    )
  }
  tryCatch(fit_table(recovered, table, arguments), error = restart)
}

# Returns the names of those of a resample's `estimates` that it does not determine, given that some are NA.
# `fitted_names` are those of all the coefficients of its fit, and `rows` are its rows of the design.
#
# A resample that lacks a factor's level recodes the other levels, so a coefficient may keep its name and mean another
# thing. Only those that its rows of the original design determine still mean the same.
undetermined_names <- function(estimates, fitted_names, design, rows) {
  missing_names <- names(estimates)[is.na(estimates)]
  if (!any(missing_names %in% colnames(design))) {
    # The design has none of the missing estimates. The fit may report them as NA, but without them it is another model.
    absent_names <- setdiff(missing_names, fitted_names)
    if (length(absent_names) > 0) {
      stop("the resample has no ", absent_names[1], call. = FALSE)
    }
    return(missing_names)
  }
  x <- design[unique(rows), colnames(design) %in% names(estimates), drop = FALSE]
  if ("(Intercept)" %in% names(estimates) || !is_coded_with_intercept(design)) {
    return(c(missing_names, colnames(x)[is_undetermined(x)]))
  }

  # The model has something else in place of an intercept, such as thresholds or a baseline hazard.
  undetermined <- is_undetermined(cbind(1, x))
  added_intercept <- 1
  is_intercept_undetermined <- undetermined[added_intercept]
  predictor_names <- colnames(x)[undetermined[-added_intercept]]
  threshold_names <- character()
  if (is_intercept_undetermined) {
    threshold_names <- setdiff(names(estimates), colnames(design))
  }
  c(missing_names, predictor_names, threshold_names)
}

# Tells for each column of a matrix of predictors whether its coefficient is undetermined. That is so if it takes part
# in some combination of the columns that is 0 in every row.
is_undetermined <- function(x) {
  least_length <- .Machine$double.xmin # A column of zeros must not be divided by 0.
  column_lengths <- pmax(sqrt(colSums(x^2)), least_length)
  normalised <- sweep(x, 2, column_lengths, "/")
  decomposition <- svd(normalised, nu = 0, nv = ncol(x))
  singular_values <- decomposition$d
  rank <- sum(singular_values > design_rank_tolerance * max(singular_values))
  is_beyond_rank <- seq_len(ncol(x)) > rank
  null_space <- decomposition$v[, is_beyond_rank, drop = FALSE]
  rowSums(null_space^2) > null_space_tolerance
}

# Tells whether a design's factors are coded as for a model with an intercept. A Cox model's design has no such column,
# but is coded so: no combination of its columns is constant.
is_coded_with_intercept <- function(design) {
  if ("(Intercept)" %in% colnames(design)) {
    return(TRUE)
  }
  with_intercept <- cbind(1, design)
  qr(with_intercept)$rank > qr(design)$rank
}
