# Deciding which parts of a fit's call each resample must compute again.
#
# What a call computes from the whole of its data, such as estimated weights, is itself an estimate, so each resample
# *recomputes* it. Other things are *held*: they stay with their rows as in the original fit. That goes for values that
# follow the order of the rows, as a lag's do, and for a predictor's basis, whose coefficients would otherwise mean
# another thing in each resample.
#
# A *recipe* records how a column or an argument was made, and has a *role* such as "response" (note_recipe). Its *kind*
# tells how it depends on the other rows (shared-recipe-kinds.R): "by row" if not at all, "positional" if by their
# order, "basis" if as a spline does, "rescaled" if only by a centre or a scale, and otherwise "computed". It is "lost"
# if it can no longer be run.
#
# These lists are passed about:
#   holder     the data's columns and the recipes (new_holder)
#   recovered  the table of the rows that the fit used, with its holder (grouped_table)
#   units      the rows or clusters that a resample draws (drawn_units)
#   request    what the user asked for (describe_any)
#   adapter    what the fit's class tells about itself (adapter_of)

# The largest share of the rows that may have no cluster, and so cannot be drawn. The loss of so few hardly changes what
# is computed from all the rows.
most_unlabelled_share <- 0.05

# Decides what is recomputed and what is held. Nothing is recomputed unless resamples draw units. It returns a list of:
#   held_terms        the text of what is held, though it reads other rows
#   recomputed_terms  the text of what is recomputed because it reads other rows
#   recipes           the recipes to run in each resample: those, and any that read a column which those make
#   sources           the columns and other objects that those recipes read (sources_of)
#   row_units         the number of the unit of each row of the data
# All but `held_terms` are NULL if no recipe could depend on the other rows.
computed_parts <- function(holder, units, request) {
  # Where grouping factors are crossed, there are no units to draw.
  draws_units <- request$draws_units && is.null(units$crossed)
  if (draws_units && !is.null(holder$fixed_choice)) {
    stop_for_fixed_choice(holder$fixed_choice)
  }
  recipes <- holder$recipes
  if (!any(vapply(recipes, needs_trial, logical(1)))) {
    return(nothing_recomputed(held_terms = holder$bases))
  }
  row_units <- seq_len(holder$n_rows)
  if (!is.null(units$all_labels)) {
    row_units <- label_numbers(units$all_labels)
  }
  kinds <- recipe_kinds(holder, row_units)
  roles <- vapply(recipes, function(recipe) recipe$role, character(1))
  texts <- vapply(recipes, function(recipe) recipe$text, character(1))
  if (draws_units) {
    require_none_lost(kinds, roles, texts)
  }
  # Beside a standardised response, a predictor's scale is part of a standardised coefficient. And a predictor that is
  # recomputed may share its centre with the others.
  if (any(kinds == "computed" & roles %in% c("response", "predictor"))) {
    kinds[kinds == "rescaled"] <- "computed"
  }

  is_recomputed <- rep(FALSE, length(recipes))
  if (draws_units) {
    is_recomputed <- kinds == "computed"
  }
  reads_recomputed <- reads_columns_of(recipes, recipes[is_recomputed])
  is_run <- is_recomputed | (kinds == "by row" & reads_recomputed)
  is_held <- !is_recomputed & kinds != "by row" & !is_taken_as_given(recipes, kinds, roles)
  list(
    held_terms = unique(c(holder$bases, texts[is_held])),
    recomputed_terms = unique(texts[is_recomputed]),
    recipes = recipes[is_run],
    sources = sources_of(holder, recipes[is_run]),
    row_units = row_units
  )
}

# Returns the list that computed_parts() describes, for a call of which no resample computes anything again.
nothing_recomputed <- function(held_terms) {
  list(held_terms = held_terms, recomputed_terms = NULL, recipes = NULL, sources = NULL, row_units = NULL)
}

# Stops if the response, or a column such as the weights, can no longer be computed. The arguments have an entry for
# each recipe.
require_none_lost <- function(kinds, roles, texts) {
  lost_texts <- texts[kinds == "lost" & roles %in% c("response", "other")]
  if (length(lost_texts) > 0) {
    stop(
      "The data from which this fit computed ", lost_texts[1], " is out of sight, so that cannot be computed for a ",
      "resample. Restore the data, or store that in a column and fit the model again.",
      call. = FALSE
    )
  }
}

