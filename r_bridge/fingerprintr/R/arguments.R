# Checks of the arguments that several of the package's functions share.
#
# Each check stops with a message for the user, in which `name` is the argument's name. NULL stands for an argument that
# was left out. R checks what would not survive the crossing to Python, such as a length or a type, and leaves most
# checks of values to Python.

# This value of `n_jobs` asks for a process on each core.
every_core <- -1

# Stops unless `value` is NULL, or one value that is not missing.
check_single <- function(value, name) {
  if (is.null(value)) {
    return(invisible())
  }
  if (length(value) != 1 || is.na(value)) {
    stop(name, " must be a single value.", call. = FALSE)
  }
}

# Returns `value` if it is NULL or one number, and otherwise stops.
checked_number <- function(value, name) {
  check_single(value, name)
  if (!is.null(value) && !is.numeric(value)) {
    stop(name, " must be a number.", call. = FALSE)
  }
  value
}

# Tells whether `value` is one number that is not missing.
is_one_number <- function(value) {
  is.numeric(value) && length(value) == 1 && !is.na(value)
}

# Returns `level` if it is a confidence level, and otherwise stops.
checked_level <- function(level) {
  if (!is_one_number(level) || level <= 0 || level >= 1) {
    stop("level must lie strictly between 0 and 1.", call. = FALSE)
  }
  level
}

# Returns the full name of a type of interval, which the user may abbreviate or write in capitals. NULL stays NULL, and
# leaves the choice to Python, where the default is defined.
checked_interval_type <- function(type) {
  if (is.null(type)) {
    return(NULL)
  }
  match.arg(tolower(type), c("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated"))
}

# Returns a named vector or list of numbers as a list, which crosses to Python with its names. Returns NULL if it is
# empty. `example` is the text of a valid argument, for the message.
checked_named_numbers <- function(values, name, example) {
  if (length(values) == 0) {
    return(NULL)
  }
  labels <- names(values)
  has_own_names <- !is.null(labels) && all(nzchar(labels)) && anyDuplicated(labels) == 0
  are_numbers <- all(vapply(values, is.numeric, logical(1)))
  if (!has_own_names || !are_numbers) {
    stop(name, " must be numbers, each with a name of its own, as in ", example, ".", call. = FALSE)
  }
  as.list(values)
}

# Returns the settings that every resampling run has, under Python's names: `n_resamples`, `rng` (the seed), `scheme`,
# `method`, `n_jobs` and `progress`. Without a seed it draws one from R's generator, so that set.seed() governs the run.
# Callers pass the user's `...` on to it, so an option that it does not know is R's error for an unused argument.
run_settings <- function(nsim, seed, scheme, method = "auto", n_jobs = NULL, progress = NULL) {
  check_single(nsim, "nsim")
  check_single(seed, "seed")
  check_single(scheme, "scheme")
  check_single(method, "method")
  check_single(n_jobs, "n_jobs")
  check_single(progress, "progress")
  if (is.null(seed)) {
    seed <- sample.int(.Machine$integer.max, 1)
  }
  list(n_resamples = nsim, rng = seed, scheme = scheme, method = method, n_jobs = n_jobs, progress = progress)
}

# Returns the number of R processes that share the refits, where R does those. `n_jobs` is NULL for one process,
# `every_core`, or the number itself.
worker_count <- function(n_jobs) {
  if (is.null(n_jobs)) {
    return(1)
  }
  if (identical(as.numeric(n_jobs), every_core)) {
    n_jobs <- parallel::detectCores()
  }
  check_single(n_jobs, "n_jobs")
  if (!is_count_from_one(n_jobs)) {
    stop("n_jobs must be a whole number from 1 up, or -1 for every core.", call. = FALSE)
  }
  n_jobs
}

# Tells whether one value is a whole number from 1 up.
is_count_from_one <- function(value) {
  is.numeric(value) && value >= 1 && value == round(value)
}

# Returns the argument `clusters` with a formula such as ~ school turned into the name "school". Any other form is left
# as it is.
without_cluster_formula <- function(clusters) {
  if (inherits(clusters, "formula")) {
    return(deparse1(right_side(clusters)))
  }
  clusters
}

# Returns the cluster of each row of `data` as a factor, or NULL if there are no clusters. The argument `clusters` is a
# column's name, or has a label for each row.
cluster_of_each_row <- function(clusters, data) {
  if (is.null(clusters)) {
    return(NULL)
  }
  labels <- clusters
  if (names_a_column(clusters)) {
    if (!clusters %in% colnames(data)) {
      stop("The data has no column ", clusters, ". Give clusters as the name of one that it has.", call. = FALSE)
    }
    labels <- if (is.data.frame(data)) data[[clusters]] else data[, clusters]
  }
  if (length(labels) != NROW(data)) {
    stop("clusters must be a column's name, or a label for each row.", call. = FALSE)
  }
  factor(labels)
}

# Returns the integer codes of the factor that cluster_of_each_row() gives, or NULL if there are no clusters.
cluster_codes <- function(row_clusters) {
  if (is.null(row_clusters)) {
    return(NULL)
  }
  as.integer(row_clusters)
}
