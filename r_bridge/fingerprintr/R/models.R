# Models as the plain lists that Python builds its own from.

describe_mixed <- function(fit, engine) {
  c(describe_fit(fit), list(kind = "mixed", through_lme4 = engine == "lme4"))
}

row_labels <- function(clusters, data) {
  if (is.null(clusters)) {
    return(NULL)
  }
  if (names_a_column(clusters)) {
    if (!clusters %in% colnames(data)) stop("The data has no column ", clusters, ".", call. = FALSE)
    clusters <- if (is.data.frame(data)) data[[clusters]] else data[, clusters]
  }
  if (length(clusters) != NROW(data)) stop("clusters must be a column's name, or a label for each row.", call. = FALSE)
  factor(clusters)
}

describe_likelihood <- function(loglik, data, start, lower, upper, gradient, clusters) {
  loglik <- match.fun(loglik)
  start <- unlist(start)
  if (is.list(data) && !is.data.frame(data)) stop("data must be a data frame, a matrix or a vector.", call. = FALSE)
  names <- if (is.null(names(start))) paste0("theta", seq_along(start) - 1) else names(start)
  labels <- row_labels(clusters, data)
  column <- if (names_a_column(clusters) && is.data.frame(data)) clusters
  bind <- function(rows, copies) {
    part <- take_rows(data, rows)
    if (!is.null(column) && copies[1] >= 0) part[[column]] <- relabelled(data[[column]], copies + 1)
    list(bind_loglik(loglik, part, names), if (!is.null(gradient)) bind_gradient(gradient, part, names))
  }
  list(
    kind = "mle", bind = bind, start = start, names = names, complete = stats::complete.cases(data),
    lower = by_name(lower, names, -Inf), upper = by_name(upper, names, Inf),
    clusters = if (!is.null(labels)) as.integer(labels), levels = levels(labels)
  )
}

by_name <- function(bound, names, default) {
  bound <- unlist(bound)
  if (is.null(names(bound)) && length(bound) %in% c(1, length(names))) {
    return(rep_len(bound, length(names)))
  }
  if (is.null(names(bound)) || !all(names(bound) %in% names)) {
    stop("A bound must be one number, one for each parameter, or named after the parameters.", call. = FALSE)
  }
  replace(rep(default, length(names)), match(names(bound), names), bound)
}
