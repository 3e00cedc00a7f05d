# The files named shared-*.R serve both directions: r_bridge loads them through rpy2 as well.

# Calls a function for Python, which is given the value or the error, and the warnings.
guarded <- function(f, args) {
  warnings <- character()
  note <- function(w) {
    warnings <<- c(warnings, conditionMessage(w))
    invokeRestart("muffleWarning")
  }
  outcome <- tryCatch(
    list(value = simplified(withCallingHandlers(do.call(f, args, quote = TRUE), warning = note))),
    error = function(e) list(error = list(conditionMessage(e)))
  )
  if (length(warnings)) outcome$warnings <- as.list(unique(warnings))
  outcome
}

# Only doubles, text, functions and lists of those go to Python.
simplified <- function(x) {
  if (is.numeric(x) || is.logical(x)) {
    as.double(x)
  } else if (is.list(x)) {
    lapply(x, simplified)
  } else if (is.function(x) || is.null(x)) {
    x
  } else {
    as.list(as.character(x))
  }
}

require_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    stop(
      sprintf("The R package %s is not installed. In R, run install.packages(\"%s\")", name, name),
      sprintf("; or on Debian or Ubuntu: sudo apt install r-cran-%s", tolower(name)),
      call. = FALSE
    )
  }
}

# A log-likelihood as a function of the parameters alone.
bind_loglik <- function(loglik, data, names) {
  force(loglik)
  force(data)
  names <- unlist(names)
  function(theta) {
    value <- loglik(stats::setNames(theta, names), data)
    if (!is.numeric(value) && !is.logical(value)) stop("The function must return numbers, not ", class(value)[1], ".")
    value
  }
}

bind_gradient <- function(gradient, data, names) {
  bound <- bind_loglik(gradient, data, names)
  function(theta) colSums(matrix(bound(theta), ncol = length(theta)))
}
