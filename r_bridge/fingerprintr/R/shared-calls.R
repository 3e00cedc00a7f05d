# How Python calls an R function, and the form in which it gets the result.
#
# The files named shared-*.R serve both directions. They are part of the R package, which starts Python through
# reticulate; and Python's r_bridge sources them through rpy2. There they see only base R, so any function of another
# package must be written with its package's name, as in stats::coef.

# Calls the function `f` with the list `args` on Python's behalf. It returns an outcome, as outcome_of() describes it,
# whose value has been simplified.
guarded <- function(f, args) {
  # Without `quote`, an argument that is a call or a name would be evaluated.
  outcome_of(simplified(do.call(f, args, quote = TRUE)))
}

# Evaluates an expression, and returns its error and its warnings in place of raising them. The result is a list of:
#   value            the expression's value, unless it failed
#   error            a list that holds the error's message, only if it failed
#   missing_package  a list that holds a package's name, only if it failed because require_package() did not find that
#   warnings         a list of the distinct messages of its warnings, only if there were any
outcome_of <- function(expression) {
  warnings <- character()
  note_warning <- function(condition) {
    warnings <<- c(warnings, conditionMessage(condition))
    invokeRestart("muffleWarning")
  }
  # R evaluates an argument where it is first used, so the expression runs here, under all the handlers.
  outcome <- tryCatch(
    list(value = withCallingHandlers(expression, warning = note_warning)),
    fp_missing_package = function(condition) {
      list(error = list(conditionMessage(condition)), missing_package = list(condition$package))
    },
    error = function(condition) list(error = list(conditionMessage(condition)))
  )
  if (length(warnings) > 0) {
    outcome$warnings <- as.list(unique(warnings))
  }
  outcome
}

# Converts a value to what can go to Python: doubles, functions, NULL, strings, and lists of those. Numbers and logicals
# lose their names and dimensions, so a matrix goes column by column. Anything else becomes a list of strings.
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

# Loads a package's namespace, or stops with advice on installing it. That error has the class "fp_missing_package",
# which Python turns into an ImportError.
require_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    advice <- paste0(
      sprintf("The R package %s is not installed. In R, run install.packages(\"%s\")", name, name),
      sprintf("; or on Debian or Ubuntu: sudo apt install r-cran-%s", tolower(name))
    )
    stop(errorCondition(advice, package = name, class = "fp_missing_package"))
  }
}

# Turns the user's loglik(theta, data), or any function with those arguments that returns numbers, into a function of
# theta alone. Python sends bare numbers, so that function gives them the `parameter_names`.
bind_loglik <- function(loglik, data, parameter_names) {
  # The arguments are evaluated now, since the caller's variables may have changed by the time of the first call.
  force(loglik)
  force(data)
  parameter_names <- unlist(parameter_names)
  function(theta) {
    value <- loglik(stats::setNames(theta, parameter_names), data)
    if (!is.numeric(value) && !is.logical(value)) {
      stop("The function must return numbers, not ", class(value)[1], ". Check the value of its last expression.")
    }
    value
  }
}

# Turns the user's gradient(theta, data) into a function of theta alone that returns the total gradient. The user's
# function may return that total, or a matrix with a row for each row of the data.
bind_gradient <- function(gradient, data, parameter_names) {
  bound_gradient <- bind_loglik(gradient, data, parameter_names)
  function(theta) {
    gradients <- bound_gradient(theta)
    is_total <- length(gradients) == length(theta)
    if (is_total) {
      return(as.double(gradients))
    }
    colSums(matrix(gradients, ncol = length(theta)))
  }
}
