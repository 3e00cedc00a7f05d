# Finding out by trial whether an expression in a fit's call depends on the other rows of the data, and how.
#
# A *recipe* records how a column or an argument of the call was made (note_recipe). Its `node` is the unevaluated
# expression. Its *sources* are the columns and other objects with a value for each row that the node reads. The
# `holder` has the data and the recipes (shared-holder.R). A *unit* is a row or a cluster, which the trials keep whole.
#
# Each recipe is computed from halves of the units, and from all of them in another order. That gives its *kind*:
#   "by row"      every row keeps its value, so it never needs computing again
#   "positional"  the values follow the order of the rows, as a lag's do
#   "basis"       it is a predictor's basis, such as poly(x, 2)
#   "rescaled"    it is a predictor that depends on the other rows only through a centre or a scale
#   "computed"    it depends on the other rows in any other way, as estimated weights do
#   "lost"        it can no longer be computed, since what it was made from is gone

# A predictor that calls only these and the row_functions (shared-expressions.R) is a function of centred or scaled
# variables.
scaling_functions <- c("scale", "mean", "sd")
# A change below this share of a value's spread is rounding.
unchanged_share <- 1e-8
# Values follow the order of the rows if shuffling changes them by more than this share of what halving does.
positional_share <- 0.5
# One column is a rescaling of another if their correlation is within this of 1 or -1.
rescaling_tolerance <- 1e-12
# Two values that cannot be subtracted, and are not equal, count as this far apart: as much as a whole spread.
complete_change <- 1

# Returns the kind of each of the holder's recipes, by name. `units` has the number of each row's unit.
recipe_kinds <- function(holder, units) {
  kinds <- rep("by row", length(holder$recipes))
  names(kinds) <- names(holder$recipes)
  tried <- Filter(needs_trial, holder$recipes)
  sources <- sources_of(holder, tried)
  trials <- trial_rows(units)
  kind_of <- function(recipe) recipe_kind(recipe, sources, trials, holder)
  kinds[names(tried)] <- silently(vapply(tried, kind_of, character(1)))
  kinds
}

# Tells whether a recipe's kind must be found by trial: it reads some variable, and is not plainly by row.
needs_trial <- function(recipe) {
  !is_plainly_by_row(recipe$node) && length(all.vars(recipe$node)) > 0
}

# Tells whether a recipe makes a column of the data itself, as it does where the call has data = transform(d, ...). Only
# such a recipe is `shown` to the user as a plain name, though a call computes it.
is_data_column <- function(recipe) {
  is.name(recipe$shown) && is.call(recipe$node)
}

# Returns the sources of some `recipes` as a named list: the data's columns that they read, and then any other object
# with a value for each row that they read, such as the data frame itself.
sources_of <- function(holder, recipes) {
  variable_names <- unique(unlist(lapply(recipes, function(recipe) all.vars(recipe$node))))
  column_names <- names(holder$data_columns)
  sources <- holder$data_columns[intersect(column_names, variable_names)]
  for (name in setdiff(variable_names, column_names)) {
    value <- attempt(get0(name, holder$scope))
    if (has_rows(holder, value)) {
      sources[[name]] <- value
    }
  }
  sources
}

# Computes a recipe from `sources` that have `n_rows` rows. Unless the recipe is for an argument that is no column, the
# result has a value for each of those rows.
recipe_value <- function(recipe, sources, n_rows, holder) {
  value <- eval(recipe$node, sources, holder$scope)
  if (recipe$role == "argument") {
    return(value)
  }
  if (recipe$role == "subset") {
    # A subset may be logicals or row numbers. This makes logicals of either, with FALSE for NA.
    all_rows <- seq_len(n_rows)
    chosen_rows <- all_rows[value]
    value <- all_rows %in% chosen_rows
  }
  if (recipe$role == "summary") {
    value <- rep(value, n_rows)
  }
  if (NROW(value) != n_rows) {
    stop(short_text(recipe$shown), " has no value for each row of the resample", call. = FALSE)
  }
  value
}

# Returns the rows on which recipes are tried, as a list of:
#   halves    the rows of the even units, of the earlier half, of the odd units and of the later half, unless empty
#   shuffled  all the rows, with the units in a random order
trial_rows <- function(units) {
  is_even <- units %% 2 == 0
  is_early <- units <= max(units) / 2
  halves <- list(which(is_even), which(is_early), which(!is_even), which(!is_early))
  list(halves = halves[lengths(halves) > 0], shuffled = silently(rows_of_shuffled_units(units)))
}

# Returns the kind of one recipe. `trials` is as trial_rows() returns it.
recipe_kind <- function(recipe, sources, trials, holder) {
  # Returns the recipe's value from some rows alone, or NULL if it fails for them.
  value_from <- function(rows) {
    attempt(recipe_value(recipe, lapply(sources, take_rows, rows), length(rows), holder))
  }
  whole_value <- value_from(seq_len(holder$n_rows))
  if (is.null(whole_value)) {
    return("lost")
  }

  halves <- trials$halves
  half_values <- lapply(halves, value_from)
  if (all(lengths(half_values) == 0)) {
    # No half gave a value. The recipe may have the number of rows written into it, so each is repeated up to that.
    halves <- lapply(halves, rep_len, length.out = holder$n_rows)
    half_values <- lapply(halves, value_from)
  }
  changes <- numeric(length(halves))
  for (i in seq_along(halves)) {
    changes[i] <- change_from_whole(recipe, half_values[[i]], halves[[i]], whole_value)
  }
  change_by_halving <- mean(changes, na.rm = TRUE)
  # The mean is NaN if the recipe failed for every half.
  if (!is.na(change_by_halving) && change_by_halving < unchanged_share) {
    return("by row")
  }

  shuffled_value <- value_from(trials$shuffled)
  change_by_shuffling <- change_from_whole(recipe, shuffled_value, trials$shuffled, whole_value)
  if (follows_order(change_by_shuffling, change_by_halving)) {
    return("positional")
  }
  if (recipe$role != "predictor") {
    return("computed")
  }
  predictor_kind(recipe, whole_value, half_values, holder)
}

