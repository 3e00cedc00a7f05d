# Deciding what the case bootstrap draws from a fit's data. These *units* are either its rows or its clusters.
#
# `recovered` is as recover_table() returns it. Its `table` has the rows that the fit used, whose numbers are its
# `rows`, and its `holder` has the same columns for all the rows of the data. `clusters` is the user's argument: the
# name of a column or a grouping factor, a label for each row, or NULL.
#
# A vector of `groups` has the names of some of the table's grouping columns. Each entry is itself named as the user
# knows that factor, as in c("school:class" = "held.2.").

# Returns recover_table() of a fit, with the further field `groups`. That has all its grouping factors: those that were
# found in its call, and those that its `adapter` names.
grouped_table <- function(fit, adapter, caller) {
  recovered <- recover_table(fit, adapter, caller)
  for (i in seq_along(adapter$groups)) {
    name <- adapter$groups[i]
    if (is.null(recovered$table[[name]])) {
      refuse_fit("The data has no column ", name, ", by which the fit is grouped. Add it, and fit the model again.")
    }
    if (i > 1) {
      recovered <- with_nested_labels(recovered, inner = name, outer = adapter$groups[i - 1])
    }
  }
  adapter_groups <- stats::setNames(adapter$groups, adapter$groups)
  recovered$groups <- c(recovered$holder$groups, adapter_groups)
  recovered
}

# Returns `recovered` with the labels of the column `inner` made to lie within those of the column `outer`. The model
# nests them, but the data may use the same inner labels again in each outer group.
with_nested_labels <- function(recovered, inner, outer) {
  if (is_nested(recovered$table[[inner]], recovered$table[[outer]])) {
    return(recovered)
  }
  holder <- recovered$holder
  joined <- interaction(holder$columns[c(outer, inner)], drop = TRUE, sep = "/")
  holder$columns[[inner]] <- joined # The holder is an environment, so this changes it in place.
  recovered$table[[inner]] <- droplevels(joined[recovered$rows])
  recovered
}

# Returns the units of a fit. If they are clusters, that is a list of:
#   labels      the cluster of each row that the fit used
#   all_labels  the cluster of each row of the data
#   relabelled  the names of the table's columns of groups or strata that lie within clusters. A cluster that is drawn
#               twice must get new labels in these
#   shared      the user's names for the grouping factors whose levels span the clusters
# Otherwise the list has only `crossed`. That is NULL if the units are the rows. If the fit has grouping factors of
# which none contains the others, it has their names, and there is nothing to draw.
drawn_units <- function(fit, recovered, clusters) {
  groups <- recovered$groups
  if (inherits(fit, "clogit") && length(groups) == 0) {
    groups <- recovered$holder$strata # A conditional logistic model's strata are its matched sets.
  }
  if (is.null(clusters)) {
    all_labels <- outermost_labels(recovered, groups)
  } else {
    all_labels <- labels_from_user(recovered, groups, clusters)
  }
  if (is.null(all_labels)) {
    crossed_names <- if (length(groups) > 0) names(groups) else NULL
    return(list(crossed = crossed_names))
  }
  labels <- all_labels[recovered$rows]
  if (anyNA(labels)) {
    stop("clusters is missing in ", sum(is.na(labels)), " of the fit's rows. Give each a label.", call. = FALSE)
  }

  label_columns <- recovered$groups
  # Each stratum of a survreg fit has an estimate of its own, its scale, and so must keep its label.
  if (!inherits(fit, "survreg")) {
    label_columns <- c(label_columns, recovered$holder$strata)
  }
  lies_within <- function(name) is_nested(recovered$table[[name]], labels)
  list(
    labels = labels,
    all_labels = all_labels,
    relabelled = unname(Filter(lies_within, label_columns)),
    shared = names(Filter(Negate(lies_within), recovered$groups))
  )
}

# Returns each data row's label in the one of the `groups` that contains all the others, or NULL if none does.
outermost_labels <- function(recovered, groups) {
  for (name in groups) {
    lies_within <- function(other) is_nested(recovered$table[[other]], recovered$table[[name]])
    if (all(vapply(groups, lies_within, logical(1)))) {
      return(recovered$holder$columns[[name]])
    }
  }
  NULL
}

# Returns each data row's label according to the user's `clusters`. If that labels only the rows that the fit used, the
# others get NA.
labels_from_user <- function(recovered, groups, clusters) {
  n_rows <- recovered$holder$n_rows
  labels <- clusters
  if (names_a_column(clusters)) {
    is_named <- is_same_factor(as.character(names(groups)), clusters)
    if (any(is_named)) {
      first_match <- min(which(is_named))
      column_name <- groups[[first_match]]
      return(recovered$holder$columns[[column_name]])
    }
    labels <- cluster_column(recovered, groups, clusters)
  }
  has_right_length <- length(labels) %in% c(n_rows, length(recovered$rows))
  if (!is.atomic(labels) || !has_right_length) {
    stop("clusters must be a column's name, or a label for each of the ", n_rows, " rows.", call. = FALSE)
  }
  if (length(labels) == n_rows) {
    return(labels)
  }
  positions_among_used <- match(seq_len(n_rows), recovered$rows)
  labels[positions_among_used]
}

# Returns the column of the data that has this `name`, or stops. If the fit's call names no data, it may be a variable.
cluster_column <- function(recovered, groups, name) {
  holder <- recovered$holder
  column <- holder$columns[[name]]
  if (is.null(column) && is.null(recovered$origin$call$data)) {
    column <- value_of(holder, as.name(name))
  }
  if (!has_rows(holder, column)) {
    problem <- paste0("clusters names ", name, ", and the data has no such column.")
    if (length(groups) > 0) {
      problem <- paste0(problem, " The fit is grouped by ", toString(names(groups)), ".")
    }
    stop(problem, " Name one of the data's columns, or give a label for each row.", call. = FALSE)
  }
  column
}

# Tells for each of the `factor_names` whether it is the grouping factor `name`. The factor a:b is the same as b:a.
is_same_factor <- function(factor_names, name) {
  variables <- trimws(unlist(strsplit(name, ":")))
  vapply(strsplit(factor_names, ":"), setequal, logical(1), y = variables)
}

# Tells whether an argument such as `clusters` is the name of a column, and not a label for each row.
names_a_column <- function(clusters) {
  is.character(clusters) && length(clusters) == 1
}
