# Additive models from mgcv. A smooth's basis and penalties are held, as those of a penalised parametric term.

smooth_makers <- c("s", "te", "ti", "t2")

gam_adapter <- function(fit) {
  random <- Filter(is_random_smooth, fit$smooth)
  # Of the factors in one smooth, that with the most levels has the clusters.
  finest <- function(smooth) names(which.max(Filter(identity, vapply(fit$model[smooth$term], nlevels, 0L))))
  factors <- unlist(lapply(random, finest))
  found <- list(coefficients = gam_coefficients, factors = unique(factors), frequencies = unless(fit$scale.estimated))
  rebuilt <- c(found, list(rebuilt = smooth_makers))
  if (length(random) == length(fit$smooth) || !inherits(fit$formula, "formula")) {
    return(rebuilt)
  }
  c(found, list(rewrite = function(call, holder, rows) with_held_smooths(fit, call, holder, rows), plainer = rebuilt))
}

is_random_smooth <- function(smooth) inherits(smooth, c("random.effect", "fs.interaction"))

smooth_columns <- function(smooth) seq(smooth$first.para, smooth$last.para)

# A random smooth's coefficients belong to its clusters, and are no estimates of the model's.
gam_coefficients <- function(fit) {
  found <- stats::coef(fit)
  found <- found[!seq_along(found) %in% unlist(lapply(Filter(is_random_smooth, fit$smooth), smooth_columns))]
  found[order(startsWith(names(found), "basis."))]
}

# The call, with a matrix in the table for each smooth but the random ones. `rows` are those that the fit used.
with_held_smooths <- function(fit, call, holder, rows) {
  design <- stats::model.matrix(fit)
  formula <- call$formula
  penalties <- list()
  formula[3] <- list(without_fixed_smooths(formula[[3]]))
  for (smooth in Filter(Negate(is_random_smooth), fit$smooth)) {
    name <- paste0("basis.", length(penalties) + 1, ".")
    holder$data[[name]] <- design[match(seq_len(holder$n), rows), smooth_columns(smooth), drop = FALSE]
    holder$bases <- c(holder$bases, smooth$label)
    penalties[name] <- list(if (!isTRUE(smooth$fixed)) c(smooth$S, if (length(smooth$sp)) list(sp = smooth$sp)))
    formula[[3]] <- call("+", formula[[3]], as.name(name))
  }
  holder$rebuilt <- character()
  call$formula <- formula
  call$paraPen <- Filter(length, penalties)
  call$knots <- NULL
  call
}

without_fixed_smooths <- function(node) {
  if (head_of(node) %in% c("+", "-") && length(node) == 3) {
    return(each_argument(node, without_fixed_smooths))
  }
  is_smooth <- head_of(node) %in% smooth_makers
  if (is_smooth && !any(c("re", "fs") %in% attempt(eval(node$bs)))) quote(NULL) else node
}
