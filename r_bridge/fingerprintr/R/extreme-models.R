# A model of extremes as the plain list from which Python builds its own.
#
# Each parameter of the distribution has a formula. The generalised extreme-value distribution ("gev") has a location, a
# scale and a shape, and the generalised Pareto ("gpd") has a scale and a shape. Lists of formulas, of their model
# frames and of their model matrices are all in that order. The first formula is the main one, and it alone has the
# response and any offset.

# Returns the entry for the main formula, from a list or vector that has one for each formula.
main_entry <- function(by_formula) {
  by_formula[[1]]
}

# Returns the entries for all the formulas but the main one.
further_entries <- function(by_formula) {
  by_formula[-1]
}

# Reads the user's formulas and data. `kind` is "gev" or "gpd", and `formulas` has those of every parameter but the
# shape. Returns a list of:
#   data         The complete rows of the data.
#   coding       What is needed to turn new rows into model matrices, which extreme-new-rows.R describes.
#   description  The list for Python.
# The description has these fields:
#   kind, label       The kind, and the text of the main formula.
#   response_name, y  The text of the response, and its values in the complete rows.
#   rows              Whether each row of the data is complete.
#   matrices          What extreme_matrices() gives for the complete rows.
#   clusters          The label of each row's cluster, or NULL if there are no clusters.
#   labelled          Whether each row has a cluster's label, or NULL if there are no clusters.
#   shape             The number that the shape is fixed at, or NULL if it is estimated.
extremes_model <- function(kind, formulas, shape, data, clusters) {
  fixed_shape <- fixed_shape_value(shape)
  if (!is.null(fixed_shape)) {
    shape <- ~1 # Python takes a matrix for the shape in any case.
  }
  formulas <- checked_extreme_formulas(c(formulas, shape))
  main_formula <- main_entry(formulas)
  data <- as.data.frame(data)
  row_clusters <- cluster_of_each_row(clusters, data)

  frames <- lapply(formulas, stats::model.frame, data = data, na.action = stats::na.pass)
  is_complete <- complete_in_all_frames(frames, row_clusters)
  frames <- lapply(frames, function(frame) without_unused_levels(frame[is_complete, , drop = FALSE]))
  for (frame in further_entries(frames)) {
    if (!is.null(stats::model.offset(frame))) {
      stop("Only the main formula can have an offset. Take it out of the others.", call. = FALSE)
    }
  }
  y <- stats::model.response(main_entry(frames))
  matrices <- extreme_matrices(frames)
  check_extreme_numbers(y, matrices)

  cluster_labels <- NULL
  is_labelled <- NULL
  if (!is.null(row_clusters)) {
    cluster_labels <- as.character(row_clusters)
    is_labelled <- !is.na(row_clusters)
  }
  description <- list(
    kind = kind,
    label = deparse1(main_formula),
    response_name = deparse1(left_side(main_formula)),
    y = y,
    rows = is_complete,
    matrices = matrices,
    clusters = cluster_labels,
    shape = fixed_shape,
    labelled = is_labelled
  )
  covariates <- with_outside_covariates(data, frames)[is_complete, , drop = FALSE]
  list(
    data = data[is_complete, , drop = FALSE],
    coding = list(frames = frames, matrices = matrices, covariates = covariates),
    description = description
  )
}

# Returns the number that the user's `shape` fixes the shape at, or NULL if it is a formula to be estimated. The formula
# ~0 fixes it at 0.
fixed_shape_value <- function(shape) {
  if (is.null(shape) || is.numeric(shape) || is.logical(shape)) {
    if (!is_one_number(shape)) {
      stop("shape must be a formula such as ~1, or one number to hold it at.", call. = FALSE)
    }
    return(shape)
  }
  # A formula is a call of `~`, whose arguments are its sides.
  sides <- arguments_of(stats::as.formula(shape))
  if (identical(sides, list(0))) {
    return(0)
  }
  NULL
}

# Returns the list `formulas` with any text made into a formula. It stops unless the main one alone has a response.
checked_extreme_formulas <- function(formulas) {
  formulas <- lapply(formulas, stats::as.formula)
  n_sides <- lengths(formulas) - 1 # A formula's length counts its tilde.
  if (main_entry(n_sides) != 2 || any(further_entries(n_sides) != 1)) {
    stop("formula needs a response, as in y ~ x, and scale and shape must have none.", call. = FALSE)
  }
  formulas
}

# Tells for each row whether it has every variable in the `frames`, and a cluster unless `row_clusters` is NULL. It
# stops if no row does.
complete_in_all_frames <- function(frames, row_clusters) {
  # The frame of a formula such as ~1 has no columns, and is left out.
  required <- frames[lengths(frames) > 0]
  if (!is.null(row_clusters)) {
    required <- c(required, list(row_clusters))
  }
  is_complete <- do.call(stats::complete.cases, required)
  if (!any(is_complete)) {
    stop("The data has no complete rows. Leave out the variables that are mostly missing.", call. = FALSE)
  }
  is_complete
}

# Returns `frame` without the levels of its factors that no row has. Dropping levels also drops a factor's contrasts, so
# a factor that has none to drop is left alone.
without_unused_levels <- function(frame) {
  for (name in names(frame)) {
    column <- frame[[name]]
    if (is.factor(column) && !all(levels(column) %in% column)) {
      frame[[name]] <- droplevels(column)
    }
  }
  frame
}

# Returns a list of `designs`, which has the model matrix of each of the `frames`; the `names` of each one's columns;
# and each row's `offset`. `contrasts` has an entry for each frame, which is NULL for R's defaults.
extreme_matrices <- function(frames, contrasts = vector("list", length(frames))) {
  design_of_frame <- function(frame, frame_contrasts) {
    stats::model.matrix(attr(frame, "terms"), frame, frame_contrasts)
  }
  designs <- Map(design_of_frame, frames, contrasts)
  list(designs = designs, names = lapply(designs, colnames), offset = offset_of(main_entry(frames)))
}

# Stops unless the response `y` and the `matrices` of extreme_matrices() are finite numbers, and each matrix has a
# column.
check_extreme_numbers <- function(y, matrices) {
  covariate_values <- c(unlist(matrices$designs), matrices$offset)
  if (!is.numeric(y) || !all(is.finite(y)) || !all(is.finite(covariate_values))) {
    stop("The response and the covariates must be finite numbers. Convert or drop any that are not.", call. = FALSE)
  }
  if (any(lengths(matrices$names) == 0)) {
    stop("A formula has no terms. Use ~ 1 for a constant.", call. = FALSE)
  }
}

# Returns the terms object of a model `frame`, without the response.
covariate_terms <- function(frame) {
  stats::delete.response(attr(frame, "terms"))
}

# Returns `data` with a column for each covariate of the `frames` that is not in it, but is a vector where the formula
# was written.
with_outside_covariates <- function(data, frames) {
  for (frame in frames) {
    terms <- covariate_terms(frame)
    for (name in setdiff(all.vars(terms), names(data))) {
      # all.vars() also gives the x of d$x, which need be no variable, and may be an argument that is missing.
      value <- attempt(get0(name, environment(terms)))
      if (is.atomic(value) && NROW(value) == nrow(data)) {
        data[[name]] <- value
      }
    }
  }
  data
}

# Returns what describe_terms() gives for the main formula of the model with this `coding`.
describe_terms_of_extremes <- function(coding) {
  main_frame <- main_entry(coding$frames)
  describe_terms(attr(main_frame, "terms"), main_frame, contrasts = NULL)
}
