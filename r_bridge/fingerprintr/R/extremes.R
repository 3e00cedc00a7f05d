# The verbs for extremes.

fp_gev <- function(formula, data, nsim = 2000, seed = NULL, ..., scale = ~1, shape = ~1, clusters = NULL,
                   periods = NULL, at = NULL, rows_per_year = 1) {
  model <- describe_extremes("gev", list(formula, scale), shape, data, clusters)
  with_levels(model, data, list(periods = periods, at = at, rows_per_year = rows_per_year), nsim, seed, ...)
}

fp_gpd <- function(formula, data, threshold, nsim = 2000, seed = NULL, ..., shape = ~1, run_length = NULL,
                   clusters = NULL, periods = NULL, at = NULL, rows_per_year = 1, time = NULL, record_years = NULL,
                   constant_rate = FALSE) {
  if (!isTRUE(constant_rate) && !isFALSE(constant_rate)) stop("constant_rate must be TRUE or FALSE.", call. = FALSE)
  peaks <- list(
    threshold = number(threshold, "threshold"), run_length = number(run_length, "run_length"),
    record_years = number(record_years, "record_years"), constant_rate = constant_rate,
    timing = describe_timing(as.data.frame(data), time)
  )
  model <- c(describe_extremes("gpd", list(formula), shape, data, clusters), peaks)
  with_levels(model, data, list(periods = periods, at = at, rows_per_year = rows_per_year), nsim, seed, ...)
}

number <- function(value, name) {
  if (!is.null(single(value, name)) && !is.numeric(value)) stop(name, " must be a number.", call. = FALSE)
  value
}

# The function that codes new rows is remembered, with what a plot of return levels needs.
with_levels <- function(model, .data, .asked, nsim, seed, ...) {
  described <- c(Filter(Negate(is.function), model), .asked["periods"])
  described$rows_per_year <- number(.asked$rows_per_year, "rows_per_year")
  if (!is.null(.asked$periods)) described <- c(described, model$place(.asked$at))
  fitted_rows <- function(names) as.data.frame(.data)[model$rows, , drop = FALSE]
  result <- bootstrap(described, nsim, seed, ..., .columns = fitted_rows)
  fit <- structure(model$new_rows, place = model$place, describe_terms = model$describe_terms, asked = .asked)
  remembering(fit, result)
}

series_column <- function(data, name) {
  if (!names_a_column(name) || !name %in% names(data)) stop("The data has no column ", name[1], ".", call. = FALSE)
  data[[name]]
}

numbers_of <- function(data, name) {
  values <- series_column(data, name)
  if (!is.numeric(values)) stop(name, " must hold numbers.", call. = FALSE)
  as.numeric(values)
}

fp_block_maxima <- function(data, value, time, start_month = 1, min_coverage = 0.95) {
  data <- as.data.frame(data)
  values <- numbers_of(data, value)
  clock <- clock_milliseconds(series_column(data, time), time)
  found <- call_python(
    "maxima", values = values, clock = clock, names = c(value, time), start_month = number(start_month, "start_month"),
    min_coverage = number(min_coverage, "min_coverage")
  )
  rows <- match(complex(real = found$clock, imaginary = found$values), complex(real = clock, imaginary = values))
  maxima <- data.frame(
    year = as.integer(found$year), data[rows, c(time, value)], coverage = found$coverage,
    row.names = NULL, check.names = FALSE
  )
  structure(maxima, dropped = data.frame(year = as.integer(found$dropped), coverage = found$dropped_coverage))
}

# As the local clock shows them, since 1970.
clock_milliseconds <- function(times, name) {
  if (is.character(times) || is.factor(times)) {
    text <- sub("T", " ", replace(as.character(times), times %in% "", NA), fixed = TRUE)
    if (all(is.na(text) | grepl("^[0-9]{4}-[0-9]{2}-[0-9]{2}", text))) times <- attempt(as.POSIXlt(text, tz = "UTC"))
  }
  if (!inherits(times, c("Date", "POSIXt"))) {
    stop(name, " must hold dates, times, or text like 2024-01-31. Convert it with as.Date().", call. = FALSE)
  }
  parts <- as.POSIXlt(times)
  round(1000 * (86400 * as.numeric(as.Date(parts)) + 3600 * parts$hour + 60 * parts$min + parts$sec))
}

