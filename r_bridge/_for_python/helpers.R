# The R code that is needed only when Python has started R, through rpy2.
#
# session.py sources this file after the R package's shared-*.R files, into one environment that sees only base R.
# Python calls these functions by name. It can send only doubles, logicals, text, lists and R's own objects, and a
# matrix arrives as a vector, column by column.

# evd's density of the generalised extreme value distribution loses its digits for a shape nearer to 0 than this.
least_direct_shape <- 1e-5

# The numbers by which Python tells which of a GEV regression's predictors a parameter belongs to.
gev_roles <- list(location = 0, scale = 1, shape = 2)

# Makes an R vector of one column as tables.py describes it, by a list of:
#   values  plain numbers, with NaN where one is missing. For text or a factor they are positions among the levels
#   kind    the name of the column's type
#   levels  the levels, only for text or a factor
#   zone    the time zone, only for times
as_column <- function(column) {
  values <- column$values
  values[is.nan(values)] <- NA
  levels <- as.character(unlist(column$levels))
  switch(column$kind,
    double = values,
    integer = as.integer(values),
    logical = as.logical(values),
    text = levels[values],
    factor = structure(as.integer(values), levels = levels, class = "factor"),
    ordered = structure(as.integer(values), levels = levels, class = c("ordered", "factor")),
    date = structure(values, class = "Date"),
    time = structure(values, class = c("POSIXct", "POSIXt"), tzone = column$zone),
    days = as.difftime(values, units = "days")
  )
}

# Makes a data frame, an array or a vector of data as tables.py describes it, by a list of:
#   columns  the columns, each as as_column() takes it. An array or a vector has just one
#   names    the columns' names, only for a data frame
#   shape    the size of each dimension
as_data <- function(data) {
  columns <- lapply(data$columns, as_column)
  if (!is.null(data$names)) {
    names(columns) <- unlist(data$names)
    return(as_frame(columns, n_rows = as.integer(data$shape[1]), original = NULL))
  }
  values <- columns[[1]]
  if (length(data$shape) > 1) array(values, data$shape) else values
}

# Returns describe_formula() for the formula `text` and `data` as as_data() takes it.
describe_table <- function(text, data, weights, family, link) {
  describe_formula(text, as_data(data), weights, family, link)
}

# Returns describe_any() of a fit. If `clusters` labels each row, it is a list of strings, with NULL for a missing one.
describe_for_python <- function(fit, clusters, engine, weights) {
  adopt_adapter_methods()
  if (is.list(clusters)) {
    label_or_na <- function(label) if (is.null(label)) NA_character_ else label
    clusters <- vapply(clusters, label_or_na, character(1))
  }
  describe_any(fit, clusters, engine, weights = weights)
}

# Copies other people's methods of fp_adapter() to where the generic here can find them. This generic is a second copy
# of the R package's, so it sees neither the methods that were registered for that one, nor the global environment.
adopt_adapter_methods <- function() {
  here <- environment(fp_adapter)
  copy_methods_from <- function(source) {
    method_names <- ls(source, pattern = "^fp_adapter[.]")
    list2env(mget(method_names, source), here)
  }
  if (isNamespaceLoaded("fingerprintr")) {
    # R keeps the registered methods of a package's generics in this environment.
    copy_methods_from(asNamespace("fingerprintr")[[".__S3MethodsTable__."]])
  }
  copy_methods_from(globalenv())
}

# Binds the user's functions of (theta, data) to `data` as as_data() takes it. `names` are those of the parameters. It
# returns a pair for Python to unpack: the log-likelihood and the gradient, as functions of theta. The gradient is NULL
# if the user gave none.
bind_table <- function(loglik, gradient, data, names) {
  data <- as_data(data)
  bound_gradient <- NULL
  if (!is.null(gradient)) {
    bound_gradient <- bind_gradient(gradient, data, names)
  }
  list(bind_loglik(loglik, data, names), bound_gradient)
}

# Returns the user's function from `source`, which is that function or R code as text. The code may define helpers
# first, in an environment of its own. Its last value is the function.
read_function <- function(source) {
  value <- source
  if (is.character(source)) {
    code <- parse(text = source, encoding = "UTF-8")
    value <- eval(code, new.env(parent = globalenv()))
  }
  if (!is.function(value)) {
    stop("The R code must give a function of (theta, data), not ", class(value)[1], ". End the code with the function.")
  }
  value
}

