# Running other packages' code, which may fail, print or draw random numbers; and declining a fit.
#
# attempt() and silently() rely on R's lazy arguments: the expression that they are given is not evaluated until they
# use it, and then runs in the caller's frame.

# Returns the value of an expression, or NULL if it fails. Its warnings are dropped either way.
attempt <- function(expression) {
  tryCatch(suppressWarnings(expression), error = function(condition) NULL)
}

# Returns the value of an expression, and hides its printed output and its messages. If it draws random numbers it gets
# the same ones every time, and the user's own stream is left as it was.
silently <- function(expression) {
  users_seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  sink(nullfile())
  on.exit({
    sink()
    restore_generator(users_seed)
  })
  set.seed(1) # Any fixed seed will do.
  suppressMessages(expression)
}

# Puts the random number generator back in the state `seed`, a value of .Random.seed. If that is NULL, the generator had
# not been used, and it gets a fresh seed.
restore_generator <- function(seed) {
  if (is.null(seed)) {
    set.seed(NULL)
  } else {
    assign(".Random.seed", seed, globalenv())
  }
  # When reticulate returns, it writes the generator's state over .Random.seed, so the generator must load that first. R
  # has no function that only loads it, but every draw does, even of no numbers.
  sample.int(n = 1, size = 0)
}

# Raises a refusal, whose message is the arguments pasted together. A refusal is an error of the class "fp_refusal". It
# says that a fit cannot be handled in the way that was tried, and a caller that has another way may catch it.
refuse_fit <- function(...) {
  stop(errorCondition(paste0(...), class = "fp_refusal"))
}