# What shows the gaps in a series: the times that the user names, or else the data's dates and row numbers.
describe_timing <- function(data, time) {
  row_numbers <- attr(data, "row.names")
  timing <- list(
    row_numbers = if (is.numeric(row_numbers)) row_numbers else seq_len(nrow(data)), dates = NULL, clock = NULL,
    steps = NULL, texts = NULL
  )
  if (is.null(time)) {
    dates <- lapply(names(data), function(name) dates_in(data[[name]], name))
    dates <- Filter(length, c(dates, list(dates_from_parts(data))))
    if (length(dates)) timing$dates <- dates
    texts <- Filter(may_spell_dates, unname(as.list(data)))
    if (length(texts)) timing$texts <- lapply(texts, paste)
    return(timing)
  }
  if (names_a_column(time)) time <- series_column(data, time)
  if (length(time) != nrow(data)) stop("time must be a column's name, or a time for each row.", call. = FALSE)
  if (is.numeric(time)) timing$steps <- time else timing$clock <- clock_milliseconds(time, "time")
  timing
}

# Python reads the spellings of dates other than 2024-01-31, which end in their year.
may_spell_dates <- function(column) {
  is_text <- is.null(dim(column)) && (is.character(column) || is.factor(column))
  is_text && grepl("[^0-9][0-9]{4}", column[1])
}

# NULL unless the data has a year, a month and a day.
dates_from_parts <- function(data) {
  places <- match(c("year", "month", "day"), tolower(names(data)))
  if (!anyNA(places) && all(vapply(data[places], is.numeric, TRUE))) {
    clock_milliseconds(do.call(ISOdate, unname(data[places])), "time")
  }
}

# NULL for a column that holds no dates. Numbers such as 20240131 are dates in a column that is called so.
dates_in <- function(column, name) {
  if (is.numeric(column) && tolower(name) %in% c("date", "yyyymmdd")) column <- as.Date(format(column), "%Y%m%d")
  if (!is.numeric(column)) tryCatch(clock_milliseconds(column, name), error = function(error) NULL)
}

fp_threshold_stability <- function(data, value, thresholds = NULL, nsim = 1000, seed = NULL, ..., run_length = NULL,
                                   clusters = NULL, scheme = "case", level = 0.95, time = NULL, type = NULL) {
  data <- as.data.frame(data)
  labels <- row_labels(clusters, data)
  found <- call_python(
    "thresholds", values = numbers_of(data, value), name = value, thresholds = thresholds,
    run_length = number(run_length, "run_length"), clusters = if (!is.null(labels)) as.integer(labels),
    timing = describe_timing(data, time),
    level = as_level(level), interval = as_type(type), settings = settings(nsim, seed, scheme, "auto", ...)
  )
  table <- list2DF(lapply(found$columns, function(x) replace(x, is.nan(x), NA)))
  table <- cbind(stats::setNames(table, unlist(found$names)), status = unlist(found$status))
  structure(list(table = table, level = level, type = found$type, seed = found$seed), class = "fp_threshold_stability")
}

print.fp_threshold_stability <- function(x, digits = 4, ...) {
  type <- c(x$type, "percentile")[1] # One that was saved without its type has that.
  cat(sprintf("Generalised Pareto fits with %g%% %s intervals, seed %.0f\n", 100 * x$level, type, x$seed))
  print(x$table[names(x$table) != "status"], digits = digits, row.names = FALSE, ...)
  odd <- x$table[x$table$status != "ok", ]
  writeLines(sprintf("At %g, %s", odd$threshold, odd$status))
  invisible(x)
}
