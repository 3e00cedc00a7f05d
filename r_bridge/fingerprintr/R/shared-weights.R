# Whole-number weights may count the individuals that a row stands for, or be sampling weights that stay with their row.

# The table's column of weights, if rows are drawn, and the weights are given as whole numbers that are not all 1.
whole_weights <- function(held, units, computed) {
  column <- if (is.name(held$call$weights)) as.character(held$call$weights)
  if (!is.null(units$labels) || !is.null(units$crossed) || any(column %in% names(computed$recipes))) {
    return(NULL)
  }
  if (!is.null(column) && are_counts(held$table[[column]])) column
}

are_counts <- function(weights) {
  is.numeric(weights) && isTRUE(all(weights >= 0 & weights == round(weights)) && any(weights != 1))
}

# Whether the weights in that column count individuals. `answer` is the user's: "frequency", "sampling" or NULL.
are_frequencies <- function(fit, adapter, held, column, answer) {
  if (!is.null(answer)) {
    return(answer == "frequency")
  }
  if (isTRUE(adapter$frequencies)) {
    return(TRUE)
  }
  if (!could_count(fit, adapter, held, column)) {
    return(FALSE)
  }
  weights <- held$table[[column]]
  if (all(weights <= 1) || is_table_of_counts(held, column)) {
    return(TRUE)
  }
  stop(
    "The fit's weights are whole numbers, and its data does not show what they mean. If its ",
    format(length(weights), big.mark = ","), " rows stand for ", format(sum(weights), big.mark = ",", scientific = 99),
    " individuals who were each observed, give weights = \"frequency\". If each row is one observation, as in a ",
    "survey, give weights = \"sampling\".", call. = FALSE
  )
}

# Unless the class tells, weights could count individuals if twice as many give twice the log-likelihood. Those of
# rates, in a model for counts, are exposures.
could_count <- function(fit, adapter, held, column) {
  y <- if (!is.null(held$response)) held$table[[held$response]]
  of_counts <- isTRUE(grepl("poisson|nbinom|Negative Binomial", attempt(stats::family(fit)$family)))
  if (of_counts && is.numeric(y) && any(y != round(y), na.rm = TRUE)) {
    return(FALSE)
  }
  if (!is.null(adapter$frequencies)) {
    return(!isFALSE(adapter$frequencies))
  }
  held$table[[column]] <- 2 * held$table[[column]]
  ratio <- attempt(as.numeric(stats::logLik(silently(fit_table(held, held$table)))) / as.numeric(stats::logLik(fit)))
  isTRUE(abs(ratio - 2) < 1e-5)
}

# In a contingency table each row is one cell of a classification by the response and other columns, and most cells have
# a row. A survey's rows repeat, or differ only in an identifier or a measurement, which leaves most cells empty.
is_table_of_counts <- function(held, column) {
  is_other <- function(values) is.atomic(values) && is.null(dim(values)) && !identical(values, held$table[[column]])
  columns <- Filter(is_other, unclass(held$table))
  if (!isTRUE(held$response %in% names(columns))) {
    return(FALSE)
  }
  sizes <- vapply(columns, function(values) length(unique(values)), 0)
  cells <- rep(1, nrow(held$table))
  n_cells <- 1
  for (name in unique(c(held$response, names(sort(sizes))))) {
    finer <- copy_numbers(columns[[name]], cells)
    if (max(finer) > max(cells)) n_cells <- n_cells * sizes[[name]]
    cells <- finer
  }
  is_measured <- !is_discrete(columns[[held$response]]) && sizes[[held$response]] == length(cells)
  !anyDuplicated(cells) && length(cells) > n_cells / 2 && !is_measured
}

is_discrete <- function(values) {
  is_whole <- is.numeric(values) && all(values == round(values), na.rm = TRUE)
  is.null(dim(values)) && (is.factor(values) || is.character(values) || is_whole)
}
