# Derived statistics: those that the user's own function, `derived`, computes from a model's parameters.
#
# The user writes that function for one replicate, which is the estimates from one resample. Python has many replicates
# at once, so the function is wrapped in one that takes them all.

# Returns the function that Python calls for the derived statistics. That takes the `values` of a matrix of replicates x
# parameters, column by column, and the `names` of the parameters. It returns what derived_columns() does.
#
# `coefficient_names` has the names of the fit's own coefficients, or is NULL. The user's function is given those first,
# in the fit's order.
derived_callback <- function(derived, coefficient_names) {
  # R would otherwise read these arguments only at the first call, when the caller's variables may have changed.
  force(derived)
  force(coefficient_names)
  function(values, names) {
    parameters <- matrix(values, ncol = length(names), dimnames = list(NULL, unlist(names)))
    derived_columns(derived, coefficients_first(parameters, coefficient_names))
  }
}

# Applies `derived` to each row of the matrix `parameters`. Returns a named list with a vector for each statistic, which
# has a value for each row.
derived_columns <- function(derived, parameters) {
  # The function is given a named vector. One that fails on that, as it will if it uses `$`, is given a list.
  takes_vector <- works_on_vector(derived, parameters[1, ])
  statistics_of_row <- function(i) {
    row <- parameters[i, ]
    if (!takes_vector) {
      row <- as.list(row)
    }
    unlist(derived(row))
  }

  on_error <- function(error) refuse_derived(error, colnames(parameters))
  first_statistics <- tryCatch(statistics_of_row(1), error = on_error)
  if (length(first_statistics) == 0 || is.character(first_statistics)) {
    stop("derived must return numbers. The parameters are: ", toString(colnames(parameters)), call. = FALSE)
  }
  n_statistics <- length(first_statistics)
  numbers_of_row <- function(i) as.double(statistics_of_row(i))
  values <- vapply(seq_len(nrow(parameters)), numbers_of_row, numeric(n_statistics))
  by_statistic <- matrix(values, nrow = n_statistics)
  columns <- lapply(seq_len(n_statistics), function(j) by_statistic[j, ])
  names(columns) <- derived_names(first_statistics, colnames(parameters))
  columns
}

# Tells whether the function `derived` gives plain values, and no error, for one replicate as a named vector.
works_on_vector <- function(derived, replicate) {
  gives_plain_values <- function() {
    statistics <- unlist(derived(replicate))
    is.atomic(statistics)
  }
  tryCatch(gives_plain_values(), error = function(error) FALSE)
}

# Stops with the `error` that the user's function raised, and with advice on what that function is given.
refuse_derived <- function(error, parameter_names) {
  stop(
    "derived failed (", trimws(conditionMessage(error)), "). It is given the parameters as named numbers, and no fit: ",
    toString(parameter_names), ". For a function of a mixed model's fit use fp_bootMer(), and for predictions use ",
    "predict() on the result.", call. = FALSE
  )
}

# Returns a distinct name for each of the `statistics` that the user's function gave for one replicate. One that has no
# name, or only a parameter's, is called "derived". If there are several such, each has its position added.
derived_names <- function(statistics, parameter_names) {
  labels <- names(statistics)
  if (is.null(labels)) {
    labels <- rep("", length(statistics))
  }
  # R carries a parameter's name through arithmetic, so that c(ratio = p["a"] / p["b"]) is named "ratio.a".
  for (suffix in paste0(".", parameter_names)) {
    without_suffix <- substr(labels, 1, nchar(labels) - nchar(suffix))
    labels <- ifelse(endsWith(labels, suffix), without_suffix, labels)
  }
  unnamed <- which(labels %in% c("", parameter_names))
  if (length(unnamed) == 1) {
    labels[unnamed] <- "derived"
  } else if (length(unnamed) > 1) {
    labels[unnamed] <- paste0("derived", unnamed)
  }
  make.unique(labels)
}
