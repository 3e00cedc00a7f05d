# What only the rpy2 direction needs, beside the R package's shared-*.R files.

# Columns arrive as plain numbers, with NaN for missing, and with what is needed to give them their type.
as_column <- function(part) {
  values <- replace(part$values, is.nan(part$values), NA)
  levels <- as.character(unlist(part$levels))
  switch(part$kind,
    double = values,
    integer = as.integer(values),
    logical = as.logical(values),
    text = levels[values],
    factor = structure(as.integer(values), levels = levels, class = "factor"),
    ordered = structure(as.integer(values), levels = levels, class = c("ordered", "factor")),
    date = structure(values, class = "Date"),
    time = structure(values, class = c("POSIXct", "POSIXt"), tzone = levels),
    days = as.difftime(values, units = "days")
  )
}

as_data <- function(data) {
  columns <- lapply(data$columns, as_column)
  if (is.null(data$names)) {
    return(if (length(data$shape) > 1) array(columns[[1]], data$shape) else columns[[1]])
  }
  names(columns) <- unlist(data$names)
  structure(columns, class = "data.frame", row.names = c(NA, -as.integer(data$shape[1])))
}

describe_table <- function(text, data, ...) describe_formula(text, as_data(data), ...)

# The generic here is a copy of the R package's, so it must be told of the methods that were written for that.
describe_for_python <- function(fit, clusters, engine, weights) {
  registered <- if (isNamespaceLoaded("fingerprintr")) asNamespace("fingerprintr")$.__S3MethodsTable__.
  here <- environment(fp_adapter)
  for (place in c(registered, globalenv())) {
    list2env(mget(ls(place, pattern = "^fp_adapter[.]"), place), here)
  }
  if (is.list(clusters)) clusters <- vapply(clusters, function(label) c(label, NA_character_)[1], "")
  describe_any(fit, clusters, engine, weights = weights)
}

bind_table <- function(loglik, gradient, data, names) {
  data <- as_data(data)
  list(bind_loglik(loglik, data, names), if (!is.null(gradient)) bind_gradient(gradient, data, names))
}

# Source text may define helpers first. Its last value is the function.
read_function <- function(source) {
  found <- if (is.character(source)) eval(parse(text = source, encoding = "UTF-8"), new.env(parent = globalenv()))
  if (!is.character(source)) found <- source
  if (!is.function(found)) stop("The R code must give a function of (theta, data), not ", class(found)[1], ".")
  found
}

# Each row's log-density. The columns of `table` are the response and then the three designs.
gev_rows <- function(table, roles, plain_scale, held_shape) {
  require_package("evd")
  table <- matrix(table, ncol = length(roles) + 1)
  y <- table[, 1]
  designs <- lapply(0:2, function(role) table[, 1 + which(roles == role), drop = FALSE])
  constant <- vapply(designs, function(x) ncol(x) == 1 && all(x == x[1]), NA)
  designs[constant] <- lapply(designs[constant], utils::head, 1)
  function(theta) {
    at <- lapply(0:2, function(role) drop(designs[[role + 1]] %*% theta[roles == role]))
    scale <- if (plain_scale) at[[2]] else exp(at[[2]])
    shape <- if (any(roles == 2)) at[[3]] else held_shape
    if (any(scale <= 0 | shape <= -1)) {
      return(rep(-Inf, length(y)))
    }
    if (length(shape) == 1 && abs(shape) > 1e-5) {
      return(evd::dgev(y, at[[1]], scale, shape, log = TRUE))
    }
    # dgev takes one shape, and loses its digits near 0. So go through the Gumbel variable that each row stands for.
    z <- (y - at[[1]]) / scale
    u <- pmax(shape * z, -1)
    gumbel <- z * ifelse(u == 0, 1, log1p(u) / u)
    ifelse(u > -1, evd::dgev(gumbel, log = TRUE) - shape * gumbel - log(scale), -Inf)
  }
}

# A function for another process, with the global variables and attached packages that it may rely on.
pack <- function(f) {
  globals <- list()
  seen <- list()
  visit <- function(value) {
    if (!is.function(value) || is.primitive(value) || any(vapply(seen, identical, NA, value))) {
      return()
    }
    seen[[length(seen) + 1]] <<- value
    if (isNamespace(environment(value))) {
      return()
    }
    for (name in unique(unlist(lapply(c(formals(value), list(body(value))), all.names)))) {
      if (exists(name, globalenv(), inherits = FALSE)) globals[name] <<- list(get(name, globalenv()))
      visit(tryCatch(get0(name, environment(value)), error = function(e) NULL))
    }
  }
  visit(f)
  serialize(list(packages = rev(.packages()), rest = serialize(list(f = f, globals = globals), NULL)), NULL)
}

unpack <- function(bytes) {
  outer <- unserialize(bytes)
  for (name in outer$packages) suppressMessages(library(name, character.only = TRUE))
  inner <- unserialize(outer$rest)
  list2env(inner$globals[setdiff(names(inner$globals), ls(globalenv(), all.names = TRUE))], globalenv())
  inner$f
}
