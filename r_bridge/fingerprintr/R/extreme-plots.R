# Plots of models of extremes. Python finds their points and bands, and R draws them.
#
# A return level is the value that is exceeded once in a given period, on average. The plot "return-levels" shows it
# against the period, and the plot "qq" shows the observed quantiles against the model's. Each has the observed points,
# the fitted curve, and a band of pointwise intervals about that.

# Draws a `kind` of plot for the result `x`, with a band of this `level` and `type`. `return_levels` is a list of the
# user's `periods`, `at` and `rows_per_year`, and `user_style` is a list of arguments of plot(). It invisibly returns a
# list of two data frames: the `points`, and the `band` with its curve.
plot_extremes <- function(x, kind, level, type, return_levels, user_style) {
  model <- remembered_model(x)$extremes
  if (is.null(model)) {
    stop(
      "This plot is for a result of fp_gev() or fp_gpd() that still has its model, as the last ", n_models_kept,
      " results in a session do. Bootstrap again with one of those functions.", call. = FALSE
    )
  }
  # Python gives the quantile plot unless it is asked for return levels.
  wanted_levels <- NULL
  log_axes <- ""
  if (kind == "return-levels") {
    wanted_levels <- describe_plotted_levels(model, return_levels)
    log_axes <- "x"
  }
  picture <- call_python(
    "picture",
    token = x$id, level = checked_level(level), interval = checked_interval_type(type), levels = wanted_levels
  )
  draw_points_and_band(picture, log_axes, user_style)
  points <- list2DF(picture$points[c("x", "y")])
  band <- list2DF(picture$band[c("x", "y", "lower", "upper")])
  invisible(list(points = points, band = band))
}

# Returns the list that tells Python which return levels to plot: the fields of describe_places(), with `periods` and
# `rows_per_year`. Where the user's `return_levels` has no `at` or no `rows_per_year`, it takes the one that the
# remembered `model` was bootstrapped with.
describe_plotted_levels <- function(model, return_levels) {
  rows_per_year <- return_levels$rows_per_year
  if (length(rows_per_year) == 0) {
    rows_per_year <- model$return_levels$rows_per_year
  }
  rows_per_year <- checked_number(rows_per_year[1], "rows_per_year") # Any further values are ignored.
  at <- return_levels$at
  if (is.null(at)) {
    at <- model$return_levels$at
  }
  c(describe_places(model$coding, at), list(periods = return_levels$periods, rows_per_year = rows_per_year))
}

# Draws Python's `picture`, which is a list of the `points`, the `band` and their `labels`. `log_axes` is the argument
# `log` of plot(), and the arguments in the list `user_style` take the place of ours.
draw_points_and_band <- function(picture, log_axes, user_style) {
  # An axis uses plain digits unless they are longer by more than this, so it shows a period as 10000 and not as 1e+04.
  most_extra_digits <- 5
  former_options <- options(scipen = most_extra_digits)
  on.exit(options(former_options))
  points <- picture$points
  band <- picture$band
  labels <- picture$labels

  x_range <- range(points$x, band$x)
  y_range <- range(points$y, band$lower, band$upper, finite = TRUE)
  style <- list(type = "n", xlab = labels$x, ylab = labels$y, log = log_axes, bty = "l")
  style <- utils::modifyList(style, user_style)
  do.call(graphics::plot, c(list(x_range, y_range), style))

  band_style <- data.frame(label = labels$band, col = "lightsteelblue1", lwd = 8, pch = NA)
  curve_style <- data.frame(label = "fit", col = "steelblue", lwd = 2, pch = NA)
  point_style <- data.frame(label = labels$points, col = "black", lwd = NA, pch = 20)

  # The band's outline runs along its lower edge, and back along its upper one.
  outline_x <- c(band$x, rev(band$x))
  outline_y <- c(band$lower, rev(band$upper))
  graphics::polygon(outline_x, outline_y, col = band_style$col, border = NA)
  graphics::lines(band$x, band$y, col = curve_style$col, lwd = curve_style$lwd)
  graphics::points(points$x, points$y, pch = point_style$pch)
  key <- rbind(band_style, curve_style, point_style)
  graphics::legend("topleft", legend = key$label, col = key$col, lwd = key$lwd, pch = key$pch, bty = "n", inset = 0.02)
}

# Plots the shape and the modified scale of a result of fp_threshold_stability() against the threshold, side by side.
# The latter is scale - shape * threshold. Both are constant above a threshold at which the generalised Pareto
# distribution holds for the peaks, which are the values that exceed it. Returns `x` invisibly.
plot.fp_threshold_stability <- function(x, ...) {
  former_parameters <- graphics::par(mfrow = c(1, 2))
  on.exit(graphics::par(former_parameters))
  draw_stability_panel(x$table, "shape", "shape", user_style = list(...))
  draw_stability_panel(x$table, "modified_scale", "scale - shape * threshold", user_style = list(...))
  invisible(x)
}

# Draws one `column` of the `table` against the threshold, with its intervals, and with the numbers of peaks along the
# top. `label` is for the vertical axis, and the arguments of plot() in the list `user_style` take the place of ours.
draw_stability_panel <- function(table, column, label, user_style) {
  estimates <- table[[column]]
  lower <- table[[paste0(column, "_lower")]]
  upper <- table[[paste0(column, "_upper")]]
  y_range <- range(lower, upper, estimates, finite = TRUE)
  style <- list(xlab = "threshold", ylab = label, ylim = y_range, pch = 19, bty = "l")
  style <- utils::modifyList(style, user_style)
  do.call(graphics::plot, c(list(table$threshold, estimates), style))
  graphics::segments(table$threshold, lower, y1 = upper, col = "steelblue")
  top_side <- 3
  graphics::axis(side = top_side, at = table$threshold, labels = table$peaks, tick = FALSE, cex.axis = 0.8)
  graphics::mtext("peaks", line = 2, cex = 0.8)
}
