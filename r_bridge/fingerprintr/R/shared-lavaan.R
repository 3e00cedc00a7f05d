# Structural equation models from lavaan.
#
# lavaan writes a model as a *parameter table*, with a row for each path, such as `lhs` "visual", `op` "=~", `rhs` "x1".
# The operator =~ is a loading, ~ a regression, ~~ a variance or covariance, and ~1 an intercept; == constrains two
# parameters to be equal, and := defines a new one. The column `free` numbers the free parameters and is 0 for the fixed
# ones, and `est` has the estimates.
#
# A fit keeps its data in fit@Data, with an entry for each group in the lists @X (a matrix of the observed variables),
# @ov.names (their names), @ov.names.x (those that are only predictors) and @case.idx (the group's rows of the data).

# The names of the arguments that a refit is not given. The parameter table has the constraints, a refit needs neither a
# start nor a bootstrap of lavaan's own, and the groups' labels are set anew.
lavaan_dropped_arguments <- c("constraints", "group.equal", "group.partial", "group.label", "start", "bootstrap")

# Each operator's kind of path in Python's adapters/path_models.py, counted from 1. "mean" is no operator of lavaan's:
# it is the free mean of an observed variable in a model that has no intercepts.
path_kinds <- c("=~" = 1, "~" = 1, "~~" = 2, "~1" = 3, mean = 4)

# The *place*, or position in a vector of parameters, of a path that has none. It is as in lavaan's column `free`.
no_place <- 0

# The source of an intercept's path, which leads from no variable: the column of a matrix in which Python keeps them.
intercept_source <- 1

# Returns the adapter of a lavaan fit: the list by which it tells how it can be refitted to a resample.
# shared-adapters.R explains the fields.
lavaan_adapter <- function(fit) {
  require_package("lavaan")
  if (fit@Data@data.type != "full") {
    refuse_fit("This lavaan fit was given moments, and no rows that could be drawn. Fit it to the data themselves.")
  }
  list(
    call = lavaan_refitting_call(fit),
    coefficients = lavaan_coefficients,
    rows = unlist(fit@Data@case.idx),
    groups = fit@Data@cluster,
    by_row = function(refit) unlist(refit@Data@X),
    # lavaan warns in these words of variances that are impossible.
    bad_warnings = "negative|positive\\s+definite",
    own_data = function() lavaan_data(fit),
    equations = function() lavaan_equations(fit)
  )
}

# Returns a call that fits the same model again, with no standard errors or tests.
lavaan_refitting_call <- function(fit) {
  call <- fit@call
  table <- as.data.frame(lavaan::parTable(fit))
  call$model <- as.list(table[setdiff(names(table), c("start", "est", "se"))])
  call <- call[!lavaan_option_names(call) %in% lavaan_dropped_arguments]

  # What an argument names may be out of sight by now. Where the fit has its value, that takes its place.
  settings <- c(list(cluster = fit@Data@cluster, ordered = fit@Data@ordered), fit@Options)
  settings$sampling.weights <- fit@Data@sampling.weights
  setting_positions <- match(lavaan_option_names(call), lavaan_option_names(settings))
  is_expression <- vapply(as.list(call), is.language, logical(1))
  for (i in which(is_expression & !is.na(setting_positions))) {
    call[i] <- settings[setting_positions[i]]
  }

  call$se <- "none"
  call$test <- "none"
  call$baseline <- FALSE
  if (length(fit@Data@group) > 0) {
    # Without their labels, the groups would be numbered as they come in each resample.
    call$group <- fit@Data@group
    call$group.label <- fit@Data@group.label
  }
  call
}

# Returns the names of a call's arguments or of a list of options, in one spelling. Later releases of lavaan write
# group_equal for group.equal, and take either.
lavaan_option_names <- function(options) {
  tolower(gsub("_", ".", names(options), fixed = TRUE))
}

# Returns a fit's free parameters, and then those that its model defines by :=. It is an error if it did not converge.
lavaan_coefficients <- function(fit) {
  if (!lavaan::lavInspect(fit, "converged")) {
    stop("lavaan did not converge", call. = FALSE)
  }
  table <- fit@ParTable
  is_defined <- table$op == ":="
  defined <- stats::setNames(table$est[is_defined], table$lhs[is_defined])
  c(unclass(lavaan::coef(fit)), defined)
}

# Returns a data frame made from a fit's own copy of its data. Each row is where it was in the user's data, and one that
# the fit left out is NA.
lavaan_data <- function(fit) {
  data <- fit@Data
  frame_of_group <- function(group) stats::setNames(as.data.frame(data@X[[group]]), data@ov.names[[group]])
  stacked <- do.call(rbind, lapply(seq_along(data@X), frame_of_group))
  if (length(data@group) > 0) {
    stacked[[data@group]] <- rep(data@group.label, lengths(data@case.idx))
  }
  data_rows <- unlist(data@case.idx)
  positions_in_stack <- match(seq_len(max(data_rows)), data_rows)
  take_rows(stacked, positions_in_stack)
}

