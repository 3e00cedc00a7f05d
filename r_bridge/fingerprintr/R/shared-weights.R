# Deciding what a fit's whole-number weights mean.
#
# They may be *frequencies*, which count the individuals that a row stands for. The bootstrap then draws individuals.
# Or they may be sampling weights, which stay with their row. These lists are passed about:
#   adapter    what the fit's class tells about itself (adapter_of)
#   recovered  a table of the rows that the fit used, and a call that fits any such table (recover_table)
# `column` is the name of the table's column of weights.

# Doubling the weights is taken to double the log-likelihood if the ratio is within this of 2.
doubling_tolerance <- 1e-5

# Returns the name of the table's column of weights if they might be frequencies, and otherwise NULL. For that they must
# be whole numbers that are not all 1, the `units` that are drawn must be rows (drawn_units), and the weights must not
# be among what each resample computes again (computed_parts).
whole_weights_column <- function(recovered, units, computed) {
  draws_rows <- is.null(units$labels) && is.null(units$crossed)
  if (!draws_rows || !is.name(recovered$call$weights)) {
    return(NULL)
  }
  column <- as.character(recovered$call$weights)
  if (column %in% names(computed$recipes) || !are_counts(recovered$table[[column]])) {
    return(NULL)
  }
  column
}

# Tells whether weights are whole numbers from 0 up that are not all 1.
are_counts <- function(weights) {
  if (!is.numeric(weights)) {
    return(FALSE)
  }
  are_whole <- !anyNA(weights) && all(weights >= 0 & weights == round(weights))
  are_whole && any(weights != 1)
}

# Tells whether a fit's weights are frequencies. `answer` is the user's word: "frequency", "sampling" or NULL. If the
# user has not said, and neither the fit nor its data shows it, it stops and asks.
are_frequencies <- function(fit, adapter, recovered, column, answer) {
  if (!is.null(answer)) {
    return(answer == "frequency")
  }
  if (isTRUE(adapter$frequencies)) {
    return(TRUE)
  }
  if (!could_be_frequencies(fit, adapter, recovered, column)) {
    return(FALSE)
  }
  weights <- recovered$table[[column]]
  only_leave_out_rows <- all(weights <= 1) # Such weights are all 0 or 1, and a row of weight 0 stands for no one.
  if (only_leave_out_rows || is_table_of_counts(recovered, column)) {
    return(TRUE)
  }
  n_rows <- format(length(weights), big.mark = ",")
  n_individuals <- format(sum(weights), big.mark = ",", scientific = FALSE)
  stop(
    "The fit's weights are whole numbers, and its data does not show what they mean. If its ", n_rows,
    " rows stand for ", n_individuals, " individuals who were each observed, give weights = \"frequency\". If each ",
    "row is one observation, as in a survey, give weights = \"sampling\".",
    call. = FALSE
  )
}

# Tells whether a fit treats its weights as it would treat frequencies. Unless its class tells, that is so if doubling
# them doubles the log-likelihood.
could_be_frequencies <- function(fit, adapter, recovered, column) {
  if (is_model_of_rates(fit, recovered)) {
    return(FALSE) # The weights of a model of rates are exposures.
  }
  if (!is.null(adapter$frequencies)) {
    return(!isFALSE(adapter$frequencies)) # A class that allows frequencies gives `maybe_frequencies`.
  }
  table <- recovered$table
  table[[column]] <- 2 * table[[column]]
  doubled_fit <- attempt(silently(fit_table(recovered, table)))
  if (is.null(doubled_fit)) {
    return(FALSE)
  }
  loglik <- loglik_or_null(fit)
  doubled_loglik <- loglik_or_null(doubled_fit)
  if (length(loglik) != 1 || length(doubled_loglik) != 1) {
    return(FALSE)
  }
  ratio <- doubled_loglik / loglik
  !is.na(ratio) && abs(ratio - 2) < doubling_tolerance
}

# Returns a fit's log-likelihood as a plain number, or NULL if it has none.
loglik_or_null <- function(fit) {
  attempt(as.numeric(stats::logLik(fit)))
}

# Tells whether a fit has a family for counts, but a response that is not all whole numbers.
is_model_of_rates <- function(fit, recovered) {
  family_name <- attempt(stats::family(fit)$family)
  is_for_counts <- length(family_name) == 1 && grepl("poisson|nbinom|Negative Binomial", family_name)
  y <- response_column(recovered)
  is_for_counts && is.numeric(y) && any(y != round(y), na.rm = TRUE)
}

# Tells whether the data is a contingency table whose counts are the weights.
#
# In such a table each row is one cell of a classification by the response and other columns, and most cells have a row.
# A survey's rows repeat, or differ only in an identifier or a measurement, which leaves most cells empty.
is_table_of_counts <- function(recovered, column) {
  weights <- recovered$table[[column]]
  could_classify <- function(values) is.atomic(values) && is.null(dim(values)) && !identical(values, weights)
  classifiers <- Filter(could_classify, unclass(recovered$table))
  response <- recovered$response
  if (is.null(response) || !response %in% names(classifiers)) {
    return(FALSE)
  }
  n_rows <- nrow(recovered$table)
  n_levels <- vapply(classifiers, function(values) length(unique(values)), numeric(1))

  # The rows are classified by the response, and then by each other column, the coarsest first. A column that splits no
  # cell only repeats what is known, and so does not multiply the number of possible cells.
  cells <- rep(1, n_rows)
  n_possible_cells <- 1
  coarsest_first <- names(sort(n_levels))
  other_names <- setdiff(coarsest_first, response)
  for (name in c(response, other_names)) {
    finer_cells <- copy_numbers(classifiers[[name]], cells) # This numbers each pair of a cell and a level.
    if (max(finer_cells) > max(cells)) {
      n_possible_cells <- n_possible_cells * n_levels[[name]]
    }
    cells <- finer_cells
  }
  is_response_measured <- !is_discrete(classifiers[[response]]) && n_levels[[response]] == n_rows
  fills_most_cells <- n_rows > n_possible_cells / 2
  has_one_row_per_cell <- !any(duplicated(cells))
  has_one_row_per_cell && fills_most_cells && !is_response_measured
}
