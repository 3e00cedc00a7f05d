# Finding the columns by which a fit of an unknown class groups its rows. Such a column holds mere labels: the estimates
# change if its values go to other rows, but not if its levels get other names.

# With fewer levels, a column is more likely a covariate whose coefficients are not reported.
fewest_clusters <- 5
# The fitters of these classes have no grouping but those that are read from their calls.
plainly_grouped <- c(
  "lm", "mlm", "aov", "glm", "negbin", "nls", "polr", "clm", "clmm", "zeroinfl", "coxph", "coxph.penal", "clogit",
  "survreg", "lavaan", "lme", "gls", "gnls", "nlme", "lmerMod", "lmerModLmerTest", "glmerMod", "nlmerMod", "glmmTMB"
)

has_known_groupings <- function(fit) class(fit)[1] %in% plainly_grouped

# The same groups under other labels, in another order. Numbers get no values that a straight line would give them.
other_labels <- function(column) {
  codes <- match(column, sort(unique(column), na.last = TRUE))
  n <- max(codes)
  others <- if (n > 2) c(seq(2, n, 2), seq(1, n, 2))[codes] else 2 * (3 - codes)
  replace(relabelled(column, if (is.factor(column)) match(others, sort(unique(others))) else others), is.na(column), NA)
}

# Whether the fit to the table with some `changed` columns has the estimates that it had. NA if there is no such fit.
is_unmoved_by <- function(changed, held, adapter, again) {
  on.exit(expose(held, held$table))
  table <- replace(held$table, names(changed), changed)
  values <- attempt(silently(as_estimates(adapter$coefficients(fit_table(held, table)))))
  if (is.null(values)) NA else same_estimates(values[names(again$values)], again$values, again$fit)
}

# Those of the `columns` that the fit reads, and only as labels.
label_columns <- function(columns, held, adapter, again) {
  unmoved <- function(names, change) isTRUE(is_unmoved_by(lapply(held$table[names], change), held, adapter, again))
  order <- silently(sample.int(nrow(held$table)))
  unread <- function(names) unmoved(names, function(column) column[order])
  if (!length(columns) || unread(columns)) {
    return(character())
  }
  Filter(function(name) !unread(name) && unmoved(name, other_labels), columns)
}

# The table's columns that could be labels: they are discrete, and have no coefficients.
possible_labels <- function(held, again) {
  names <- setdiff(names(Filter(is_discrete, unclass(held$table))), c(held$response, held$groups))
  has_coefficient <- function(name) {
    column <- held$table[[name]]
    any(c(name, if (!is.numeric(column)) paste0(name, unique(column))) %in% names(again$values))
  }
  Filter(Negate(has_coefficient), names)
}

# The `units`, for a class whose groupings may not all be known. Any labels within its clusters are told apart.
proven_units <- function(units, held, adapter, again) {
  columns <- possible_labels(held, again)
  if (!is.null(units$labels)) {
    within <- Filter(function(name) is_nested(held$table[[name]], units$labels), setdiff(columns, units$apart))
    units$apart <- c(units$apart, label_columns(within, held, adapter, again))
    return(units)
  }
  sizes <- vapply(columns, function(name) length(unique(held$table[[name]])), 0)
  found <- label_columns(columns[sizes >= fewest_clusters & sizes < nrow(held$table)], held, adapter, again)
  if (length(found) && is.null(units$crossed)) {
    name <- shown_column(held$holder, found[1])
    stop(
      "This fit groups its rows by ", name, ", in a way that is not known for its class. To draw those groups, give ",
      "clusters = \"", name, "\". If its rows are independent, give clusters a label for each row.", call. = FALSE
    )
  }
  units
}

shown_column <- function(holder, name) {
  if (is.null(holder$recipes[[name]])) name else deparse1(holder$recipes[[name]]$shown)
}
