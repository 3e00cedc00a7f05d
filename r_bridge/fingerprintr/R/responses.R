# The user's own responses, as a matrix of rows x resamples.

# Only a compiled model takes responses, and its description tells how to read them.
response_model <- function(model) {
  if (identical(model$kind, "refitted")) attempt(model$ways$compiled()) else model
}

response_matrix <- function(responses, model) {
  binomial <- isTRUE(model$family$name %in% c("binomial", "betabinomial"))
  if (is.list(responses) && !is.null(model$levels)) responses <- lapply(responses, as_scores, model$levels)
  simulated_shares <- !is.null(attr(responses, "seed")) && !any(vapply(responses, is.matrix, TRUE))
  if (is.list(responses)) responses <- side_by_side(lapply(responses, if (binomial) successes else identity))
  if (!is.numeric(responses) && !is.logical(responses)) {
    stop("responses must be numbers, with a column for each resample, as simulate() gives them.", call. = FALSE)
  }
  responses <- kept_rows(as.matrix(responses) + 0, model)
  shares <- binomial && simulated_shares && nrow(responses) == length(model$weights)
  if (shares) round(responses * model$weights, 8) else responses
}

# Ordered categories go by their names if all are numbers, and otherwise by their positions.
as_scores <- function(y, levels) {
  named <- suppressWarnings(as.numeric(levels))
  scores <- if (all(is.finite(named)) && !anyDuplicated(named)) named else seq_along(levels)
  if (is.numeric(y)) y else scores[match(as.character(y), levels)]
}

# simulate() gives a binomial response in the form that the fit had it: a factor, successes and failures, or shares.
successes <- function(y) {
  if (is.factor(y)) y != levels(y)[1] else if (is.matrix(y)) y[, 1] else y
}

side_by_side <- function(columns) {
  if (!any(vapply(columns, is.factor, TRUE)) && length(unique(lengths(columns))) == 1) do.call(cbind, columns)
}

# Under na.exclude, simulate() also gives the rows that the fit left out.
kept_rows <- function(responses, model) {
  padded <- length(model$dropped) && nrow(responses) == length(model$y) + length(model$dropped)
  if (padded) responses[-model$dropped, , drop = FALSE] else responses
}
