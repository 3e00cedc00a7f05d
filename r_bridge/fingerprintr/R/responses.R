# Responses that are given in place of simulated ones, turned into the matrix of rows x resamples that Python takes.
#
# They come as a matrix, or as simulate() gives them: a data frame with a column for each resample. `model` is the
# description of a compiled model, which is the list from which Python builds that. These fields of it are read here:
#   family   The family, with its `name`.
#   levels   The categories of an ordered response, or NULL.
#   y        The response of each row that the fit used.
#   weights  Those rows' prior weights, which for a binomial response are the numbers of trials.
#   dropped  The numbers of the incomplete rows that the fit left out.

# A share times its trials may miss the whole number by a rounding error, so the product is rounded to these decimals.
successes_digits <- 8

# Returns the description that tells how to read responses, since only a compiled model takes them. That is a model for
# which Python has code of its own. A description of the kind "refitted" is of a fit that R's own call refits, and may
# have a compiled model among its quicker `ways`. If it has not, this returns NULL.
compiled_description <- function(model) {
  if (identical(model$kind, "refitted")) {
    return(attempt(model$ways$compiled()))
  }
  model
}

# Returns `responses` as a numeric matrix with a row for each row that the fit used, and a column for each resample. A
# binomial response is the number of successes, and an ordered one is its category's score.
response_matrix <- function(responses, model) {
  is_binomial <- isTRUE(model$family$name %in% c("binomial", "betabinomial"))
  if (is.list(responses) && !is.null(model$levels)) {
    responses <- lapply(responses, category_scores, model$levels)
  }
  are_shares <- is_binomial && are_simulated_shares(responses)
  if (is.list(responses)) {
    if (is_binomial) {
      responses <- lapply(responses, successes)
    }
    responses <- side_by_side(responses)
  }
  if (!is.numeric(responses) && !is.logical(responses)) {
    refuse_responses()
  }
  responses <- as.matrix(responses)
  storage.mode(responses) <- "double"
  responses <- without_dropped_rows(responses, model)
  if (are_shares && nrow(responses) == length(model$weights)) {
    return(round(responses * model$weights, digits = successes_digits))
  }
  responses
}

# Stops with the message for responses that are in no form that can be read.
refuse_responses <- function() {
  stop("responses must be numbers, with a column for each resample, as simulate() gives them.", call. = FALSE)
}

# Tells whether binomial responses are shares of their trials. They are if they come from simulate(), which marks its
# value with a seed, unless they are matrices of successes and failures.
are_simulated_shares <- function(responses) {
  !is.null(attr(responses, "seed")) && !any(vapply(responses, is.matrix, logical(1)))
}

# Returns the score of each ordered response in `y`, whose categories are `levels`. If all the categories' names are
# distinct numbers then those are the scores, and otherwise their positions are. Numbers are taken to be scores already.
category_scores <- function(y, levels) {
  if (is.numeric(y)) {
    return(y)
  }
  scores <- suppressWarnings(as.numeric(levels))
  if (!all(is.finite(scores)) || anyDuplicated(scores) > 0) {
    scores <- seq_along(levels)
  }
  scores[match(as.character(y), levels)]
}

# Returns the successes in a binomial response. simulate() gives that in the form that the fit had it: a factor whose
# first level is failure; a matrix of successes and failures; or shares, which are returned as they are.
successes <- function(y) {
  if (is.factor(y)) {
    failure <- levels(y)[1]
    return(y != failure)
  }
  if (is.matrix(y)) {
    successes_column <- 1
    return(y[, successes_column])
  }
  y
}

# Returns the share of successes in each row of a matrix of successes and failures. It is 0 where there are no trials.
share_of_successes <- function(y) {
  trials <- rowSums(y)
  shares <- successes(y) / trials
  shares[trials == 0] <- 0
  shares
}

# Binds a list of columns into a matrix. It stops if their lengths differ or if any is a factor, since cbind() would
# recycle the one and take the codes of the other.
side_by_side <- function(columns) {
  has_factor <- any(vapply(columns, is.factor, logical(1)))
  if (has_factor || length(unique(lengths(columns))) != 1) {
    refuse_responses()
  }
  do.call(cbind, as.list(columns))
}

# Returns the matrix `responses` without the rows that the fit left out, if it has them. simulate() gives those too
# under na.exclude.
without_dropped_rows <- function(responses, model) {
  n_dropped <- length(model$dropped)
  if (n_dropped > 0 && nrow(responses) == length(model$y) + n_dropped) {
    return(responses[-model$dropped, , drop = FALSE])
  }
  responses
}
