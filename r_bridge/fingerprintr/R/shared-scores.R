# The scores of a model whose rows depend on its parameters only through a few linear predictors.
#
# A row's *score* is the gradient of its weighted log-likelihood in the parameters, theta. Each predictor is
# eta = X theta + offset, and its matrix X is called its *design*. By the chain rule, the score is the sum over the
# predictors of the log-likelihood's derivative in eta, times the row of X. Those derivatives are taken by central
# differences, so a model needs to give only its log-likelihood.

# A central difference moves a predictor to either side by this share of a natural change in it.
predictor_difference_step <- 1e-4

# Returns a function from theta to the scores, as a matrix of rows by parameters.
#   designs          a named list of each predictor's design. Every one has a column for every parameter
#   offsets          a list of each predictor's offset, under the same names
#   weights          each row's weight
#   loglik           a function that takes the predictors by those names, and returns each row's log-likelihood
#   natural_changes  a list of the size of a natural change in some predictors, by name. For any other it is 1
predictor_scores <- function(designs, offsets, weights, loglik, natural_changes = list()) {
  steps <- stats::setNames(rep(predictor_difference_step, length(designs)), names(designs))
  for (name in names(natural_changes)) {
    steps[[name]] <- predictor_difference_step * natural_changes[[name]]
  }
  function(theta) {
    etas <- list()
    for (name in names(designs)) {
      etas[[name]] <- as.vector(designs[[name]] %*% theta) + offsets[[name]]
    }
    scores <- 0
    for (name in names(designs)) {
      step <- steps[[name]]
      moved <- etas
      moved[[name]] <- etas[[name]] + step
      above <- do.call(loglik, moved)
      moved[[name]] <- etas[[name]] - step
      below <- do.call(loglik, moved)
      weighted_slopes <- weights * (above - below) / (2 * step)
      scores <- scores + weighted_slopes * designs[[name]]
    }
    scores
  }
}

# Returns the designs of predictors that each have parameters of their own. `matrices` is a named list of each one's
# matrix. Each is widened to have a column for every parameter, with 0 for those of the other predictors.
widened_designs <- function(matrices) {
  widths <- vapply(matrices, ncol, integer(1))
  predictor_of_column <- rep(names(matrices), widths)
  designs <- list()
  for (name in names(matrices)) {
    design <- matrix(0, nrow(matrices[[name]]), sum(widths))
    design[, predictor_of_column == name] <- matrices[[name]]
    designs[[name]] <- design
  }
  designs
}
