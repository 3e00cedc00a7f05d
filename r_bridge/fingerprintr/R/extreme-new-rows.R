# Coding new values of the covariates of a model of extremes, for its return levels and its predictions.
#
# To code rows is to turn them into the model's matrices, of which each parameter of the distribution has one. A place
# is one row of the user's `at`: the values of the covariates at which return levels are wanted. `coding` is the list
# that extremes_model() makes for this purpose, of:
#   frames      The model frame of each parameter's formula, for the rows that were fitted.
#   matrices    What extreme_matrices() gives for those frames.
#   covariates  The fitted rows of the data, with any covariates that were found outside it.

# Returns the list that describes the places in `at` to Python. Its field `at` is what extreme_matrices() gives for
# them, and `places` has each covariate's values as text, for the return levels' names. The user's `at` is a data frame,
# a list or a named vector, or NULL if the model has no covariates.
describe_places <- function(coding, at) {
  if (is.null(at)) {
    needed <- extreme_covariate_names(coding)
    if (length(needed) > 0) {
      stop("The return levels depend on ", needed[1], ". Give it in at.", call. = FALSE)
    }
    at <- data.frame(row.names = 1) # This is one place, with no columns.
  }
  if (is.atomic(at) && !is.null(names(at))) {
    at <- as.list(at)
  }
  at <- as.data.frame(at, check.names = FALSE)
  list(at = checked_extreme_matrices(coding, at), places = lapply(at, as.character))
}

# Returns the list that describes `newdata` to Python, in the form that described_rows() gives for a fit:
#   designs  For each parameter, a list of the complete rows' model matrix `x` and its columns' `names`.
#   offset   The offset of each complete row.
#   rows     Whether each row of newdata is complete.
described_extreme_rows <- function(coding, newdata) {
  is_complete <- rep(TRUE, nrow(newdata))
  for (name in extreme_covariate_names(coding)) {
    is_complete <- is_complete & stats::complete.cases(newdata_column(newdata, name))
  }
  if (!any(is_complete)) {
    stop("newdata has no complete rows. Fill in its missing covariates.", call. = FALSE)
  }
  matrices <- checked_extreme_matrices(coding, newdata[is_complete, , drop = FALSE])
  designs <- lapply(matrices$designs, function(x) list(x = x, names = colnames(x)))
  list(designs = designs, offset = matrices$offset, rows = is_complete)
}

# Returns the names that the formulas' right sides use, other than R's constant pi.
extreme_covariate_names <- function(coding) {
  names_by_formula <- lapply(coding$frames, function(frame) all.vars(covariate_terms(frame)))
  setdiff(unlist(names_by_formula), "pi")
}

# Returns what extreme_matrices() gives for the data frame `rows`. It stops if that lacks a covariate, which R would
# take from the user's workspace; or if the model's terms cannot be computed for new rows.
checked_extreme_matrices <- function(coding, rows) {
  needed <- intersect(extreme_covariate_names(coding), names(coding$covariates))
  absent <- setdiff(needed, names(rows))
  if (length(absent) > 0) {
    stop("The model depends on ", absent[1], ", so give its value.", call. = FALSE)
  }
  check_terms_go_by_row(coding)
  new_extreme_matrices(coding, rows)
}

# Stops unless a fitted row gets its own values again when it is coded alone. It does not if a term depends on the other
# rows. The rows that are tried are those in which some column is at its least or its greatest.
check_terms_go_by_row <- function(coding) {
  fitted_columns <- all_coded_columns(coding$matrices)
  rows_of_least <- apply(fitted_columns, MARGIN = 2, which.min)
  rows_of_greatest <- apply(fitted_columns, MARGIN = 2, which.max)
  tried_rows <- unique(c(rows_of_least, rows_of_greatest))
  for (i in tried_rows) {
    row <- coding$covariates[i, , drop = FALSE]
    coded_alone <- attempt(all_coded_columns(new_extreme_matrices(coding, row)))
    if (!isTRUE(all.equal(coded_alone, fitted_columns[i, , drop = FALSE]))) {
      stop(
        "A term such as I(x - mean(x)) or d$x cannot be computed for new rows. Use scale(), or a column of the data.",
        call. = FALSE
      )
    }
  }
}

# Returns the model matrices and the offset that extreme_matrices() gives, side by side in one matrix with no names.
all_coded_columns <- function(matrices) {
  columns <- c(matrices$designs, list(matrices$offset))
  unname(do.call(cbind, columns))
}

# Returns what extreme_matrices() gives for the data frame `rows`, with the fitted levels and contrasts.
new_extreme_matrices <- function(coding, rows) {
  frames <- lapply(coding$frames, frame_like_fitted, rows)
  contrasts <- lapply(coding$matrices$designs, attr, "contrasts")
  extreme_matrices(frames, contrasts)
}

# Returns the model frame of `rows` for the covariates of `fitted_frame`, whose levels its factors get. As predict()
# does for an lm, it stops if a variable has another type than in the fit.
frame_like_fitted <- function(fitted_frame, rows) {
  terms <- covariate_terms(fitted_frame)
  fitted_levels <- stats::.getXlevels(terms, fitted_frame)
  frame <- suppressWarnings(stats::model.frame(terms, rows, na.action = stats::na.fail, xlev = fitted_levels))
  stats::.checkMFClasses(attr(terms, "dataClasses"), frame)
  frame
}
