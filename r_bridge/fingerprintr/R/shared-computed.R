# What a call computes from the whole of its data, such as estimated weights, is computed again in each resample.
#
# Each expression is tried on halves of the units. If every row keeps its value there, it needs no computing. If the
# values follow the order of the rows, as a lag's do, they stay with their rows. So does a predictor's basis, whose
# coefficients would otherwise mean another thing in each resample.

# These give a row's value from that row alone, so a call with no others needs no trial.
row_functions <- c(
  "(", "+", "-", "*", "/", "^", "%%", "%/%", "==", "!=", "<", ">", "<=", ">=", "&", "|", "||", "!", "~", ":", "$", "I",
  "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "round", "floor", "pmin", "pmax", "ifelse",
  "is.na", "cbind", "factor", "as.factor", "ordered", "interaction", "as.numeric", "as.integer", "Surv", "offset",
  "strata", "qlogis", "plogis", "qnorm", "asin", "asinh", "atanh", "expm1", "ceiling", "sign", "relevel"
)
# With these as well, a predictor is a function of centred or scaled variables.
scaling_functions <- c("scale", "mean", "sd")
# A change below this share of a value's spread is rounding.
unchanged_share <- 1e-8
# Values follow the order of the rows if shuffling changes them by this share of what halving does.
positional_share <- 0.5
# Rows with no cluster cannot be drawn. Up to this share, their loss hardly changes what is computed from all.
most_unlabelled <- 0.05

is_plainly_by_row <- function(node) is_made_of(node, row_functions)

is_made_of <- function(node, functions) {
  if (!is.call(node) || identical(node[[1]], as.name("::"))) {
    return(TRUE)
  }
  head_of(node) %in% functions && all(vapply(as.list(node)[-1], is_made_of, NA, functions))
}

# The data's columns, and the other objects with a value for each row that the `recipes` name, such as the data itself.
sources_of <- function(holder, recipes) {
  named <- unique(unlist(lapply(recipes, function(recipe) all.vars(recipe$node))))
  outside <- lapply(stats::setNames(nm = setdiff(named, names(holder$given))), function(name) {
    attempt(get0(name, holder$others))
  })
  c(holder$given[intersect(names(holder$given), named)], Filter(function(value) has_rows(holder, value), outside))
}

# A recipe's value from some sources, which have `n` rows.
cooked <- function(recipe, sources, n, holder) {
  value <- eval(recipe$node, sources, holder$others)
  if (recipe$role == "argument") {
    return(value)
  }
  if (recipe$role == "subset") value <- seq_len(n) %in% seq_len(n)[value]
  if (recipe$role == "summary") value <- rep(value, n)
  if (NROW(value) != n) stop(shortened(recipe$shown), " has no value for each row of the resample", call. = FALSE)
  value
}

# The rows of four halves of the units, and of all of them in another order.
trial_rows <- function(units) {
  shuffled <- silently(sample.int(max(units)))[units]
  sides <- list(units %% 2 == 0, units <= max(units) / 2)
  halves <- c(lapply(sides, which), lapply(sides, function(side) which(!side)))
  list(halves = Filter(length, halves), shuffled = order(shuffled))
}

# How far a value is from what was `expected`: as a share of its spread if it is a number, and else of its entries.
change_in <- function(value, expected) {
  if (!is.atomic(value) || !is.atomic(expected) || length(value) != length(expected)) {
    return(as.numeric(!isTRUE(all.equal(value, expected, check.environment = FALSE))))
  }
  if (!is.numeric(unclass(value)) || is.factor(value)) {
    return(mean(paste(value) != paste(expected)))
  }
  numeric_change(c(unclass(value)), c(unclass(expected)))
}

numeric_change <- function(value, expected) {
  both <- is.finite(value) & is.finite(expected)
  spread <- if (sum(both) > 1) stats::sd(expected[both]) else 0
  if (spread == 0) spread <- max(abs(expected[both]), .Machine$double.xmin)
  mean(ifelse(both, abs(value - expected) / spread, is.finite(value) != is.finite(expected)))
}

# One of "by row", "positional", "basis", "rescaled" and "computed"; or "lost", if what it was made from is gone.
kind_of <- function(recipe, sources, trials, holder) {
  on_rows <- function(rows) attempt(cooked(recipe, lapply(sources, take_rows, rows), length(rows), holder))
  whole <- on_rows(seq_len(holder$n))
  if (is.null(whole)) {
    return("lost")
  }
  change <- function(value, rows) {
    if (is.null(value)) NA else change_in(value, if (recipe$role == "argument") whole else take_rows(whole, rows))
  }
  halves <- lapply(trials$halves, on_rows)
  if (!length(unlist(halves))) { # It may have the number of rows written into it.
    trials$halves <- lapply(trials$halves, rep_len, holder$n)
    halves <- lapply(trials$halves, on_rows)
  }
  halved <- mean(unlist(Map(change, halves, trials$halves)), na.rm = TRUE)
  if (isTRUE(halved < unchanged_share)) {
    return("by row")
  }
  shuffled <- change(on_rows(trials$shuffled), trials$shuffled)
  if (!isTRUE(shuffled <= positional_share * halved)) {
    return("positional")
  }
  if (recipe$role == "predictor") predictor_kind(recipe, whole, halves, holder) else "computed"
}

