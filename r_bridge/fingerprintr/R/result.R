# Making the result of a bootstrap, of class fp_boot, from Python's reply.
#
# A result is a plain list, so it survives saveRDS(). It needs Python only for an interval that it does not hold yet.
# A statistic is a parameter or a function of the parameters, and a replicate is the statistics of one resample. Python
# refits some resamples and predicts the others. Statistics have two scales, which differ only for random effects: on
# "variance" those have variances and covariances, and on "sd" standard deviations and correlations.
#
# `coefficient_names` has the names of the fit's own coefficients, or is NULL if there is no fit in R. A result shows
# those first and in the fit's order, whatever Python's order is.

# Returns the result for Python's `reply` to the verb "bootstrap". Its fields are:
#   t0, t, R       The estimates, the matrix of replicates x statistics, and its number of rows, as in the package boot.
#   refitted       Whether each replicate was refitted, and not predicted.
#   status         How each replicate's fit ended, as text.
#   seed           The seed of the draws.
#   level, type    The confidence level and the type of the interval that the result was made with.
#   units          The labels of the clusters that were drawn, or NULL if there are none.
#   n_evaluations  Python's count of evaluations of the objective.
#   probabilities  Each replicate's probability under the exhaustive scheme, and otherwise NULL.
#   sd             A list of `t0` and `t` on the scale "sd".
#   table          Each statistic's interval of that level and type, as interval_table() gives it.
#   account        The lines with which summary() tells how the result was made.
#   heading        The lines that print() shows above the table.
#   footnotes      The lines that print() shows below the table.
#   engine         What did the refits, such as "compiled".
#   id             The token by which Python and remembered_model() know the result.
#   saved          Text from which Python can restore the result without its model. It is NULL for the type
#                  "percentile", which R can find from the replicates alone.
# A result that an earlier release saved must still work. It may lack `heading`, `footnotes`, `engine`, `saved` and the
# table's p-values.
new_result <- function(reply, level, coefficient_names) {
  on_variance_scale <- statistics_on_scale(reply$scales$variance, coefficient_names)
  status_labels <- unlist(reply$status$labels)
  result <- list(
    t0 = on_variance_scale$t0,
    t = on_variance_scale$t,
    R = nrow(on_variance_scale$t),
    refitted = logical_from_python(reply$refitted),
    status = status_labels[reply$status$codes],
    seed = reply$seed,
    level = level,
    type = reply$type,
    units = unlist(reply$units),
    n_evaluations = reply$n_evaluations,
    probabilities = reply$probabilities,
    sd = statistics_on_scale(reply$scales$sd, coefficient_names),
    table = interval_table(reply$table, coefficient_names),
    account = unlist(reply$account),
    heading = unlist(reply$heading),
    footnotes = unlist(reply$footnotes),
    engine = unlist(reply$engine),
    id = reply$id,
    saved = reply$saved
  )
  structure(result, class = "fp_boot")
}

# Returns a list of the named estimates `t0` and the matrix of replicates `t`. `from_python` is Python's list for one
# scale, which has both as plain vectors, and the statistics' `names`.
statistics_on_scale <- function(from_python, coefficient_names) {
  statistic_names <- unlist(from_python$names)
  estimates <- statistics_vector(from_python$t0, statistic_names, coefficient_names)
  replicates <- statistics_matrix(nan_as_na(from_python$t), statistic_names, coefficient_names)
  list(t0 = estimates, t = replicates)
}

# Returns a named vector in the result's order. Python's `values` have one for each of the `statistic_names`.
statistics_vector <- function(values, statistic_names, coefficient_names) {
  only_row <- statistics_matrix(values, statistic_names, coefficient_names)
  only_row[1, ]
}

# Returns a matrix with a column for each statistic, in the result's order. Python's `values` fill it column by column,
# in the order of `statistic_names`.
statistics_matrix <- function(values, statistic_names, coefficient_names) {
  columns <- matrix(values, ncol = length(statistic_names), dimnames = list(NULL, statistic_names))
  coefficients_first(columns, names_on_scale(coefficient_names, statistic_names))
}

