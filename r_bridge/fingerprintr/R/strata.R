# The strata of a stratified bootstrap, which draws within each stratum.
#
# The user gives them as labels, as a data frame of labels, as a column's name or as a formula. The last two need the
# data of the rows that the model has, and so this file also finds that for a fit.

# Returns the number of the stratum of each row, or of each cluster if the user gave a label for each of those.
# `model_data` is a function of some column names. It returns a data frame of the model's rows, which has those columns
# if the data does.
strata_codes <- function(strata, model_data) {
  # A name becomes a formula, a formula becomes a data frame, and a data frame becomes labels.
  if (names_a_column(strata)) {
    strata <- one_sided_formula(as.name(strata))
  }
  if (inherits(strata, "formula")) {
    strata <- strata_frame(strata, model_data(all.vars(strata)))
  }
  if (is.data.frame(strata)) {
    strata <- interaction(strata, drop = TRUE)
  }
  # One value alone is neither a name, which was dealt with above, nor a label for each row.
  if (anyNA(strata) || length(strata) < 2) {
    stop(
      "strata must be a column's name, a formula, or a label for each row or cluster, with none missing.", call. = FALSE
    )
  }
  as.integer(factor(strata))
}

# Returns a data frame with a column for each variable of `formula`. One that `data` lacks may be a variable where the
# formula was written. A function of that name does not count.
strata_frame <- function(formula, data) {
  home <- environment(formula)
  for (name in setdiff(all.vars(formula), names(data))) {
    if (!exists(name, home) || is.function(get(name, home))) {
      stop(
        "strata names ", name, ", and the data has no such column. Name one of the data's columns, or give a label ",
        "for each row.",
        call. = FALSE
      )
    }
  }
  stats::model.frame(formula, data, na.action = stats::na.pass)
}

# Returns a data frame of the rows that `fit` used. That is its model frame if it has all the columns in `wanted`, or if
# the fit has no data. Otherwise it is those rows of the data, which is looked for where the fit was made, or else in
# the environment `caller`.
data_of_fit <- function(fit, wanted, caller) {
  fit <- unwrapped(fit)
  frame <- used_model_frame(fit)
  if (!is.null(frame) && all(wanted %in% names(frame))) {
    return(frame)
  }
  adapter <- adapter_of(fit)
  origin <- origin_of(fit, adapter, caller)
  data <- find_data(origin$call, origin, adapter)
  if (is.null(data) || nrow(as.data.frame(data)) == 0) {
    return(frame)
  }
  rows <- recover_table(fit, adapter, caller)$rows
  data <- as.data.frame(data)[rows, , drop = FALSE]
  for (name in intersect(names(frame), names(data))) {
    if (!identical(as.character(frame[[name]]), as.character(data[[name]]))) {
      stop("The data's ", name, " has changed since the fit, so its rows are unknown. Fit it again.", call. = FALSE)
    }
  }
  data
}

# Returns the model frame of the rows that `fit` used, or NULL if it has no model frame. The package ordinal keeps rows
# of weight 0 in the frame, but does not fit them.
used_model_frame <- function(fit) {
  frame <- attempt(stats::model.frame(fit))
  if (!is.data.frame(frame)) {
    return(NULL)
  }
  if (inherits(fit, c("clm", "clmm"))) {
    return(frame[prior_weights(frame) > 0, , drop = FALSE])
  }
  frame
}