predictor_kind <- function(recipe, whole, halves, holder) {
  node <- recipe$node
  variables <- lapply(innermost_variables(node, holder), value_of, holder = holder)
  if (is_data_column(recipe)) variables <- do.call(c, lapply(Filter(is.data.frame, variables), as.list))
  if (is_made_of(node, c(row_functions, scaling_functions)) || any(vapply(variables, is_rescaling, NA, whole))) {
    return("rescaled")
  }
  if (is_basis(node, whole, halves, length(variables))) "basis" else "computed"
}

# A basis has knots, or levels that are named after them, or makes several columns of one variable.
is_basis <- function(node, whole, halves, n_variables) {
  has_knots <- head_of(node) != "scale" && !identical(attempt(stats::makepredictcall(whole, node)), node)
  has_own_levels <- is.factor(whole) && !all(unlist(lapply(halves, levels)) %in% levels(whole))
  has_knots || has_own_levels || NCOL(whole) > 1 && n_variables == 1
}

is_data_column <- function(recipe) is.name(recipe$shown) && is.call(recipe$node)

# The largest parts of an expression that are plainly a value for each row.
innermost_variables <- function(node, holder) {
  if (is_plainly_by_row(node)) {
    return(if (is.language(node) && has_rows(holder, value_of(holder, node))) list(node))
  }
  unique(do.call(c, lapply(as.list(node)[-1], innermost_variables, holder)))
}

# Whether `value` is `variable` from another origin and in other units.
is_rescaling <- function(variable, value) {
  if (!is.numeric(variable) || !is.numeric(value) || NCOL(variable) != NCOL(value)) {
    return(FALSE)
  }
  correlations <- attempt(diag(stats::cor(as.matrix(variable), as.matrix(value), use = "complete.obs")))
  length(correlations) > 0 && isTRUE(all(1 - abs(correlations) < unchanged_share^1.5))
}

# The `recipes` to compute again from their `sources`, and the text of those that are `held` though they read other
# rows. `labels` has the cluster of each of the data's rows, or is NULL.
computed_parts <- function(holder, labels, draws_units) {
  if (draws_units && !is.null(holder$fixed_choice)) refuse_fixed_choice(holder$fixed_choice)
  recipes <- holder$recipes
  tried <- Filter(function(recipe) !is_plainly_by_row(recipe$node) && length(all.vars(recipe$node)), recipes)
  if (!length(tried)) {
    return(list(held = holder$bases))
  }
  units <- if (is.null(labels)) seq_len(holder$n) else match(labels, unique(labels))
  kinds <- stats::setNames(rep("by row", length(recipes)), names(recipes))
  kinds[names(tried)] <- silently(vapply(tried, kind_of, "", sources_of(holder, tried), trial_rows(units), holder))
  roles <- vapply(recipes, `[[`, "", "role")
  texts <- vapply(recipes, `[[`, "", "text")
  if (draws_units && any(lost <- kinds == "lost" & roles %in% c("response", "other"))) {
    stop(
      "The data from which this fit computed ", texts[lost][1], " is out of sight, so that cannot be computed for a ",
      "resample. Restore the data, or store that in a column and fit the model again.", call. = FALSE
    )
  }
  # Beside a standardised response, a predictor's scale is part of a standardised coefficient. And a predictor that is
  # computed again may share its centre with the others.
  if (any(kinds == "computed" & roles %in% c("response", "predictor"))) kinds[kinds == "rescaled"] <- "computed"
  again <- kinds == "computed" & draws_units
  changed <- names(Filter(is_data_column, recipes[again]))
  follows <- function(recipe) !is_data_column(recipe) && any(all.vars(recipe$node) %in% changed)
  needed <- again | kinds == "by row" & vapply(recipes, follows, NA)
  # Neither a choice of rows by their numbers, nor a column of data that was made from other rows, is of interest.
  is_given <- roles %in% c("subset", "argument") | vapply(recipes, is_data_column, NA)
  is_given <- is_given & kinds %in% c("positional", "lost")
  list(
    recipes = recipes[needed], sources = sources_of(holder, recipes[needed]), units = units,
    again = unique(texts[again]), held = unique(c(holder$bases, texts[!again & kinds != "by row" & !is_given]))
  )
}

