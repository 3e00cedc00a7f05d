# Finding by trial the columns by which a fit of an unknown class groups its rows.
#
# Such a column holds mere *labels*: the estimates change if its values go to other rows, but not if its levels get
# other names. These lists are passed about:
#   adapter    what the fit's class tells about itself (adapter_of)
#   recovered  a table of the rows that the fit used, and a call that fits any such table (grouped_table)
#   reference  that call's fit to the whole table, with its estimates (reference_fit)
#   units      the rows or clusters that a resample draws (drawn_units)

# The fewest levels with which a column is taken for clusters. One with fewer is more likely a covariate whose
# coefficients are not reported.
fewest_clusters <- 5

# The classes whose fitters have no groupings but those that are read from their calls.
plainly_grouped_classes <- c(
  "lm", "mlm", "aov", "glm", "negbin", "nls", "polr", "clm", "clmm", "zeroinfl", "coxph", "coxph.penal", "clogit",
  "survreg", "lavaan", "lme", "gls", "gnls", "nlme", "lmerMod", "lmerModLmerTest", "glmerMod", "nlmerMod", "glmmTMB"
)

# Tells whether a fit's groupings are all known without a trial. That does not carry over to a class that inherits.
has_known_groupings <- function(fit) {
  class(fit)[1] %in% plainly_grouped_classes
}

# Returns the `units` of a fit whose groupings may not all be known, after a search for columns of labels.
#   - If clusters are drawn, any such column that lies within them is added to those that a resample relabels.
#   - If rows are drawn, any such column shows that they are not independent, and it stops. A fit whose known
#     groupings are `crossed` has nothing to draw in any case, and is let through.
proven_units <- function(units, adapter, recovered, reference) {
  table <- recovered$table
  candidates <- possible_label_columns(recovered, reference)
  draws_clusters <- !is.null(units$labels)
  if (draws_clusters) {
    lies_within <- function(name) is_nested(table[[name]], units$labels)
    candidates <- Filter(lies_within, setdiff(candidates, units$relabelled))
    units$relabelled <- c(units$relabelled, proven_label_columns(candidates, adapter, recovered, reference))
    return(units)
  }
  could_be_clusters <- function(name) {
    n_levels <- length(unique(table[[name]]))
    n_levels >= fewest_clusters && n_levels < nrow(table)
  }
  candidates <- Filter(could_be_clusters, candidates)
  groupings <- proven_label_columns(candidates, adapter, recovered, reference)
  if (length(groupings) > 0 && is.null(units$crossed)) {
    name <- users_name_for(recovered$holder, groupings[1])
    stop(
      "This fit groups its rows by ", name, ", in a way that is not known for its class. To draw those groups, give ",
      "clusters = \"", name, "\". If its rows are independent, give clusters a label for each row.",
      call. = FALSE
    )
  }
  units
}

# Returns the names of the table's columns that could be labels. They are discrete, have no coefficients, and are
# neither the response nor a known grouping factor.
possible_label_columns <- function(recovered, reference) {
  discrete_names <- names(Filter(is_discrete, as.list(recovered$table)))
  candidates <- setdiff(discrete_names, c(recovered$response, recovered$groups))
  has_coefficient <- function(name) {
    column <- recovered$table[[name]]
    coefficient_names <- name
    if (!is.numeric(column)) {
      # R names a level's coefficient by the column and then the level.
      coefficient_names <- c(name, paste0(name, unique(column)))
    }
    any(coefficient_names %in% names(reference$estimates))
  }
  Filter(Negate(has_coefficient), candidates)
}

# Returns those of the `candidates`, which are names of columns, that the fit reads, and only as labels.
proven_label_columns <- function(candidates, adapter, recovered, reference) {
  if (length(candidates) == 0) {
    return(character())
  }
  shuffled_rows <- silently(sample.int(nrow(recovered$table)))
  shuffle <- function(column) column[shuffled_rows]
  ignores <- function(change, column_names) is_unmoved_by(change, column_names, adapter, recovered, reference)
  # One refit settles the case in which the fit reads none of them.
  if (ignores(shuffle, candidates)) {
    return(character())
  }
  has_labels <- function(name) !ignores(shuffle, name) && ignores(other_labels, name)
  Filter(has_labels, candidates)
}

# Tells whether the estimates stay the same when the function `change` is applied to each of some columns of the table.
# It is FALSE if the changed table cannot be fitted.
is_unmoved_by <- function(change, column_names, adapter, recovered, reference) {
  # The reference fit's methods may look for its data, so the original table is put back.
  on.exit(expose_table(recovered, recovered$table))
  table <- recovered$table
  table[column_names] <- lapply(table[column_names], change)
  fit_changed_table <- function() fit_and_estimates(fit_table(recovered, table), adapter)
  refit <- attempt(silently(fit_changed_table()))
  if (is.null(refit)) {
    return(FALSE)
  }
  estimates <- refit$estimates[names(reference$estimates)]
  isTRUE(are_same_estimates(estimates, reference$estimates, reference$fit))
}

# Returns the text by which the user knows a column of the table: its name, or the expression from which it was made.
users_name_for <- function(holder, column_name) {
  recipe <- holder$recipes[[column_name]]
  if (is.null(recipe)) column_name else deparse1(recipe$shown)
}
