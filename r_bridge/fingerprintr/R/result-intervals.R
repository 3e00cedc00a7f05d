# The intervals and p-values of a result of class fp_boot, whose fields result.R lists.
#
# A result holds the interval that it was made with. Any other is asked of Python, which verifies it: it refits those
# predicted replicates that could move an endpoint. That needs the model, which is gone if the result was read from a
# file or if many others were made after it. Python can then still give the result's own type of interval, from the
# result's field `saved`; and R can find the simplest types from the replicates as they stand.
# ?confint.fp_boot describes the arguments for users.

# Returns a matrix with a row for each chosen statistic, and the interval's two ends as its columns. `method` is
# Python's name for `type`, and the user may give either. Of several types, it takes the first.
confint.fp_boot <- function(object, parm, level = object$level, type = object$type, scale = "variance",
                            alternative = "two.sided", n_inner = NULL, method = NULL, ...) {
  if (...length() > 0) {
    stop("confint has no argument ", toString(...names()), ". See ?confint.fp_boot for its arguments.", call. = FALSE)
  }
  if (!is.null(method)) {
    type <- method
  }
  table <- result_intervals(object, level, type[1], scale, alternative, n_inner)
  if (!missing(parm)) {
    table <- chosen_statistics(table, parm)
  }
  ends <- as.matrix(table[c("lower", "upper")])
  probabilities <- switch(checked_alternative(alternative),
    two.sided = c(1 - level, 1 + level) / 2,
    less = c(0, level),
    greater = c(1 - level, 1)
  )
  colnames(ends) <- paste(signif(100 * probabilities, digits = 6), "%")
  ends
}

# Returns a named vector with each statistic's p-value for the hypothesis that it equals `null`.
fp_pvalues <- function(x, null = 0, type = x$type, scale = "variance", alternative = "two.sided") {
  if (!inherits(x, "fp_boot")) {
    stop("x must be a bootstrap, as fp_boot() returns.", call. = FALSE)
  }
  request <- interval_request(x$level, type, scale, alternative)
  null <- checked_null(null)
  # A result that an earlier release saved has no p-values in its table.
  if (is_own_request(x, request) && identical(null, 0) && !is.null(x$table$p_value)) {
    return(stats::setNames(x$table$p_value, rownames(x$table)))
  }
  reply <- ask_about_result(x, request$method, "pvalues", request = request, null = null)
  if (is.null(reply)) {
    stop("This result no longer has its model. Bootstrap again.", call. = FALSE)
  }
  statistics_vector(nan_as_na(reply$p_value), unlist(reply$term), names(x$t0))
}

# Returns the null values as Python takes them: one number for all the statistics, or a named list for some.
checked_null <- function(null) {
  is_for_all <- !is.list(null) && length(null) == 1 && is.null(names(null))
  if (is_for_all) {
    return(null)
  }
  checked_named_numbers(null, "null", "c(x = 1)")
}

# Returns the full name of a scale, which the user may abbreviate.
checked_scale <- function(scale) {
  match.arg(scale, c("variance", "sd"))
}

# Returns the full name of an alternative, which the user may abbreviate.
checked_alternative <- function(alternative) {
  match.arg(alternative, c("two.sided", "less", "greater"))
}

# Returns Python's spelling of the full name of an alternative.
alternative_for_python <- function(alternative) {
  if (alternative == "two.sided") "two-sided" else alternative
}

# Returns a request for an interval, in Python's terms: a list of `level`, `method` (which R calls the type), `scale`,
# `alternative` and `n_inner`. The scale tells whether random effects have variances or standard deviations. `n_inner`
# is the number of resamples of each resample, for a type that needs those.
interval_request <- function(level, type, scale = "variance", alternative = "two.sided", n_inner = NULL) {
  list(
    level = checked_level(level),
    method = checked_interval_type(type),
    scale = checked_scale(scale),
    alternative = alternative_for_python(checked_alternative(alternative)),
    n_inner = n_inner
  )
}

# Tells whether `request` is for the interval that the result `x` was made with, and so holds in its table.
is_own_request <- function(x, request) {
  identical(request, interval_request(x$level, x$type))
}

