# Additive models from mgcv.
#
# mgcv makes a smooth's basis from the data, so in a resample its coefficients would mean another thing. The basis and
# its penalties are therefore *held*: the smooth is taken out of the formula, its columns go into the data as a matrix
# called basis.1., basis.2. and so on, and its penalties go into gam's argument `paraPen` for parametric terms.
#
# A *random* smooth, such as s(g, bs = "re"), is not held. It is a random effect, whose factor has the clusters to draw.
# An *adapter* is the list by which a fit tells how it can be refitted. shared-adapters.R explains its fields.

# The names of the functions that make a smooth in a formula.
smooth_makers <- c("s", "te", "ti", "t2")

# The start of the name of a held basis, and so of the names that a refit gives its coefficients.
basis_prefix <- "basis."

# Returns the adapter of a gam. It holds the smooths if it can. Otherwise, and in the `plainer` adapter that is used if
# holding them does not give the same fit, they are `rebuilt` in each resample and their coefficients get no intervals.
gam_adapter <- function(fit) {
  random_smooths <- Filter(is_random_smooth, fit$smooth)
  factors <- unlist(lapply(random_smooths, cluster_factor_of, frame = fit$model))
  adapter <- list(
    coefficients = gam_coefficients,
    factors = unique(factors),
    frequencies = frequencies_unless(fit$scale.estimated)
  )
  rebuilding_adapter <- c(adapter, list(rebuilt = smooth_makers))
  has_one_formula <- inherits(fit$formula, "formula") # One with several linear predictors has a list of them.
  has_smooths_to_hold <- length(random_smooths) < length(fit$smooth)
  if (!has_smooths_to_hold || !has_one_formula) {
    return(rebuilding_adapter)
  }
  adapter$rewrite <- function(call, holder, rows) with_held_smooths(fit, call, holder, rows)
  adapter$plainer <- rebuilding_adapter
  adapter
}

# Tells whether one of a fit's smooths is a random one.
is_random_smooth <- function(smooth) {
  inherits(smooth, c("random.effect", "fs.interaction"))
}

# Returns the name of the factor that has a random smooth's clusters: of its variables in the model `frame`, the factor
# with the most levels. It returns NULL if none of them is a factor.
cluster_factor_of <- function(smooth, frame) {
  n_levels <- vapply(frame[smooth$term], nlevels, integer(1))
  is_factor <- n_levels > 0
  if (!any(is_factor)) {
    return(NULL)
  }
  names(which.max(n_levels))
}

# Returns the positions of a smooth's coefficients among the fit's, which are also those of its columns.
smooth_columns <- function(smooth) {
  seq(smooth$first.para, smooth$last.para)
}

# Returns a gam's coefficients without those of its random smooths, which belong to the clusters and are no estimates of
# the model's. Those of held bases come last, where the smooths' are in the original fit.
gam_coefficients <- function(fit) {
  coefficients <- stats::coef(fit)
  random_columns <- unlist(lapply(Filter(is_random_smooth, fit$smooth), smooth_columns))
  coefficients <- coefficients[!seq_along(coefficients) %in% random_columns]
  is_of_basis <- startsWith(names(coefficients), basis_prefix)
  c(coefficients[!is_of_basis], coefficients[is_of_basis])
}

# Returns a gam's `call` with all but its random smooths held. It adds their matrices to the columns of the `holder`
# (shared-holder.R), which it changes in place. `rows` are the rows of the data that the fit used, and any other row
# gets NA.
with_held_smooths <- function(fit, call, holder, rows) {
  design <- stats::model.matrix(fit)
  design_rows <- match(seq_len(holder$n_rows), rows)
  predictors <- without_held_smooths(right_side(call$formula))
  smooths <- Filter(Negate(is_random_smooth), fit$smooth)
  penalties <- list()
  for (i in seq_along(smooths)) {
    smooth <- smooths[[i]]
    name <- paste0(basis_prefix, i, ".")
    holder$columns[[name]] <- design[design_rows, smooth_columns(smooth), drop = FALSE]
    holder$bases <- c(holder$bases, smooth$label)
    penalty <- smooth_penalty(smooth)
    if (length(penalty) > 0) {
      penalties[[name]] <- penalty
    }
    predictors <- base::call("+", predictors, as.name(name))
  }
  holder$rebuilt <- character()
  right_side(call$formula) <- predictors
  call$paraPen <- penalties
  call$knots <- NULL
  call
}

# Returns a smooth's entry for `paraPen`: a list of its penalty matrices, and of its smoothing parameters `sp` if it has
# them. It is NULL for a smooth that is not penalised.
smooth_penalty <- function(smooth) {
  if (isTRUE(smooth$fixed)) {
    return(NULL)
  }
  if (length(smooth$sp) == 0) {
    return(smooth$S)
  }
  c(smooth$S, list(sp = smooth$sp))
}

# Returns `node`, the right side of a formula or a part of it, with NULL in place of each smooth that is not random. A
# formula ignores a term that is NULL, and so the + and - around it keep both their sides and their meaning.
without_held_smooths <- function(node) {
  if (head_of(node) %in% c("+", "-") && is_two_sided(node)) {
    return(rewrite_arguments(node, without_held_smooths))
  }
  if (!head_of(node) %in% smooth_makers) {
    return(node)
  }
  basis_types <- attempt(eval(node$bs))
  is_random <- any(c("re", "fs") %in% basis_types)
  if (is_random) node else NULL
}
