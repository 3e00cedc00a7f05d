# Computing again, for one resample, what a fit's call computes from the whole of its data.
#
# A *recipe* records how a column or an argument of the call was made (note_recipe). Its *sources* are the columns and
# other objects with a value for each row that it reads. `computed` has the recipes to run and their sources
# (computed_parts), and the `holder` has the original columns (shared-holder.R). A *unit* is a row or a cluster, as a
# resample draws it, and each time that it is drawn is a *copy*.
#
# A source may be a whole data frame, so a column among the sources is found by its *path*. That is a list of:
#   column_name  the column's name
#   index        what finds the column in sources[[index]]: its name, after that of any data frame that it is in

# Relabelling a column has no effect if it changes every recipe by less than this, as change_in() measures it.
relabelling_tolerance <- 1e-4

# Returns a function that runs the recipes on a resample, and returns their values by name. Its arguments are:
#   rows     the numbers of the resample's rows in the data
#   copies   for each of those rows, the number of the drawn unit that it belongs to
#   weights  the resample's new frequencies, or NULL. They replace any source column that is called `weights_name`
recomputing <- function(computed, holder, weights_name) {
  recipes <- computed$recipes
  sources <- computed$sources
  predictor_names <- names(Filter(function(recipe) recipe$role == "predictor", recipes))
  paths <- column_paths(sources)
  label_paths <- paths_of_labels(paths, computed, holder)
  leads_to_weights <- function(path) identical(path$column_name, weights_name)
  weights_paths <- Filter(leads_to_weights, paths)

  function(rows, copies, weights) {
    resampled <- lapply(sources, take_rows, rows)
    has_frequencies <- !is.null(weights)
    if (has_frequencies) {
      copies <- seq_along(rows) # Each row then comes at most once, and is a unit of its own.
    }
    for (path in label_paths) {
      resampled[[path$index]] <- told_apart(resampled[[path$index]], copies)
    }
    if (has_frequencies) {
      for (path in weights_paths) {
        resampled[[path$index]] <- weights
      }
    }
    values <- run_recipes(recipes, resampled, length(rows), holder)
    for (name in predictor_names) {
      original <- take_rows(holder$columns[[name]], rows)
      values[[name]] <- with_signs_of(original, values[[name]])
    }
    values
  }
}

# Runs the `recipes` in turn on `sources` that have `n_rows` rows, and returns their values by name. A column of the
# data that one recipe makes is a source for those after it.
run_recipes <- function(recipes, sources, n_rows, holder) {
  values <- list()
  for (name in names(recipes)) {
    recipe <- recipes[[name]]
    values[[name]] <- recipe_value(recipe, sources, n_rows, holder)
    if (is_data_column(recipe)) {
      sources[[name]] <- values[[name]]
    }
  }
  values
}

# Returns a predictor's recomputed `value`, with the sign of each column turned to agree with the `original` column for
# the same rows. The sign of a principal component, for example, means nothing and may differ in any resample.
with_signs_of <- function(original, value) {
  if (!is.numeric(value) || NCOL(value) != NCOL(original)) {
    return(value)
  }
  correlations <- column_correlations(original, value)
  # A column that is constant in the resample has no correlation, and keeps its sign.
  is_reversed <- !is.na(correlations) & correlations < 0
  if (!any(is_reversed)) {
    return(value)
  }
  signs <- ifelse(is_reversed, -1, 1)
  value * rep(signs, each = NROW(value))
}

# Returns a list of the paths of all the columns among the sources.
column_paths <- function(sources) {
  paths <- list()
  for (name in names(sources)) {
    if (is.data.frame(sources[[name]])) {
      path_in_frame <- function(column_name) list(column_name = column_name, index = c(name, column_name))
      paths <- c(paths, lapply(names(sources[[name]]), path_in_frame))
    } else {
      path <- list(column_name = name, index = name)
      paths <- c(paths, list(path))
    }
  }
  paths
}

# Returns those `paths` whose columns are mere labels within the units, so that each copy of a unit needs new ones. Such
# a column can be given other labels with no effect on any recipe, unlike a year that is used as a number.
paths_of_labels <- function(paths, computed, holder) {
  # Returns the recipes' values from these sources, or NULL if any recipe fails.
  values_from <- function(sources) {
    attempt(silently(run_recipes(computed$recipes, sources, holder$n_rows, holder)))
  }
  original_values <- values_from(computed$sources)
  has_labels <- function(path) {
    sources <- computed$sources
    column <- sources[[path$index]]
    if (!is_discrete(column) || !is_nested(column, computed$row_units)) {
      return(FALSE)
    }
    sources[[path$index]] <- other_labels(column)
    values <- values_from(sources)
    if (is.null(values)) {
      return(FALSE)
    }
    changes <- unlist(Map(change_in, values, original_values))
    all(changes < relabelling_tolerance)
  }
  Filter(has_labels, paths)
}
