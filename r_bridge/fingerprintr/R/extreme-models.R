# Models of extremes as the plain lists that Python builds its own from.

# A number, or the formula ~0, fixes the shape.
fixed_shape <- function(shape) {
  if (is.numeric(shape) || is.logical(shape)) {
    if (length(shape) != 1 || !is.numeric(shape) || is.na(shape)) {
      stop("shape must be a formula such as ~1, or one number to hold it at.", call. = FALSE)
    }
    return(shape)
  }
  if (identical(as.list(stats::as.formula(shape))[-1], list(0))) 0
}

# `formulas` has those of every parameter but the shape.
describe_extremes <- function(kind, formulas, shape, data, clusters) {
  held <- fixed_shape(shape)
  formulas <- lapply(c(formulas, if (is.null(held)) shape else ~1), stats::as.formula)
  if (length(formulas[[1]]) != 3 || any(lengths(formulas[-1]) != 2)) {
    stop("formula needs a response, as in y ~ x, and scale and shape must have none.", call. = FALSE)
  }
  data <- as.data.frame(data)
  labels <- row_labels(clusters, data)
  frames <- lapply(formulas, stats::model.frame, data = data, na.action = stats::na.pass)
  rows <- do.call(stats::complete.cases, c(frames[lengths(frames) > 0], if (!is.null(labels)) list(labels)))
  if (!any(rows)) stop("The data has no complete rows.", call. = FALSE)
  frames <- lapply(frames, function(frame) without_unused_levels(frame[rows, , drop = FALSE]))
  if (!is.null(unlist(lapply(frames[-1], stats::model.offset)))) {
    stop("Only the main formula can have an offset.", call. = FALSE)
  }
  y <- stats::model.response(frames[[1]])
  matrices <- gev_matrices(frames)
  if (!is.numeric(y) || !all(is.finite(c(y, unlist(matrices$designs), matrices$offset)))) {
    stop("The response and the covariates must be finite numbers.", call. = FALSE)
  }
  if (!all(lengths(matrices$names))) stop("A formula has no terms. Use ~ 1 for a constant.", call. = FALSE)
  coded <- gev_coder(frames, matrices, with_outside_columns(data, frames)[rows, , drop = FALSE])
  list(
    kind = kind, label = deparse1(formulas[[1]]), response_name = deparse1(formulas[[1]][[2]]), y = y, rows = rows,
    matrices = matrices, clusters = if (!is.null(labels)) as.character(labels), shape = held,
    labelled = !is.na(labels),
    describe_terms = function() describe_terms(attr(frames[[1]], "terms"), frames[[1]], NULL),
    new_rows = function(newdata) gev_rows(coded, frames, newdata), place = function(at) gev_places(coded, frames, at)
  )
}

# A covariate may be a vector in the formula's environment.
with_outside_columns <- function(data, frames) {
  for (terms in predictor_terms(frames)) {
    for (name in setdiff(all.vars(terms), names(data))) {
      value <- get0(name, environment(terms))
      if (is.atomic(value) && NROW(value) == nrow(data)) data[[name]] <- value
    }
  }
  data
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
  if (is.atomic(at) && !is.null(names(at))) at <- as.list(at)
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

# A function from a table to its matrices. It must give the rows of `data` their own, when each is coded alone.
gev_coder <- function(frames, matrices, data) {
  coded <- function(table) {
    there <- Map(function(terms, frame) {
      levels <- stats::.getXlevels(terms, frame)
      found <- suppressWarnings(stats::model.frame(terms, table, na.action = stats::na.fail, xlev = levels))
      stats::.checkMFClasses(attr(terms, "dataClasses"), found)
      found
    }, predictor_terms(frames), frames)
    gev_matrices(there, lapply(matrices$designs, attr, "contrasts"))
  }
  flat <- function(parts) unname(do.call(cbind, c(parts$designs, list(parts$offset))))
  function(table) {
    for (name in setdiff(intersect(gev_variables(frames), names(data)), names(table))) {
      stop("The model depends on ", name, ", so give its value.", call. = FALSE)
    }
    own <- flat(matrices)
    for (i in unique(c(apply(own, 2, which.min), apply(own, 2, which.max)))) {
      if (!isTRUE(all.equal(attempt(flat(coded(data[i, , drop = FALSE]))), own[i, , drop = FALSE]))) {
        stop(
          "A term such as I(x - mean(x)) or d$x cannot be computed for new rows. Use scale(), or a column of the data.",
          call. = FALSE
        )
      }
    }
    coded(table)
  }
}
