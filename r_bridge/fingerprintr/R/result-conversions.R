# A result of class fp_boot in the forms that other packages take: a data frame, broom's table and boot's object.
#
# result.R lists the fields of a result. A replicate is the statistics of one resample. ?confint.fp_boot describes the
# arguments for users.

# The number that boot.ci() is given in place of an infinite replicate. It would leave those out, and so cut off a tail.
nearly_infinite <- 1e100

# Returns the replicates, with a row for each resample and a column for each statistic.
as.data.frame.fp_boot <- function(x, ...) {
  as.data.frame(x$t, ...)
}

# Tidies a result, with no need for the package generics. Any other object is handed to generics::tidy(), which this
# function may mask.
tidy <- function(x, ...) {
  if (inherits(x, "fp_boot")) {
    return(tidy_intervals(x, ...))
  }
  generics::tidy(x, ...)
}

# Returns a data frame with a row for each statistic. The names of its arguments and columns are broom's. NAMESPACE
# registers it as the method of generics::tidy().
tidy_intervals <- function(x, conf.int = TRUE, conf.level = x$level, type = x$type, ...) { # nolint: object_name_linter.
  table <- result_intervals(x, conf.level, type, ...)
  tidied <- data.frame(
    term = rownames(table), estimate = table$estimate, bias = table$bias, std.error = table$std_error
  )
  # A result that an earlier release saved has no p-values.
  if ("p_value" %in% names(table)) {
    tidied$p.value <- table$p_value
  }
  if (!conf.int) {
    return(tidied)
  }
  tidied <- cbind(tidied, conf.low = table$lower, conf.high = table$upper)
  tidied[failure_columns(table)] <- table[failure_columns(table)]
  tidied
}

# Returns the chosen statistics as an object of class boot, for boot::boot.ci(). For a single statistic it has the
# influence values `L`, which a BCa interval needs, if Python can give them.
as_boot <- function(x, parm = seq_along(x$t0)) {
  if (!inherits(x, "fp_boot") || is_exhaustive(x)) {
    stop("x must be a bootstrap of random resamples, as fp_boot() returns.", call. = FALSE)
  }
  chosen <- rownames(chosen_statistics(x$table, parm))
  biased <- intersect(chosen, rownames(x$table)[is_biased(x)])
  if (length(biased) > 0) {
    stop("This scheme biases ", toString(biased), ". Choose the other statistics with parm.", call. = FALSE)
  }
  replicates <- x$t[, chosen, drop = FALSE]
  replicates[which(replicates > nearly_infinite)] <- nearly_infinite
  replicates[which(replicates < -nearly_infinite)] <- -nearly_infinite

  # boot cannot draw our resamples again, which is what "parametric" tells it. With L, it does not need to.
  converted <- list(t0 = x$t0[chosen], t = replicates, R = x$R, sim = "parametric", call = match.call())
  if (length(chosen) == 1 && is_python_loaded() && !all(is.na(replicates))) {
    # Python has no influence values if the model is gone, or if the scheme draws no rows or clusters.
    influence <- call_python("influence", token = x$id, name = chosen)
    if (!is.null(influence)) {
      converted$L <- influence[!is.na(influence)]
    }
  }
  structure(converted, class = "boot", boot_type = "boot")
}
