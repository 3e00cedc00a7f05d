# Carrying a bootstrap's replicates through the hooks of the package emmeans.
#
# emmeans' grid is an S4 object. Its slot `bhat` has the estimates, with NA for any that are not estimable; `V` has
# their covariance; and `linfct` has the linear functions of them that give the grid's rows. We keep the replicates,
# which are the estimable `bhat` from each resample, as the rows of its slot `post.beta`.
#
# Some classes of fits finish the grid by hooks, which are functions that they name in the slot `misc`. `postGridHook`
# returns a changed grid, and `estHook` computes estimates that are not linear in `bhat`. Either may know only of the
# estimates, and leave the replicates behind.

# Returns a `postGridHook` that applies the class's own hooks to each replicate as well as to the estimates.
# `class_hook` is the `postGridHook` whose place it takes, or NULL.
hook_for_replicates <- function(class_hook) {
  force(class_hook) # The caller is about to overwrite the field that this argument reads.
  function(grid, ...) {
    if (!is.null(grid@misc$estHook)) {
      grid <- without_estimate_hook(grid)
    }
    if (is.null(class_hook)) {
      return(grid)
    }
    finish <- hook_function(class_hook)
    if (anyNA(grid@bhat)) {
      # The hook may call regrid(), which fails on replicates that lack a column for some entry of `bhat`.
      finished <- finish(without_replicates(grid), ...)
    } else {
      finished <- finish(grid, ...)
    }
    is_estimable <- !is.na(finished@bhat)
    finished_replicate <- function(i) {
      replicate_grid <- finish(grid_at_replicate(grid, i), ...)
      replicate_grid@bhat[is_estimable]
    }
    # The first replicate shows whether the class's hook has dealt with them itself.
    first_replicate <- finished@post.beta[1, ]
    are_finished <- isTRUE(all.equal(first_replicate, finished_replicate(1), check.attributes = FALSE))
    if (!are_finished) {
      finished@post.beta <- stack_replicates(finished_replicate, nrow(grid@post.beta), sum(is_estimable))
    }
    finished
  }
}

# Returns a hook as a function. A class may give it as the name of one, which emmeans need not export.
hook_function <- function(hook) {
  if (is.character(hook)) {
    return(get(hook, asNamespace("emmeans")))
  }
  hook
}

# Returns `grid` with its i-th replicate as its estimates, and with no replicates.
grid_at_replicate <- function(grid, i) {
  grid@bhat[!is.na(grid@bhat)] <- grid@post.beta[i, ]
  without_replicates(grid)
}

# Returns `grid` with no replicates, which emmeans marks by matrix(NA).
without_replicates <- function(grid) {
  grid@post.beta <- matrix(NA)
  grid
}

# Returns a grid with the same rows and estimates as `grid`, but which needs no `estHook`. Its `bhat` and its replicates
# are what that hook gives, so each of its rows is simply one entry of `bhat`.
without_estimate_hook <- function(grid) {
  estimate_hook <- hook_function(grid@misc$estHook)
  # The hook gives a matrix of estimates, standard errors and degrees of freedom.
  estimate_column <- 1
  estimates_of <- function(any_grid) estimate_hook(any_grid, do.se = FALSE)[, estimate_column]
  bhat <- estimates_of(grid)
  is_estimable <- !is.na(bhat)
  estimates_of_replicate <- function(i) {
    estimates <- estimates_of(grid_at_replicate(grid, i))
    estimates[is_estimable]
  }
  replicates <- stack_replicates(estimates_of_replicate, nrow(grid@post.beta), sum(is_estimable))

  grid@bhat <- bhat
  identity_matrix <- diag(length(bhat))
  grid@linfct <- identity_matrix
  # The columns of `nbasis` span what is not estimable, and matrix(NA) says that everything is.
  if (all(is_estimable)) {
    grid@nbasis <- matrix(NA)
  } else {
    grid@nbasis <- identity_matrix[, !is_estimable, drop = FALSE]
  }
  grid@post.beta <- replicates
  grid@V <- stats::cov(replicates)
  # The hook has applied any offset already.
  grid@grid$.offset. <- NULL
  grid@misc[c("estHook", "vcovHook", "offset.mult")] <- NULL
  grid
}
