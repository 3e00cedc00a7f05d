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

describe_gev <- function(formula, data, scale, shape, clusters, periods, at) {
  formulas <- lapply(list(formula, scale, shape), stats::as.formula)
  if (!identical(lengths(formulas), c(3L, 2L, 2L))) {
    stop("formula needs a response, as in y ~ x, and scale and shape must have none.", call. = FALSE)
  }
  data <- as.data.frame(data)
  labels <- row_labels(clusters, data)
  frames <- lapply(formulas, stats::model.frame, data = data, na.action = stats::na.pass)
  rows <- do.call(stats::complete.cases, c(frames[lengths(frames) > 0], if (!is.null(labels)) list(labels)))
  frames <- lapply(frames, function(frame) without_unused_levels(frame[rows, , drop = FALSE]))
  if (!is.null(c(stats::model.offset(frames[[2]]), stats::model.offset(frames[[3]])))) {
    stop("Only the location can have an offset.", call. = FALSE)
  }
  y <- stats::model.response(frames[[1]])
  matrices <- gev_matrices(frames)
  if (!is.numeric(y) || !all(is.finite(c(y, unlist(matrices$designs), matrices$offset)))) {
    stop("The response and the covariates must be finite numbers.", call. = FALSE)
  }
  model <- list(
    kind = "gev", label = deparse1(formulas[[1]]), response_name = deparse1(formulas[[1]][[2]]), y = y, rows = rows,
    matrices = matrices, clusters = if (!is.null(labels)) as.character(labels), periods = periods
  )
  coded <- gev_coder(frames, matrices, utils::head(data[rows, , drop = FALSE], 1))
  model$new_rows <- function(newdata) gev_rows(coded, frames, newdata)
  c(model, if (!is.null(periods)) gev_places(coded, frames, at))
}

# Dropping levels also drops a factor's contrasts, so leave alone those that have none to drop.
without_unused_levels <- function(frame) {
  for (name in names(frame)) {
    if (is.factor(frame[[name]]) && !all(levels(frame[[name]]) %in% frame[[name]])) {
      frame[[name]] <- droplevels(frame[[name]])
    }
  }
  frame
}

gev_matrices <- function(frames, contrasts = list(NULL)) {
  designs <- Map(function(frame, own) stats::model.matrix(attr(frame, "terms"), frame, own), frames, contrasts)
  offset <- stats::model.offset(frames[[1]])
  if (is.null(offset)) offset <- numeric(nrow(designs[[1]]))
  list(designs = designs, names = lapply(designs, colnames), offset = offset)
}

predictor_terms <- function(frames) lapply(frames, function(frame) stats::delete.response(attr(frame, "terms")))

gev_variables <- function(frames) setdiff(unlist(lapply(predictor_terms(frames), all.vars)), "pi")

gev_places <- function(coded, frames, at) {
  needed <- gev_variables(frames)
  if (is.null(at) && length(needed)) stop("The return levels depend on ", needed[1], ". Give it in at.", call. = FALSE)
  at <- if (is.null(at)) data.frame(row.names = 1) else as.data.frame(at, check.names = FALSE)
  list(at = coded(at), places = lapply(at, as.character))
}

# As described_rows gives them.
gev_rows <- function(coded, frames, newdata) {
  rows <- rep(TRUE, nrow(newdata))
  for (name in gev_variables(frames)) rows <- rows & stats::complete.cases(column_of(newdata, name))
  if (!any(rows)) stop("newdata has no complete rows.", call. = FALSE)
  found <- coded(newdata[rows, , drop = FALSE])
  designs <- lapply(found$designs, function(x) list(x = x, names = colnames(x)))
  list(designs = designs, offset = found$offset, rows = rows)
}

# A function from a table to its matrices. `first` is the data's first row, whose own it must give.
gev_coder <- function(frames, matrices, first) {
  coded <- function(table) {
    there <- Map(function(terms, frame) {
      levels <- stats::.getXlevels(terms, frame)
      found <- suppressWarnings(stats::model.frame(terms, table, na.action = stats::na.fail, xlev = levels))
      stats::.checkMFClasses(attr(terms, "dataClasses"), found)
      found
    }, predictor_terms(frames), frames)
    gev_matrices(there, lapply(matrices$designs, attr, "contrasts"))
  }
  first_row <- function(parts) unlist(lapply(parts$designs, utils::head, 1))
  function(table) {
    if (!isTRUE(all.equal(first_row(coded(first)), first_row(matrices)))) {
      stop("A term such as I(x - mean(x)) cannot be computed for new rows. Use scale(), or a column.", call. = FALSE)
    }
    coded(table)
  }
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