# Returns the table of an interval of the result `x`, with the columns of interval_table(). `...` has the further
# arguments of interval_request().
result_intervals <- function(x, level, type, ...) {
  request <- interval_request(level, type, ...)
  if (is_own_request(x, request)) {
    return(x$table)
  }
  reply <- ask_about_result(x, request$method, "intervals", request = request)
  if (is.null(reply)) {
    return(intervals_without_model(x, request))
  }
  interval_table(reply, names(x$t0))
}

# Runs a Python `verb`, with the arguments in `...`, on a `result` for an interval of this `type`. Returns NULL if
# Python no longer has the result's model, and the result was not saved with what that type needs.
ask_about_result <- function(result, type, verb, ...) {
  can_be_restored <- !is.null(result$saved) && identical(type, result$type)
  if (can_be_restored) {
    # The text is long and seldom needed, so Python is given a function that fetches it.
    return(call_python(verb, token = result$id, saved = function() result$saved, ...))
  }
  if (!is_python_loaded()) {
    return(NULL)
  }
  call_python(verb, token = result$id, saved = NULL, ...)
}

# Returns the table of a percentile, basic or normal interval from the replicates of `x` as they stand, and stops for
# any other type, or for the exhaustive scheme, whose resamples have unequal probabilities. It warns if some replicates
# are predicted. The table's p-values and Monte Carlo errors are NA.
intervals_without_model <- function(x, request) {
  if (!request$method %in% c("percentile", "basic", "normal") || is_exhaustive(x)) {
    stop("This result no longer has its model. Bootstrap again, giving that level and type.", call. = FALSE)
  }
  prediction_error <- 0
  if (!all(x$refitted)) {
    warning(
      "This result no longer has its model, so this interval rests on unverified predictions. To have them verified, ",
      "bootstrap again.",
      call. = FALSE
    )
    prediction_error <- NA_real_
  }

  statistics <- result_on_scale(x, request$scale)
  finite_replicates <- infinite_as_na(statistics$t)
  bias <- colMeans(finite_replicates, na.rm = TRUE) - infinite_as_na(statistics$t0)
  std_error <- apply(finite_replicates, 2, stats::sd, na.rm = TRUE)
  ends <- simple_interval_ends(statistics, bias, std_error, request)

  biased <- is_biased(x) # The scheme is known to bias these statistics, so they get no interval.
  bias[biased] <- NA
  std_error[biased] <- NA
  ends$lower[biased] <- NA
  ends$upper[biased] <- NA
  if (request$alternative == "less") {
    ends$lower <- -Inf
  }
  if (request$alternative == "greater") {
    ends$upper <- Inf
  }
  data.frame(
    estimate = statistics$t0,
    bias = bias,
    std_error = std_error,
    lower = ends$lower,
    upper = ends$upper,
    p_value = NA_real_,
    mc_lower = NA_real_,
    mc_upper = NA_real_,
    pred_lower = prediction_error,
    pred_upper = prediction_error,
    n = colSums(!is.na(statistics$t))
  )
}

# Returns a list of the `lower` and `upper` ends of each statistic's percentile, basic or normal interval. `statistics`
# has the estimates `t0` and the replicates `t`. For a one-sided request, each end is a one-sided limit at that level.
simple_interval_ends <- function(statistics, bias, std_error, request) {
  tail <- 1 - request$level
  if (request$alternative == "two-sided") {
    tail <- tail / 2
  }
  if (request$method == "normal") {
    centre <- statistics$t0 - bias
    has_infinite_replicate <- colSums(is.infinite(statistics$t)) > 0
    centre[has_infinite_replicate] <- NA
    lower <- centre + std_error * stats::qnorm(tail)
    upper <- centre + std_error * stats::qnorm(1 - tail)
    return(list(lower = lower, upper = upper))
  }
  low_quantile <- apply(statistics$t, 2, stats::quantile, probs = tail, na.rm = TRUE, names = FALSE)
  high_quantile <- apply(statistics$t, 2, stats::quantile, probs = 1 - tail, na.rm = TRUE, names = FALSE)
  if (request$method == "percentile") {
    return(list(lower = low_quantile, upper = high_quantile))
  }
  # The basic interval reflects the quantiles about the estimate.
  estimate <- infinite_as_na(statistics$t0)
  list(lower = 2 * estimate - high_quantile, upper = 2 * estimate - low_quantile)
}

# Returns `values` with NA in place of each that is infinite.
infinite_as_na <- function(values) {
  replace(values, is.infinite(values), NA)
}
