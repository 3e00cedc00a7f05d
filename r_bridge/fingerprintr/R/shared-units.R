# What the case bootstrap draws from a fit's table: rows, the individuals that they stand for, or clusters.

# Whether the rows with each of the `inner` labels all have one of the `outer`.
is_nested <- function(inner, outer) {
  outer <- match(outer, outer)
  all(outer[match(inner, inner)] == outer)
}

# The table's grouping columns, by the names that the user knows. Each of the adapter's lies within those before it.
with_groups <- function(held, adapter) {
  for (i in seq_along(adapter$groups)) {
    name <- adapter$groups[i]
    if (is.null(held$table[[name]])) refuse_fit("The data has no column ", name, ", by which the fit is grouped.")
    if (i > 1 && !is_nested(held$table[[name]], held$table[[adapter$groups[i - 1]]])) {
      joined <- interaction(held$holder$data[adapter$groups[c(i - 1, i)]], drop = TRUE, sep = "/")
      held$holder$data[[name]] <- joined
      held$table[[name]] <- droplevels(joined[held$rows])
    }
  }
  c(held, list(groups = c(held$holder$groups, stats::setNames(adapter$groups, adapter$groups))))
}

# `labels` is NULL for rows, and `all_labels` has the unused rows' too. Copies of a cluster get new labels in the
# columns `apart`, and share those of `shared`. With `crossed` factors there is nothing to draw.
drawn_units <- function(fit, held, clusters) {
  groups <- if (inherits(fit, "clogit") && !length(held$groups)) held$holder$strata else held$groups
  all_labels <- if (is.null(clusters)) outermost_labels(held, groups) else given_labels(held, groups, clusters)
  if (is.null(all_labels)) {
    return(list(crossed = names(groups)))
  }
  labels <- all_labels[held$rows]
  if (anyNA(labels)) stop("clusters is missing in ", sum(is.na(labels)), " of the fit's rows.", call. = FALSE)
  within <- function(columns) vapply(columns, function(name) is_nested(held$table[[name]], labels), NA)
  columns <- c(held$groups, if (!inherits(fit, "survreg")) held$holder$strata)
  list(
    labels = labels, all_labels = all_labels, apart = unname(columns[within(columns)]),
    shared = names(held$groups)[!within(held$groups)]
  )
}

outermost_labels <- function(held, groups) {
  for (name in groups) {
    if (all(vapply(groups, function(other) is_nested(held$table[[other]], held$table[[name]]), NA))) {
      return(held$holder$data[[name]])
    }
  }
}

given_labels <- function(held, groups, clusters) {
  if (names_a_column(clusters)) {
    known <- same_factor(as.character(names(groups)), clusters)
    if (any(known)) {
      return(held$holder$data[[groups[known][1]]])
    }
    found <- held$holder$data[[clusters]]
    if (is.null(found) && is.null(held$source)) found <- value_of(held$holder, as.name(clusters))
    if (!has_rows(held$holder, found)) {
      factors <- if (length(groups)) paste0(" The fit is grouped by ", toString(names(groups)), ".")
      stop("clusters names ", clusters, ", and the data has no such column.", factors, call. = FALSE)
    }
    clusters <- found
  }
  if (!is.atomic(clusters) || !length(clusters) %in% c(held$holder$n, length(held$rows))) {
    stop("clusters must be a column's name, or a label for each of the ", held$holder$n, " rows.", call. = FALSE)
  }
  if (length(clusters) == held$holder$n) clusters else clusters[match(seq_len(held$holder$n), held$rows)]
}

# a:b is b:a.
same_factor <- function(names, name) vapply(strsplit(names, ":"), setequal, NA, trimws(strsplit(name, ":")[[1]]))

names_a_column <- function(clusters) is.character(clusters) && length(clusters) == 1

# Labels within clusters, numbered so that each copy of a cluster has its own.
copy_numbers <- function(labels, copies) {
  labels <- unclass(labels) # A factor would be matched as text.
  pairs <- copies * (length(labels) + 1) + match(labels, labels)
  match(pairs, unique(pairs))
}

# A resample's column, in which each copy of a cluster has labels of its own.
told_apart <- function(column, copies) replace(relabelled(column, copy_numbers(column, copies)), is.na(column), NA)

# `copies` count from 1, with none left out.
relabelled <- function(original, copies) {
  if (is.factor(original)) {
    return(structure(as.integer(copies), levels = as.character(seq_len(max(copies))), class = "factor"))
  }
  if (is.character(original)) as.character(copies) else copies
}