# Returns the matrix `columns` with the fit's own coefficients first. Python lacks any that the fit could not estimate,
# and each of those gets a column of NA.
coefficients_first <- function(columns, coefficient_names) {
  ordered_names <- c(coefficient_names, setdiff(colnames(columns), coefficient_names))
  is_estimated <- ordered_names %in% colnames(columns)
  ordered <- matrix(NA_real_, nrow(columns), length(ordered_names), dimnames = list(NULL, ordered_names))
  ordered[, is_estimated] <- columns[, match(ordered_names[is_estimated], colnames(columns))]
  ordered
}

# Returns `coefficient_names` as they are called on the scale that has `statistic_names`. On the scale "sd", a name that
# starts with var_ or cov_ starts with sd_ or cor_.
names_on_scale <- function(coefficient_names, statistic_names) {
  sd_names <- sub("^var_", "sd_", coefficient_names)
  sd_names <- sub("^cov_", "cor_", sd_names)
  is_renamed <- !(coefficient_names %in% statistic_names) & sd_names %in% statistic_names
  ifelse(is_renamed, sd_names, coefficient_names)
}

# Returns a data frame with a row for each statistic, from Python's list of `columns`, whose `term` names the rows. It
# has the estimate, bias, standard error, interval and p-value; each endpoint's Monte Carlo error (mc_) and prediction
# error (pred_); any failure_columns(); and `n`, the number of replicates that have a value. A coefficient that Python
# lacks gets a row of NA.
interval_table <- function(columns, coefficient_names) {
  statistic_names <- unlist(columns$term)
  ordered_names <- union(names_on_scale(coefficient_names, statistic_names), statistic_names)
  table <- frame_from_python(columns[names(columns) != "term"])
  table <- table[match(ordered_names, statistic_names), ]
  rownames(table) <- ordered_names
  errors <- c("mc_lower", "mc_upper", "pred_lower", "pred_upper", failure_columns(table))
  table[c("estimate", "bias", "std_error", "lower", "upper", "p_value", errors, "n")]
}

# Returns the names of the columns of `table` that tell how far failed resamples could move each endpoint. A table has
# them only if some resample failed.
failure_columns <- function(table) {
  intersect(c("failed_lower", "failed_upper"), names(table))
}

# Returns the first line of the account of a result, or of a power analysis. That line tells what it is about. Results
# that users have saved have no field for it.
account_title <- function(x) {
  x$account[1]
}

# Returns a list that has the estimates `t0` and the replicates `t` of the result `x` on a scale.
result_on_scale <- function(x, scale) {
  if (scale == "sd") {
    return(x$sd)
  }
  x[c("t0", "t")]
}

# Tells whether the result `x` went through every possible resample, and not through random ones.
is_exhaustive <- function(x) {
  !is.null(x$probabilities)
}

# Tells for each statistic of the result `x` whether its scheme biases it. Python gives such a statistic replicates, but
# no standard error and no interval. It is told by that, since results that users have saved have no field for it.
is_biased <- function(x) {
  has_replicates <- colSums(is.finite(x$t)) > 1
  is.na(x$table$std_error) & is.na(x$table$lower) & has_replicates
}

# Returns the rows of `table` for the statistics that the user chose by `parm`, which has their names or numbers.
# Negative numbers leave statistics out.
chosen_statistics <- function(table, parm) {
  if (is.character(parm)) {
    is_known <- parm %in% rownames(table)
  } else {
    is_known <- abs(parm) <= nrow(table)
  }
  if (!all(is_known)) {
    unknown <- parm[!is_known]
    stop("There is no statistic ", unknown[1], ". Choose among those that the result prints.", call. = FALSE)
  }
  table[parm, , drop = FALSE]
}
