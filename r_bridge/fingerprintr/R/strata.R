# Strata, which may be labels, a column's name or a formula.

# `columns` is bootstrap()'s `.columns`.
strata_codes <- function(strata, columns) {
  if (names_a_column(strata)) strata <- stats::as.formula(call("~", as.name(strata)), baseenv())
  if (inherits(strata, "formula")) strata <- strata_of_formula(strata, columns(all.vars(strata)))
  if (is.data.frame(strata)) strata <- interaction(strata, drop = TRUE)
  if (anyNA(strata) || length(strata) < 2) {
    stop(
      "strata must be a column's name, a formula, or a label for each row or cluster, with none missing.", call. = FALSE
    )
  }
  as.integer(factor(strata))
}

strata_of_formula <- function(formula, data) {
  for (name in setdiff(all.vars(formula), names(data))) {
    if (!exists(name, environment(formula)) || is.function(get(name, environment(formula)))) {
      stop("strata names ", name, ", and the data has no such column.", call. = FALSE)
    }
  }
  stats::model.frame(formula, data, na.action = stats::na.pass)
}

# The rows that a fit used: from its model frame if that has the columns named, and otherwise from its data.
fit_columns <- function(fit, names, caller) {
  fit <- unwrapped(fit)
  frame <- attempt(stats::model.frame(fit))
  if (!is.data.frame(frame)) frame <- NULL
  if (inherits(fit, c("clm", "clmm")) && !is.null(frame)) frame <- frame[prior_weights(frame) > 0, , drop = FALSE]
  if (!is.null(frame) && all(names %in% names(frame))) {
    return(frame)
  }
  adapter <- adapter_of(fit)
  made <- making_of(fit, adapter, caller)
  data <- as.data.frame(find_data(made$call, made, adapter))
  if (!nrow(data)) {
    return(frame)
  }
  data <- data[recover_table(fit, adapter, caller)$rows, , drop = FALSE]
  for (name in intersect(names(frame), names(data))) {
    if (!identical(as.character(frame[[name]]), as.character(data[[name]]))) {
      stop("The data's ", name, " has changed since the fit, so its rows are unknown. Fit it again.", call. = FALSE)
    }
  }
  data
}
