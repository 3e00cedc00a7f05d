# The functions for extremes that users call. Their help pages describe the arguments.
#
# fp_gev() fits the generalised extreme-value distribution to maxima, such as those of fp_block_maxima(). fp_gpd() fits
# the generalised Pareto distribution to peaks, which are the values of a series that exceed a threshold, and
# fp_threshold_stability() helps to choose that threshold. A return level is the value that is exceeded once in a given
# period, on average. Python does the fitting, so these models have no fit in R.

# Fits and bootstraps a generalised extreme-value distribution, and returns a result of class fp_boot.
fp_gev <- function(formula, data, nsim = 2000, seed = NULL, ..., scale = ~1, shape = ~1, clusters = NULL,
                   periods = NULL, at = NULL, rows_per_year = 1) {
  model <- extremes_model("gev", list(formula, scale), shape, data, clusters)
  return_levels <- list(periods = periods, at = at, rows_per_year = rows_per_year)
  bootstrap_extremes(model, return_levels, nsim, seed, ...)
}

# Fits and bootstraps a generalised Pareto distribution, and returns a result of class fp_boot.
fp_gpd <- function(formula, data, threshold, nsim = 2000, seed = NULL, ..., shape = ~1, run_length = NULL,
                   clusters = NULL, periods = NULL, at = NULL, rows_per_year = 1, time = NULL, record_years = NULL,
                   constant_rate = FALSE) {
  if (!isTRUE(constant_rate) && !isFALSE(constant_rate)) {
    stop("constant_rate must be TRUE or FALSE.", call. = FALSE)
  }
  peaks <- list(
    threshold = checked_number(threshold, "threshold"),
    run_length = checked_number(run_length, "run_length"),
    record_years = checked_number(record_years, "record_years"),
    constant_rate = constant_rate,
    timing = describe_timing(as.data.frame(data), time)
  )
  model <- extremes_model("gpd", list(formula), shape, data, clusters)
  model$description <- c(model$description, peaks)
  return_levels <- list(periods = periods, at = at, rows_per_year = rows_per_year)
  bootstrap_extremes(model, return_levels, nsim, seed, ...)
}

# Bootstraps `.model`, which extremes_model() gives, and returns the result. `.return_levels` is a list of the user's
# `periods`, `at` and `rows_per_year`. The dots keep R from matching the user's options in `...` to these two.
#
# For predict(), anova() and plot(), it remembers a list of the model's `coding`, by which new rows become its
# matrices, and those `return_levels`.
bootstrap_extremes <- function(.model, .return_levels, nsim, seed, ...) {
  description <- c(.model$description, list(periods = .return_levels$periods))
  description$rows_per_year <- checked_number(.return_levels$rows_per_year, "rows_per_year")
  if (!is.null(.return_levels$periods)) {
    description <- c(description, describe_places(.model$coding, .return_levels$at))
  }
  model_data <- function(names) .model$data # This has every column, whichever are asked for.
  result <- bootstrap(description, nsim, seed, ..., .model_data = model_data)
  remember_model(result, extremes = list(coding = .model$coding, return_levels = .return_levels))
  result
}

# Returns a data frame with each year's largest value, its time, and the share of the year's days that have a value. Its
# attribute `dropped` has the years whose share is too small.
fp_block_maxima <- function(data, value, time, start_month = 1, min_coverage = 0.95) {
  data <- as.data.frame(data)
  values <- numeric_series_column(data, value)
  clock <- clock_milliseconds(series_column(data, time), time)
  reply <- call_python(
    "maxima",
    values = values,
    clock = clock,
    names = c(value, time),
    start_month = checked_number(start_month, "start_month"),
    min_coverage = checked_number(min_coverage, "min_coverage")
  )
  rows <- rows_of_maxima(reply, clock, values)
  maxima <- data.frame(
    year = as.integer(reply$year), data[rows, c(time, value)], coverage = reply$coverage,
    row.names = NULL, check.names = FALSE
  )
  dropped <- data.frame(year = as.integer(reply$dropped), coverage = reply$dropped_coverage)
  structure(maxima, dropped = dropped)
}

# Returns for each of Python's `maxima` the first row of the series that has its time and its value. `clock` has the
# series' times in milliseconds, and `maxima` has a `clock` and `values` of its own.
rows_of_maxima <- function(maxima, clock, values) {
  candidates <- which(clock %in% maxima$clock)
  row_of_maximum <- function(i) {
    is_same <- clock[candidates] == maxima$clock[i] & values[candidates] == maxima$values[i]
    same_rows <- candidates[which(is_same)]
    same_rows[1]
  }
  vapply(seq_along(maxima$clock), row_of_maximum, integer(1))
}

# Fits and bootstraps a generalised Pareto distribution at each threshold. Returns a list of a `table` with a row for
# each, the `level` and `type` of its intervals, and the `seed`.
fp_threshold_stability <- function(data, value, thresholds = NULL, nsim = 1000, seed = NULL, ..., run_length = NULL,
                                   clusters = NULL, scheme = "case", level = 0.95, time = NULL, type = NULL) {
  if ("method" %in% ...names()) {
    stop("fp_threshold_stability has no argument method. Its further options are n_jobs and progress.", call. = FALSE)
  }
  data <- as.data.frame(data)
  row_clusters <- cluster_of_each_row(clusters, data)
  reply <- call_python(
    "thresholds",
    values = numeric_series_column(data, value),
    name = value,
    thresholds = thresholds,
    run_length = checked_number(run_length, "run_length"),
    clusters = cluster_codes(row_clusters),
    timing = describe_timing(data, time),
    level = checked_level(level),
    interval = checked_interval_type(type),
    settings = run_settings(nsim, seed, scheme, method = "auto", ...)
  )
  table <- frame_from_python(reply$columns)
  names(table) <- unlist(reply$names)
  table <- cbind(table, status = unlist(reply$status))
  structure(list(table = table, level = level, type = reply$type, seed = reply$seed), class = "fp_threshold_stability")
}

# Prints the table, and then the status of each threshold whose status is not "ok". Returns `x` invisibly.
print.fp_threshold_stability <- function(x, digits = 4, ...) {
  type <- x$type
  if (is.null(type)) {
    # A result that an earlier release saved has no `type`, and its intervals are percentile ones.
    type <- "percentile"
  }
  cat(sprintf("Generalised Pareto fits with %g%% %s intervals, seed %.0f\n", 100 * x$level, type, x$seed))
  print(x$table[names(x$table) != "status"], digits = digits, row.names = FALSE, ...)
  troubled <- x$table[x$table$status != "ok", ]
  writeLines(sprintf("At %g, %s", troubled$threshold, troubled$status))
  invisible(x)
}
