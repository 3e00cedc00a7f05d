# Printing, summarising and plotting a result of class fp_boot, whose fields result.R lists.
#
# A replicate is the statistics of one resample. ?confint.fp_boot describes the arguments for users.

# The smallest p-value that three decimals can show. A smaller one is shown only as being smaller.
least_shown_pvalue <- 0.001

# The most histograms that a page has across, and also down. More would be too small to read.
most_panels_each_way <- 4

# The number of bars that hist() is asked for, which is enough to show a skew or a second mode.
n_histogram_bars <- 40

# The number of values that a histogram of weighted replicates is drawn from. It shows probabilities to five decimals.
n_histogram_values <- 1e5

# Prints the estimates, intervals and p-values, between the result's heading and its footnotes. Returns `x` invisibly.
print.fp_boot <- function(x, digits = 4, ...) {
  # A result that an earlier release saved has no heading, footnotes or p-values, so it prints its summary.
  if (is.null(x$footnotes)) {
    print(summary(x), digits = digits, ...)
    return(invisible(x))
  }
  cat(x$heading, "", sep = "\n")
  table <- x$table[c("estimate", "lower", "upper", "p_value")]
  print(with_pvalues_as_text(table), digits = digits, ...)
  cat("", x$footnotes, sep = "\n")
  invisible(x)
}

# Returns a list of the `account` of how the result was made, the whole `table` of an interval, and its `caption`.
summary.fp_boot <- function(object, level = object$level, type = object$type, ...) {
  caption <- sprintf("%g%% %s intervals", 100 * level, checked_interval_type(type))
  table <- result_intervals(object, level, type, ...)
  structure(list(account = object$account, caption = caption, table = table), class = "summary.fp_boot")
}

# Prints a summary, with its biases and its endpoints' errors to two significant digits. Returns `x` invisibly.
print.summary.fp_boot <- function(x, digits = 4, ...) {
  cat(x$account, "", x$caption, sep = "\n")
  table <- x$table
  is_rounded <- names(table) %in% c("bias", "mc_lower", "mc_upper", "pred_lower", "pred_upper")
  table[is_rounded] <- signif(table[is_rounded], digits = 2)
  print(with_pvalues_as_text(table), digits = digits, ...)
  cat("\nmc: the endpoint's Monte Carlo error. pred: an estimate of its prediction error.\n")
  if (length(failure_columns(table)) > 0) {
    cat("\nfailed: how far the replicates that failed could move the endpoint.\n")
  }
  invisible(x)
}

# Returns `table` with its column `p_value` as text to three decimals, and blank where it is missing. A table that an
# earlier release saved has no such column, and is returned as it is.
with_pvalues_as_text <- function(table) {
  p_values <- table[["p_value"]]
  if (is.null(p_values)) {
    return(table)
  }
  text <- sprintf("%.3f", p_values)
  text[which(p_values < least_shown_pvalue)] <- sprintf("<%.3f", least_shown_pvalue)
  text[is.na(p_values)] <- ""
  table$p_value <- text
  table
}

# Draws a histogram of each chosen statistic's replicates, and returns `x` invisibly. The other kinds of plot are for
# models of extremes, and return what plot_extremes() does.
plot.fp_boot <- function(x, parm = seq_along(x$t0), level = x$level, type = x$type, scale = "variance", ...,
                         kind = c("distribution", "return-levels", "qq"), periods = NULL, at = NULL,
                         rows_per_year = NULL) {
  kind <- match.arg(kind)
  if (kind != "distribution") {
    return_levels <- list(periods = periods, at = at, rows_per_year = rows_per_year)
    return(plot_extremes(x, kind, level, type, return_levels, user_style = list(...)))
  }
  table <- chosen_statistics(result_intervals(x, level, type, scale), parm)
  replicates <- result_on_scale(x, checked_scale(scale))$t

  n_columns <- min(ceiling(sqrt(nrow(table))), most_panels_each_way)
  n_rows <- min(ceiling(nrow(table) / n_columns), most_panels_each_way)
  margins <- c(bottom = 2.5, left = 1, top = 2.5, right = 1)
  former_parameters <- graphics::par(mfrow = c(n_rows, n_columns), mar = margins)
  on.exit(graphics::par(former_parameters))

  can_be_drawn <- colnames(replicates)[colSums(is.finite(replicates)) > 0]
  for (name in intersect(rownames(table), can_be_drawn)) {
    draw_histogram(replicates[, name], x$probabilities, name, user_style = list(...))
    graphics::abline(v = table[name, "estimate"], lty = "solid")
    graphics::abline(v = c(table[name, "lower"], table[name, "upper"]), lty = "dashed")
  }
  invisible(x)
}

# Draws a histogram of one statistic's replicates, `values`. They have `probabilities` if they come from every possible
# resample, and otherwise that is NULL. `user_style` is a list of arguments of hist(), which take the place of ours.
draw_histogram <- function(values, probabilities, title, user_style) {
  if (!is.null(probabilities)) {
    # hist() takes no weights, so each value is repeated in proportion to its probability.
    values <- rep(values, round(n_histogram_values * probabilities))
  }
  style <- list(
    breaks = n_histogram_bars, main = title, xlab = "", yaxt = "n", border = NA, col = "steelblue", font.main = 1
  )
  style <- utils::modifyList(style, user_style)
  # hist() turns its first argument's expression into text. With quote(), that is a name and not all the numbers.
  do.call(graphics::hist, c(list(quote(values)), style))
}
