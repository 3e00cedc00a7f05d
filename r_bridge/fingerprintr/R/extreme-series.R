# Reading a series for a model of extremes: its values and its times.
#
# A series is a data frame with a row for each observation. Python needs the times to find each year's maximum, and to
# see the gaps in the series, since no run of high values may cross one. A time crosses to Python as its clock: the
# milliseconds since 1970 that the local clock shows, whatever the time zone.

# These factors turn a date and a time of day into a clock.
hours_per_day <- 24
minutes_per_hour <- 60
seconds_per_minute <- 60
milliseconds_per_second <- 1000

# Returns the column `name` of `data`, and stops if there is none.
series_column <- function(data, name) {
  if (!names_a_column(name) || !name %in% names(data)) {
    stop("The data has no column ", name[1], ". Give the name of one that it has.", call. = FALSE)
  }
  data[[name]]
}

# Returns the column `name` of `data` as plain numbers, and stops unless it holds numbers.
numeric_series_column <- function(data, name) {
  values <- series_column(data, name)
  if (!is.numeric(values)) {
    stop(name, " must hold numbers. Convert it with as.numeric().", call. = FALSE)
  }
  as.numeric(values)
}

# Returns the clock of each of the `times`, which are dates, date-times, or text such as "2024-01-31". It stops for
# anything else, with a message that calls them `name`.
clock_milliseconds <- function(times, name) {
  if (is.character(times) || is.factor(times)) {
    times <- parsed_iso_times(as.character(times))
  }
  if (!inherits(times, c("Date", "POSIXt"))) {
    stop(name, " must hold dates, times, or text like 2024-01-31. Convert it with as.Date().", call. = FALSE)
  }
  local_times <- as.POSIXlt(times)
  days <- as.numeric(as.Date(local_times))
  hours <- hours_per_day * days + local_times$hour
  minutes <- minutes_per_hour * hours + local_times$min
  seconds <- seconds_per_minute * minutes + local_times$sec
  round(milliseconds_per_second * seconds)
}

# Returns the date-times that `text` spells as in "2024-01-31" or "2024-01-31T09:30". Empty text is missing. Returns
# NULL if any is spelt in another way.
parsed_iso_times <- function(text) {
  is_empty <- !is.na(text) & text == ""
  text[is_empty] <- NA
  text <- sub("T", " ", text, fixed = TRUE)
  starts_with_date <- grepl("^[0-9]{4}-[0-9]{2}-[0-9]{2}", text)
  if (!all(is.na(text) | starts_with_date)) {
    return(NULL)
  }
  attempt(as.POSIXlt(text, tz = "UTC"))
}

# Returns the list from which Python finds the gaps in the series `data`. The user's `time` is a column's name, a time
# for each row, or NULL. A field that does not apply is NULL:
#   row_numbers  The data's row names if they are numbers, in which a jump shows that rows were left out. Otherwise they
#                simply count the rows.
#   dates        Without `time`, a list of the clocks of all the dates that the data has.
#   clock        The clock of the user's `time`, if that has dates.
#   steps        The user's `time`, if that has numbers.
#   texts        Without `time`, a list of the columns of text that may spell dates in a way that only Python reads.
describe_timing <- function(data, time) {
  row_numbers <- attr(data, "row.names")
  if (!is.numeric(row_numbers)) {
    row_numbers <- seq_len(nrow(data))
  }
  timing <- list(row_numbers = row_numbers, dates = NULL, clock = NULL, steps = NULL, texts = NULL)

  if (is.null(time)) {
    dates <- clocks_in_data(data)
    if (length(dates) > 0) {
      timing$dates <- dates
    }
    texts <- Filter(may_spell_dates, unname(as.list(data)))
    if (length(texts) > 0) {
      timing$texts <- lapply(texts, text_without_missing)
    }
    return(timing)
  }

  if (names_a_column(time)) {
    time <- series_column(data, time)
  }
  if (length(time) != nrow(data)) {
    stop("time must be a column's name, or a time for each row.", call. = FALSE)
  }
  if (is.numeric(time)) {
    timing$steps <- time
  } else {
    timing$clock <- clock_milliseconds(time, "time")
  }
  timing
}

# Returns a `column` as text, in which a missing value is spelt "NA".
text_without_missing <- function(column) {
  text <- as.character(column)
  text[is.na(text)] <- "NA"
  text
}

# Returns a list of the clock of each column of `data` that holds dates, and then that of any year, month and day.
clocks_in_data <- function(data) {
  clocks <- lapply(names(data), function(name) clock_of_column(data[[name]], name))
  clocks <- c(clocks, list(clock_of_year_month_day(data)))
  clocks[lengths(clocks) > 0]
}

# Returns the clock of a `column`, or NULL if it holds no dates. Numbers such as 20240131 are dates only if the column's
# `name` says so.
clock_of_column <- function(column, name) {
  if (is.numeric(column)) {
    if (!tolower(name) %in% c("date", "yyyymmdd")) {
      return(NULL)
    }
    column <- as.Date(format(column), "%Y%m%d")
  }
  tryCatch(clock_milliseconds(column, name), error = function(error) NULL)
}

# Returns the clock of the dates that the columns year, month and day of `data` make, or NULL unless it has all three as
# numbers. Their names may have capitals.
clock_of_year_month_day <- function(data) {
  part_names <- c("year", "month", "day")
  positions <- match(part_names, tolower(names(data)))
  if (anyNA(positions)) {
    return(NULL)
  }
  columns <- stats::setNames(data[positions], part_names)
  if (!all(vapply(columns, is.numeric, logical(1)))) {
    return(NULL)
  }
  clock_milliseconds(ISOdate(columns$year, columns$month, columns$day), "time")
}

# Tells whether a `column` is text that may spell dates which end in their year, such as "31/01/2024". It goes by
# whether the first entry has four digits after some other character.
may_spell_dates <- function(column) {
  is_text <- is.null(dim(column)) && (is.character(column) || is.factor(column))
  is_text && grepl("[^0-9][0-9]{4}", column[1])
}
