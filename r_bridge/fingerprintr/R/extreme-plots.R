# Plots of extremes. Python finds their points and bands.

plot_extremes <- function(x, kind, level, type, periods, at, rows_per_year, ...) {
  fit <- fits$recent[[x$id]]
  if (is.null(attr(fit, "place"))) {
    stop(
      "This plot is for a result of fp_gev() or fp_gpd() that still has its model, as the last ", fits_kept,
      " results in a session do.", call. = FALSE
    )
  }
  asked <- attr(fit, "asked")
  levels <- if (kind == "return-levels") {
    unit <- number(c(rows_per_year, asked$rows_per_year)[1], "rows_per_year")
    c(attr(fit, "place")(if (is.null(at)) asked$at else at), list(periods = periods, rows_per_year = unit))
  }
  found <- call_python("picture", token = x$id, level = as_level(level), interval = as_type(type), levels = levels)
  saved <- options(scipen = 5)
  on.exit(options(saved))
  points <- found$points
  band <- found$band
  style <- list(
    type = "n", xlab = found$labels$x, ylab = found$labels$y, log = if (is.null(levels)) "" else "x", bty = "l"
  )
  limits <- list(range(points$x, band$x), range(points$y, band$lower, band$upper, finite = TRUE))
  do.call(graphics::plot, c(limits, utils::modifyList(style, list(...))))
  graphics::polygon(c(band$x, rev(band$x)), c(band$lower, rev(band$upper)), col = "lightsteelblue1", border = NA)
  graphics::lines(band$x, band$y, col = "steelblue", lwd = 2)
  graphics::points(points$x, points$y, pch = 20)
  graphics::legend(
    "topleft", c(found$labels$band, "fit", found$labels$points), col = c("lightsteelblue1", "steelblue", "black"),
    lwd = c(8, 2, NA), pch = c(NA, NA, 20), bty = "n", inset = 0.02
  )
  invisible(list(points = list2DF(points[c("x", "y")]), band = list2DF(band[c("x", "y", "lower", "upper")])))
}

plot.fp_threshold_stability <- function(x, ...) {
  saved <- graphics::par(mfrow = c(1, 2))
  on.exit(graphics::par(saved))
  labels <- c(shape = "shape", modified_scale = "scale - shape * threshold")
  for (name in names(labels)) {
    ends <- x$table[paste0(name, c("_lower", "_upper"))]
    limits <- range(ends, x$table[[name]], finite = TRUE)
    style <- list(xlab = "threshold", ylab = labels[[name]], ylim = limits, pch = 19, bty = "l")
    do.call(graphics::plot, c(list(x$table$threshold, x$table[[name]]), utils::modifyList(style, list(...))))
    graphics::segments(x$table$threshold, ends[[1]], y1 = ends[[2]], col = "steelblue")
    graphics::axis(3, x$table$threshold, x$table$peaks, tick = FALSE, cex.axis = 0.8)
    graphics::mtext("peaks", line = 2, cex = 0.8)
  }
  invisible(x)
}