# Tells whether a recipe's values follow the order of the rows, from how far the two trials changed them. If either
# trial failed, so that its change is missing, the answer is TRUE.
follows_order <- function(change_by_shuffling, change_by_halving) {
  if (is.na(change_by_shuffling) || is.na(change_by_halving)) {
    return(TRUE)
  }
  change_by_shuffling > positional_share * change_by_halving
}

# Returns how far a recipe's `value`, computed from some `rows` alone, is from what those rows had in `whole_value`,
# which was computed from them all. It is NA if `value` is NULL.
change_from_whole <- function(recipe, value, rows, whole_value) {
  if (is.null(value)) {
    return(NA)
  }
  if (recipe$role == "argument") {
    return(change_in(value, whole_value))
  }
  change_in(value, take_rows(whole_value, rows))
}

# Returns how far `value` is from what was `expected`. For numbers that is numeric_change(), and for labels it is the
# share of them that differ. Anything else gives 0 if the two are equal, and `complete_change` if not.
change_in <- function(value, expected) {
  if (!is.atomic(value) || !is.atomic(expected) || length(value) != length(expected)) {
    are_equal <- isTRUE(all.equal(value, expected, check.environment = FALSE))
    if (are_equal) {
      return(0)
    }
    return(complete_change)
  }
  if (!is.numeric(unclass(value)) || is.factor(value)) {
    return(mean(label_texts(value) != label_texts(expected)))
  }
  numeric_change(as.vector(unclass(value)), as.vector(unclass(expected)))
}

# Returns some labels as text that can be compared. A missing one becomes "NA".
label_texts <- function(labels) {
  texts <- as.character(labels)
  texts[is.na(texts)] <- "NA"
  texts
}

# Returns the mean distance between two vectors of numbers, in standard deviations of `expected`, or as a share of its
# size if it is constant. An entry that is finite in only one of them has changed completely, and one that is finite in
# neither has not changed.
numeric_change <- function(value, expected) {
  are_finite <- is.finite(value) & is.finite(expected)
  distances <- abs(value - expected) / spread_or_size(expected[are_finite])
  distances[!are_finite] <- 0
  distances[is.finite(value) != is.finite(expected)] <- complete_change
  mean(distances)
}

# Returns the standard deviation of some finite `numbers`, or their size if they do not vary. It is never 0, so that it
# can be divided by.
spread_or_size <- function(numbers) {
  if (length(numbers) > 1) {
    spread <- stats::sd(numbers)
    if (spread > 0) {
      return(spread)
    }
  }
  max(abs(numbers), .Machine$double.xmin)
}

# Returns the kind of a predictor that depends on the other rows, but not on their order: "rescaled", "basis" or
# "computed". `whole_value` was computed from all the rows, and each of `half_values` from a half of them.
predictor_kind <- function(recipe, whole_value, half_values, holder) {
  node <- recipe$node
  variables <- lapply(row_variables_in(node, holder), function(variable) value_of(holder, variable))
  if (is_data_column(recipe)) {
    # Such a column is made from whole data frames, any of whose columns it may rescale.
    frames <- Filter(is.data.frame, variables)
    variables <- do.call(c, lapply(frames, as.list))
  }
  if (calls_only(node, c(row_functions, scaling_functions))) {
    return("rescaled")
  }
  if (any(vapply(variables, is_rescaling, logical(1), value = whole_value))) {
    return("rescaled")
  }
  if (is_basis(node, whole_value, half_values, length(variables))) "basis" else "computed"
}

# Returns a list of the largest parts of an expression that are plainly a value for each row. In ns(log(x), 3) that is
# log(x).
row_variables_in <- function(node, holder) {
  if (!is_plainly_by_row(node)) {
    variables_by_argument <- lapply(arguments_of(node), row_variables_in, holder)
    return(unique(do.call(c, variables_by_argument)))
  }
  if (is.language(node) && has_rows(holder, value_of(holder, node))) {
    return(list(node))
  }
  NULL
}

# Tells whether a predictor that is made from `n_variables` variables is a basis. A basis has knots, as a spline has; or
# has levels that are named after them, as cut() gives; or makes several columns of one variable.
is_basis <- function(node, whole_value, half_values, n_variables) {
  # makepredictcall() writes a basis's knots into its call. It writes in the centre and scale of scale() too.
  predicting_call <- attempt(stats::makepredictcall(whole_value, node))
  has_knots <- head_of(node) != "scale" && !identical(predicting_call, node)
  half_levels <- unlist(lapply(half_values, levels))
  has_changing_levels <- is.factor(whole_value) && !all(half_levels %in% levels(whole_value))
  expands_one_variable <- NCOL(whole_value) > 1 && n_variables == 1
  has_knots || has_changing_levels || expands_one_variable
}

# Tells whether `value` is `variable` from another origin and in other units, column by column.
is_rescaling <- function(variable, value) {
  if (!is.numeric(variable) || !is.numeric(value) || NCOL(variable) != NCOL(value)) {
    return(FALSE)
  }
  correlations <- column_correlations(variable, value)
  length(correlations) > 0 && !anyNA(correlations) && all(1 - abs(correlations) < rescaling_tolerance)
}

# Returns the correlation of each column of `first` with the same column of `second`, over the complete rows; or NULL if
# those cannot be computed.
column_correlations <- function(first, second) {
  attempt(diag(stats::cor(as.matrix(first), as.matrix(second), use = "complete.obs")))
}