# Returns a function from the parameters of a generalised extreme value (GEV) regression to each row's log-density.
#   table        a flattened matrix. Its first column is the response, and it has one more for each parameter
#   roles        the predictor to which each parameter belongs, as one of `gev_roles`
#   plain_scale  whether the scale's predictor is the scale itself, and not its logarithm
#   held_shape   the value at which the shape is held, or NULL if it is estimated
gev_rows <- function(table, roles, plain_scale, held_shape) {
  require_package("evd")
  table <- matrix(table, ncol = length(roles) + 1)
  response_column <- 1
  y <- table[, response_column]
  columns <- table[, -response_column, drop = FALSE]
  location_at <- gev_predictor(columns, which(roles == gev_roles$location))
  scale_at <- gev_predictor(columns, which(roles == gev_roles$scale))
  shape_at <- gev_predictor(columns, which(roles == gev_roles$shape))
  estimates_shape <- is.null(held_shape)
  function(theta) {
    scale <- scale_at(theta)
    if (!plain_scale) {
      scale <- exp(scale)
    }
    shape <- if (estimates_shape) shape_at(theta) else held_shape
    gev_log_density(y, location_at(theta), scale, shape)
  }
}

# Returns a function from all the parameters to the linear predictor of those at some `positions`. `columns` has a
# column for each parameter. If the predictor is one constant column, the function returns one number for all the rows.
gev_predictor <- function(columns, positions) {
  x <- columns[, positions, drop = FALSE]
  if (ncol(x) == 1 && all(x == x[1])) {
    x <- x[1, , drop = FALSE]
  }
  function(theta) drop(x %*% theta[positions])
}

# Returns the GEV log-density of each `y`, by evd. Each parameter has one value, or one for each y. They are all -Inf if
# any scale is not positive, or any shape is -1 or less.
gev_log_density <- function(y, location, scale, shape) {
  if (any(scale <= 0 | shape <= -1)) {
    return(rep(-Inf, length(y)))
  }
  if (length(shape) == 1 && abs(shape) > least_direct_shape) {
    return(evd::dgev(y, location, scale, shape, log = TRUE))
  }
  # dgev takes only one shape, and loses its digits near 0. So this goes through the standard Gumbel variable that each
  # row stands for, log(1 + shape * z) / shape, whose density is dgev's default. A row with u = -1 is outside the
  # support.
  z <- (y - location) / scale
  u <- pmax(shape * z, -1)
  gumbel <- z * ifelse(u == 0, 1, log1p(u) / u)
  log_density <- evd::dgev(gumbel, log = TRUE) - shape * gumbel - log(scale)
  ifelse(u > -1, log_density, -Inf)
}

# Serialises the function `f` for another process, with the global variables and the attached packages that it may rely
# on. It returns raw bytes for unpack().
pack <- function(f) {
  # The function is serialised on its own first, so that unpack() can attach the packages before it reads that.
  contents <- serialize(list(f = f, globals = globals_reached_from(f)), NULL)
  # Attached in this order, the packages mask one another as they do here.
  serialize(list(packages = rev(.packages()), contents = contents), NULL)
}

# Returns a named list of the global objects that are named in the function `f`, or in any function that it can reach by
# a name. The functions of packages are not searched. serialize() takes a function's environments with it, but stops at
# the global one.
globals_reached_from <- function(f) {
  globals <- list()
  searched <- list()
  waiting <- list(f)
  while (length(waiting) > 0) {
    current <- waiting[[1]]
    waiting <- waiting[-1]
    was_searched <- any(vapply(searched, identical, logical(1), current))
    if (was_searched || !is_users_function(current)) {
      next
    }
    searched <- c(searched, list(current))
    used_names <- as.character(unique(names_in_function(current)))
    global_names <- Filter(function(name) exists(name, globalenv(), inherits = FALSE), used_names)
    globals[global_names] <- mget(global_names, globalenv())
    # Looking up a name fails if it is an argument that was not given.
    look_up <- function(name) tryCatch(get0(name, environment(current)), error = function(condition) NULL)
    waiting <- c(waiting, Filter(is_users_function, lapply(used_names, look_up)))
  }
  globals
}

# Tells whether a value is a function that is neither built into R nor at the top level of a package.
is_users_function <- function(value) {
  is.function(value) && !is.primitive(value) && !isNamespace(environment(value))
}

# Returns the function that pack() has serialised as `bytes`. It attaches that function's packages, and defines those of
# its global variables that this process does not have already.
unpack <- function(bytes) {
  parcel <- unserialize(bytes)
  for (name in parcel$packages) {
    suppressMessages(library(name, character.only = TRUE))
  }
  contents <- unserialize(parcel$contents)
  new_names <- setdiff(names(contents$globals), ls(globalenv(), all.names = TRUE))
  list2env(contents$globals[new_names], globalenv())
  contents$f
}