# Tells for each of the `recipes` whether it reads a column of the data that one of the `recomputed` recipes makes. So
# log(v) does, if the call has data = transform(d, v = rank(x)).
reads_columns_of <- function(recipes, recomputed) {
  changing_columns <- names(Filter(is_data_column, recomputed))
  reads_one <- function(recipe) !is_data_column(recipe) && any(all.vars(recipe$node) %in% changing_columns)
  vapply(recipes, reads_one, logical(1))
}

# Tells for each recipe whether it is held without the user's being told. That goes for a choice of rows, a setting or a
# column of the data, if it follows the order of the rows or is lost: a choice of rows by their numbers, for example.
is_taken_as_given <- function(recipes, kinds, roles) {
  is_subset_or_setting <- roles %in% c("subset", "argument")
  is_column <- vapply(recipes, is_data_column, logical(1))
  cannot_be_recomputed <- kinds %in% c("positional", "lost")
  (is_subset_or_setting | is_column) & cannot_be_recomputed
}

# Returns computed_parts() for a mixed model. Python's own model is made from the fit's matrices and needs its data only
# for this, so data that is gone need not be an error.
computed_parts_of_mixed <- function(fit, request) {
  adapter <- adapter_of(fit)
  formula <- stats::formula(fit)
  arguments <- arguments_of(attempt(stats::getCall(fit)))
  chooses_rows <- names(arguments) %in% c("data", "subset")
  may_be_by_row <- !names(arguments) %in% c(arguments_without_rows, "formula")
  arguments <- arguments[chooses_rows | may_be_by_row]
  if (are_plainly_by_row(c(formula, arguments))) {
    return(nothing_recomputed(held_terms = NULL))
  }
  outcome <- tryCatch(
    list(recovered = grouped_table(fit, adapter, request$caller)),
    error = function(error) list(error = error)
  )
  if (is.null(outcome$error)) {
    units <- drawn_units(fit, outcome$recovered, request$clusters)
    return(computed_parts(outcome$recovered$holder, units, request))
  }

  # Without the data, predictors can be held; but the response, the weights and the offset may need recomputing.
  response <- left_side(formula)
  weights_and_offset <- arguments[names(arguments) %in% c("weights", "offset")]
  if (request$draws_units && !are_plainly_by_row(c(response, weights_and_offset))) {
    stop(outcome$error)
  }
  terms <- attempt(stats::terms(fit))
  variables <- arguments_of(attr(terms, "variables")) # That attribute is a call of list().
  held_variables <- Filter(Negate(is_plainly_by_row), variables)
  nothing_recomputed(held_terms = vapply(held_variables, deparse1, character(1)))
}

# Returns the numbers of the rows of the data from which resamples are drawn. `computed` is as computed_parts() returns
# it. They are the rows that the fit used, unless something is recomputed that also reads the rows which it left out.
drawn_rows <- function(recovered, units, computed, adapter) {
  # A fitter that drops rows first computes its terms from the used rows alone, but its subset still reads them all.
  reads_used_rows_only <- adapter$drops_first && is.null(computed$recipes[[argument_key("subset")]])
  if (length(computed$recipes) == 0 || reads_used_rows_only) {
    return(recovered$rows)
  }
  n_rows <- recovered$holder$n_rows
  if (is.null(units$labels)) {
    return(seq_len(n_rows))
  }
  labelled_rows <- which(!is.na(units$all_labels))
  labels_only_used_rows <- length(labelled_rows) == length(recovered$rows)
  n_unlabelled <- n_rows - length(labelled_rows)
  if (labels_only_used_rows && n_unlabelled > most_unlabelled_share * n_rows) {
    stop(
      "The call computes ", toString(computed$recomputed_terms), " from all ", n_rows, " rows of its data, so ",
      "clusters needs a label for those too that the fit left out. Give it one for every row of the data.",
      call. = FALSE
    )
  }
  labelled_rows
}