# The same for a mixed model, which is compiled from its matrices and needs its data only for this.
computed_parts_of_mixed <- function(fit, asked) {
  adapter <- adapter_of(fit)
  arguments <- as.list(attempt(stats::getCall(fit)))[-1]
  formula <- stats::formula(fit)
  others <- arguments[!names(arguments) %in% setdiff(c(not_by_row, "formula"), c("data", "subset"))]
  if (all(vapply(c(formula, others), is_plainly_by_row, NA))) {
    return(list())
  }
  held <- tryCatch(with_groups(recover_table(fit, adapter, asked$caller), adapter), error = identity)
  if (inherits(held, "error")) {
    essential <- c(formula[[2]], others[names(others) %in% c("weights", "offset")])
    if (asked$draws_units && !all(vapply(essential, is_plainly_by_row, NA))) stop(held)
    variables <- as.list(attr(attempt(stats::terms(fit)), "variables"))[-1]
    return(list(held = vapply(Filter(Negate(is_plainly_by_row), variables), deparse1, "")))
  }
  units <- drawn_units(fit, held, asked$clusters)
  computed_parts(held$holder, units$all_labels, asked$draws_units && is.null(units$crossed))
}

# The data's rows that are drawn. What is computed again reads those too that the fit left out.
drawn_rows <- function(held, units, computed, adapter) {
  if (!length(computed$recipes) || adapter$late && is.null(computed$recipes[["=subset"]])) {
    return(held$rows)
  }
  rows <- if (is.null(units$labels)) seq_len(held$holder$n) else which(!is.na(units$all_labels))
  if (length(rows) == length(held$rows) && held$holder$n - length(rows) > most_unlabelled * held$holder$n) {
    stop(
      "The call computes ", toString(computed$again), " from all ", held$holder$n, " rows of its data, so clusters ",
      "needs a label for those too that the fit left out.", call. = FALSE
    )
  }
  rows
}

# A function from some of the data's rows, and the number of each one's unit, to the value of each recipe. `weights` are
# new frequencies for the source that is `weighted`.
recomputing <- function(computed, holder, weighted) {
  sources <- computed$sources
  values_from <- function(sources, n) {
    values <- list()
    for (name in names(computed$recipes)) {
      values[[name]] <- cooked(computed$recipes[[name]], sources, n, holder)
      if (is_data_column(computed$recipes[[name]])) sources[[name]] <- values[[name]]
    }
    values
  }
  predictors <- names(Filter(function(recipe) recipe$role == "predictor", computed$recipes))
  places <- column_places(sources)
  labels <- label_places(places, sources, computed$units, function(sources) values_from(sources, holder$n))
  frequencies <- Filter(function(place) identical(place[length(place)], weighted), places)
  function(rows, copies, weights) {
    drawn <- lapply(sources, take_rows, rows)
    if (length(weights)) copies <- seq_along(rows)
    for (place in labels) drawn[[place]] <- told_apart(drawn[[place]], copies)
    for (place in if (length(weights)) frequencies) drawn[[place]] <- weights
    values <- values_from(drawn, length(rows))
    for (name in predictors) values[[name]] <- with_signs_of(take_rows(holder$data[[name]], rows), values[[name]])
    values
  }
}

# The sign of a principal component means nothing, so each column is turned to agree with the original's.
with_signs_of <- function(original, value) {
  if (!is.numeric(value) || NCOL(value) != NCOL(original)) {
    return(value)
  }
  agreement <- attempt(diag(stats::cor(as.matrix(original), as.matrix(value), use = "complete.obs")))
  if (!any(agreement < 0, na.rm = TRUE)) value else value * rep(ifelse(agreement < 0, -1, 1), each = NROW(value))
}

# The places of the labels within `units`. They can be changed without effect, unlike a year that is used as a number.
label_places <- function(places, sources, units, values_from) {
  original <- attempt(silently(values_from(sources)))
  Filter(function(place) {
    column <- sources[[place]]
    if (!is_discrete(column) || !is_nested(column, units)) {
      return(FALSE)
    }
    sources[[place]] <- other_labels(column)
    values <- attempt(silently(values_from(sources)))
    length(values) > 0 && all(unlist(Map(change_in, values, original)) < sqrt(unchanged_share))
  }, places)
}

# The index of each column among the sources: its name, after that of any data frame which holds it.
column_places <- function(sources) {
  places <- lapply(names(sources), function(name) {
    if (is.data.frame(sources[[name]])) lapply(names(sources[[name]]), function(own) c(name, own)) else list(name)
  })
  do.call(c, places)
}