# Describes a fit's paths, from which Python computes its scores. It raises an error, whose message tells the user why,
# for a model that Python cannot compute.
#
# The scores' parameters, *theta*, are the distinct free ones. If the model has no intercepts, the means of each group's
# observed variables follow as further parameters, which are not reported. The result is a list of:
#   at        theta at the fit's optimum
#   groups    each group's data and paths (path_group)
#   report    a function from theta to the estimates, as lavaan_coefficients() has them
#   reported  for each entry of theta, its first position among those estimates, or `no_place`
lavaan_equations <- function(fit) {
  require_normal_rows(fit@Options, fit@Data)
  data <- fit@Data
  table <- lavaan::parTable(fit)
  places <- places_in_theta(table)
  n_distinct <- length(setdiff(places, no_place))
  first_paths <- match(seq_len(n_distinct), places)
  at <- table$est[first_paths]
  used_data_rows <- sort(unlist(data@case.idx))
  groups <- list()
  for (group in seq_along(data@X)) {
    y <- data@X[[group]]
    observed_names <- data@ov.names[[group]]
    is_in_group <- table$group == group & table$op %in% c("=~", "~", "~~", "~1")
    paths <- data.frame(table[is_in_group, c("lhs", "op", "rhs", "est")], place = places[is_in_group])
    if (!fit@Options$meanstructure) {
      mean_places <- length(at) + seq_along(observed_names)
      # A mean is free, so Python takes its value from theta and not from `est`.
      mean_paths <- data.frame(lhs = observed_names, op = "mean", rhs = "", est = 0, place = mean_places)
      paths <- rbind(paths, mean_paths)
      at <- c(at, colMeans(y))
    }
    rows <- match(data@case.idx[[group]], used_data_rows)
    groups[[group]] <- path_group(paths, y, observed_names, rows)
  }

  free_paths <- match(seq_len(max(table$free)), table$free)
  free_places <- places[free_paths]
  has_definitions <- any(table$op == ":=")
  report <- function(theta) {
    free <- theta[free_places]
    if (has_definitions) c(free, fit@Model@def.function(free)) else free
  }
  reported <- match(seq_along(at), free_places, nomatch = no_place)
  list(at = unname(at), groups = groups, report = report, reported = reported)
}

# Raises an error unless a fit, which has these `options` and this `data`, is by plain maximum likelihood for
# independent normal rows, with no predictor missing.
require_normal_rows <- function(options, data) {
  conditions <- c(
    options$estimator == "ML",
    options$likelihood == "normal",
    !options$conditional.x,
    options$missing != "two.stage",
    data@nlevels == 1,
    length(data@sampling.weights) == 0
  )
  if (!all(conditions)) {
    stop("it is not by maximum likelihood for independent normal rows")
  }
  for (group in seq_along(data@X)) {
    is_predictor <- data@ov.names[[group]] %in% data@ov.names.x[[group]]
    if (anyNA(data@X[[group]][, is_predictor])) {
      stop("it has predictors that are missing")
    }
  }
}

# Returns for each row of a parameter `table` its position among the distinct free parameters, or else `no_place`.
# Parameters that are constrained to be equal share a position. It raises an error for any other kind of constraint.
places_in_theta <- function(table) {
  is_free <- table$free != no_place
  bounds <- c(table$lower[is_free], table$upper[is_free])
  if (any(table$op %in% c("<", ">", "<~", "|", "~*~")) || any(is.finite(bounds))) {
    stop("it has inequalities, composites or thresholds")
  }
  places <- table$free
  for (i in which(table$op == "==")) {
    left_place <- places[row_labelled(table, table$lhs[i])]
    right_place <- places[row_labelled(table, table$rhs[i])]
    # A place is NA if that side is an expression, and no parameter's label.
    both_places <- c(left_place, right_place)
    if (anyNA(both_places) || any(both_places == no_place)) {
      stop("it has a constraint that is no plain equality")
    }
    places[places == right_place] <- left_place
  }
  # This closes the gaps that the shared positions have left.
  distinct_places <- unique(places[places != no_place])
  match(places, distinct_places, nomatch = no_place)
}

# Returns the first row of a parameter table that has this label, either lavaan's own or the user's; or NA.
row_labelled <- function(table, label) {
  rows <- which(table$plabel == label | table$label == label)
  if (length(rows) == 0) {
    return(NA_integer_)
  }
  min(rows)
}

# Returns one group as Python's Group takes it. The variables are numbered with the observed ones first. The fields are:
#   rows     the positions of the group's rows among all those that the fit used
#   y        a matrix of the group's rows by the observed variables
#   kinds    each path's kind, from path_kinds
#   targets  the number of the variable to which each path leads
#   sources  the number of the variable from which each path leads, or `intercept_source`
#   places   each path's position in theta, or `no_place` if it is fixed
#   values   each path's estimate, or the value at which it is fixed
path_group <- function(paths, y, observed_names, rows) {
  variable_names <- unique(c(observed_names, paths$lhs, setdiff(paths$rhs, "")))
  # A loading leads from its left side to its right, and any other path from its right to its left.
  is_loading <- paths$op == "=~"
  target_names <- ifelse(is_loading, paths$rhs, paths$lhs)
  source_names <- ifelse(is_loading, paths$lhs, paths$rhs)
  sources <- match(source_names, variable_names)
  sources[source_names == ""] <- intercept_source
  list(
    rows = rows,
    y = y,
    kinds = path_kinds[paths$op],
    targets = match(target_names, variable_names),
    sources = sources,
    places = paths$place,
    values = paths$est
  )
}
