# The result. It is a plain list, and needs Python only to verify an interval that it does not hold yet.

interval_types <- c("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated")

nearly_infinite <- 1e100

as_level <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    stop("level must lie strictly between 0 and 1.", call. = FALSE)
  }
  level
}

# NULL leaves the choice to Python, where the default is defined.
as_type <- function(type) if (!is.null(type)) match.arg(tolower(type), interval_types)

as_request <- function(level, type, scale = "variance", alternative = "two.sided", n_inner = NULL) {
  list(
    level = as_level(level), method = as_type(type), scale = match.arg(scale, c("variance", "sd")),
    alternative = sub(".", "-", match.arg(alternative, c("two.sided", "less", "greater")), fixed = TRUE),
    n_inner = n_inner
  )
}

# The columns, with the fit's own coefficients first and in its order. One that it could not estimate is NA.
own_first <- function(columns, shown) {
  names <- c(shown, setdiff(colnames(columns), shown))
  structure(columns[, match(names, colnames(columns)), drop = FALSE], dimnames = list(NULL, names))
}

# The same coefficients on another scale, where variances have other names.
shown_as <- function(names, shown) {
  others <- sub("^cov_", "cor_", sub("^var_", "sd_", shown))
  ifelse(!shown %in% names & others %in% names, others, shown)
}

as_table <- function(columns, shown) {
  table <- list2DF(lapply(columns[names(columns) != "term"], function(x) replace(x, is.nan(x), NA)))
  terms <- unlist(columns$term)
  names <- union(shown_as(terms, shown), terms)
  table <- `rownames<-`(table[match(names, terms), ], names)
  errors <- c("mc_lower", "mc_upper", "pred_lower", "pred_upper", failure_columns(table))
  table[c("estimate", "bias", "std_error", "lower", "upper", "p_value", errors, "n")]
}

# A table has these only if some resample failed.
failure_columns <- function(table) intersect(c("failed_lower", "failed_upper"), names(table))

new_result <- function(found, level, shown = NULL) {
  scales <- lapply(found$scales, function(each) {
    names <- unlist(each$names)
    ordered <- function(values) {
      own_first(matrix(values, ncol = length(names), dimnames = list(NULL, names)), shown_as(names, shown))
    }
    list(t0 = ordered(each$t0)[1, ], t = ordered(replace(each$t, is.nan(each$t), NA)))
  })
  result <- list(
    t0 = scales$variance$t0, t = scales$variance$t, R = nrow(scales$variance$t), refitted = found$refitted > 0,
    status = unlist(found$status$labels)[found$status$codes], seed = found$seed, level = level,
    type = found$type, units = unlist(found$units), n_evaluations = found$n_evaluations,
    probabilities = found$probabilities, sd = scales$sd, table = as_table(found$table, shown),
    account = unlist(found$account), heading = unlist(found$heading), footnotes = unlist(found$footnotes),
    engine = unlist(found$engine), id = found$id, saved = found$saved
  )
  structure(result, class = "fp_boot")
}

intervals <- function(x, level = x$level, type = x$type, ...) {
  request <- as_request(level, type, ...)
  if (identical(request, as_request(x$level, x$type))) {
    return(x$table)
  }
  found <- ask_about(x, request$method, "intervals", request = request)
  if (is.null(found)) intervals_in_r(x, request) else as_table(found, names(x$t0))
}

# Python's answer, if the result still has its model there, or was saved with what an interval of this type needs.
ask_about <- function(.result, .type, .verb, ...) {
  saved <- if (!is.null(.result$saved) && identical(.type, .result$type)) function() .result$saved
  if (!is.null(saved) || !is.null(python$module)) call_python(.verb, token = .result$id, saved = saved, ...)
}

as_null <- function(null) {
  is_for_all <- !is.list(null) && length(null) == 1 && is.null(names(null))
  if (is_for_all) null else named_numbers(null, "null", "c(x = 1)")
}

fp_pvalues <- function(x, null = 0, type = x$type, scale = "variance", alternative = "two.sided") {
  if (!inherits(x, "fp_boot")) stop("x must be a bootstrap, as fp_boot() returns.", call. = FALSE)
  request <- as_request(x$level, type, scale, alternative)
  null <- as_null(null)
  if (identical(request, as_request(x$level, x$type)) && identical(null, 0) && !is.null(x$table$p_value)) {
    return(stats::setNames(x$table$p_value, rownames(x$table)))
  }
  found <- ask_about(x, request$method, "pvalues", request = request, null = null)
  if (is.null(found)) stop("This result no longer has its model. Bootstrap again.", call. = FALSE)
  terms <- unlist(found$term)
  values <- matrix(replace(found$p_value, is.nan(found$p_value), NA), 1, dimnames = list(NULL, terms))
  own_first(values, shown_as(terms, names(x$t0)))[1, ]
}

# For a result whose model is gone: it was read from a file, or many others were made after it.
intervals_in_r <- function(x, request) {
  if (!request$method %in% interval_types[1:3] || !is.null(x$probabilities)) {
    stop("This result no longer has its model. Bootstrap again, giving that level and type.", call. = FALSE)
  }
  if (!all(x$refitted)) {
    warning("This result no longer has its model, so this interval rests on unverified predictions.", call. = FALSE)
  }
  own <- if (request$scale == "sd") x$sd else x
  tail <- (1 - request$level) / if (request$alternative == "two-sided") 2 else 1
  quantiles <- apply(own$t, 2, stats::quantile, c(tail, 1 - tail), na.rm = TRUE, names = FALSE)
  finite <- function(values) replace(values, is.infinite(values), NA)
  bias <- colMeans(finite(own$t), na.rm = TRUE) - finite(own$t0)
  spread <- apply(finite(own$t), 2, stats::sd, na.rm = TRUE)
  ends <- switch(request$method,
    percentile = t(quantiles),
    basic = 2 * finite(own$t0) - t(quantiles[2:1, , drop = FALSE]),
    normal = own$t0 - bias + outer(spread, stats::qnorm(c(tail, 1 - tail)))
  )
  if (request$method == "normal") ends[colSums(is.infinite(own$t)) > 0, ] <- NA
  biased <- is_biased(x)
  ends[biased, ] <- bias[biased] <- spread[biased] <- NA
  predicted <- if (all(x$refitted)) 0 else NA_real_
  data.frame(
    estimate = own$t0, bias = bias, std_error = spread,
    lower = if (request$alternative == "less") -Inf else ends[, 1],
    upper = if (request$alternative == "greater") Inf else ends[, 2], p_value = NA_real_,
    mc_lower = NA_real_, mc_upper = NA_real_, pred_lower = predicted, pred_upper = predicted, n = colSums(!is.na(own$t))
  )
}

# The statistics that the scheme biases have replicates, but no standard error and no interval.
is_biased <- function(x) is.na(x$table$std_error) & is.na(x$table$lower) & colSums(is.finite(x$t)) > 1

chosen_rows <- function(table, parm) {
  known <- if (is.character(parm)) parm %in% rownames(table) else abs(parm) <= nrow(table)
  if (!all(known)) stop("There is no statistic ", parm[!known][1], ".", call. = FALSE)
  table[parm, , drop = FALSE]
}

confint.fp_boot <- function(object, parm, level = object$level, type = object$type, scale = "variance",
                            alternative = "two.sided", n_inner = NULL, method = NULL, ...) {
  if (...length()) stop("confint has no argument ", toString(...names()), ".", call. = FALSE)
  table <- intervals(object, level, c(method, type)[1], scale, alternative, n_inner)
  ends <- as.matrix((if (missing(parm)) table else chosen_rows(table, parm))[c("lower", "upper")])
  shares <- list(c(1 - level, 1 + level) / 2, c(0, level), c(1 - level, 1))
  shares <- shares[[pmatch(alternative, c("two.sided", "less", "greater"))]]
  colnames(ends) <- paste(signif(100 * shares, 6), "%")
  ends
}

summary.fp_boot <- function(object, level = object$level, type = object$type, ...) {
  caption <- sprintf("%g%% %s intervals", 100 * level, as_type(type))
  found <- list(account = object$account, caption = caption, table = intervals(object, level, type, ...))
  structure(found, class = "summary.fp_boot")
}

print.summary.fp_boot <- function(x, digits = 4, ...) {
  cat(x$account, "", x$caption, sep = "\n")
  errors <- grepl("^(mc_|pred_|bias)", names(x$table))
  print(with_pvalues_shown(replace(x$table, errors, signif(x$table[errors], 2))), digits = digits, ...)
  cat("\nmc: the endpoint's Monte Carlo error. pred: an estimate of its prediction error.\n")
  if (length(failure_columns(x$table))) cat("\nfailed: how far the replicates that failed could move the endpoint.\n")
  invisible(x)
}

print.fp_boot <- function(x, digits = 4, ...) {
  if (is.null(x$footnotes)) { # It was saved without them.
    print(summary(x), digits = digits, ...)
    return(invisible(x))
  }
  cat(x$heading, "", sep = "\n")
  print(with_pvalues_shown(x$table[c("estimate", "lower", "upper", "p_value")]), digits = digits, ...)
  cat("", x$footnotes, sep = "\n")
  invisible(x)
}

with_pvalues_shown <- function(table) {
  p <- table[["p_value"]]
  if (!is.null(p)) table$p_value <- ifelse(is.na(p), "", ifelse(p < 0.001, "<0.001", sprintf("%.3f", p)))
  table
}

plot.fp_boot <- function(x, parm = seq_along(x$t0), level = x$level, type = x$type, scale = "variance", ...,
                         kind = c("distribution", "return-levels", "qq"), periods = NULL, at = NULL,
                         rows_per_year = NULL) {
  if ((kind <- match.arg(kind)) != "distribution") {
    return(plot_extremes(x, kind, level, type, periods, at, rows_per_year, ...))
  }
  table <- chosen_rows(intervals(x, level, type, scale), parm)
  values <- (if (startsWith("sd", scale)) x$sd else x)$t
  n_columns <- min(ceiling(sqrt(nrow(table))), 4)
  saved <- graphics::par(mfrow = c(min(ceiling(nrow(table) / n_columns), 4), n_columns), mar = c(2.5, 1, 2.5, 1))
  on.exit(graphics::par(saved))
  for (name in intersect(rownames(table), colnames(values)[colSums(is.finite(values)) > 0])) {
    drawn <- values[, name]
    if (!is.null(x$probabilities)) drawn <- rep(drawn, round(1e5 * x$probabilities))
    style <- list(breaks = 40, main = name, xlab = "", yaxt = "n", border = NA, col = "steelblue", font.main = 1)
    do.call(graphics::hist, c(list(quote(drawn)), utils::modifyList(style, list(...))))
    graphics::abline(v = unlist(table[name, c("estimate", "lower", "upper")]), lty = c(1, 2, 2))
  }
  invisible(x)
}

as.data.frame.fp_boot <- function(x, ...) as.data.frame(x$t, ...)

# The names of these arguments and columns are broom's.
tidy_intervals <- function(x, conf.int = TRUE, conf.level = x$level, type = x$type, ...) { # nolint: object_name_linter.
  table <- intervals(x, conf.level, type, ...)
  found <- data.frame(term = rownames(table), estimate = table$estimate, bias = table$bias, std.error = table$std_error)
  found$p.value <- table[["p_value"]]
  if (!conf.int) {
    return(found)
  }
  found <- cbind(found, conf.low = table$lower, conf.high = table$upper)
  found[failure_columns(table)] <- table[failure_columns(table)]
  found
}

tidy <- function(x, ...) if (inherits(x, "fp_boot")) tidy_intervals(x, ...) else generics::tidy(x, ...)

as_boot <- function(x, parm = seq_along(x$t0)) {
  if (!inherits(x, "fp_boot") || !is.null(x$probabilities)) {
    stop("x must be a bootstrap of random resamples, as fp_boot() returns.", call. = FALSE)
  }
  names <- rownames(chosen_rows(x$table, parm))
  if (length(biased <- intersect(names, rownames(x$table)[is_biased(x)]))) {
    stop("This scheme biases ", toString(biased), ". Choose the other statistics with parm.", call. = FALSE)
  }
  # boot.ci() would leave out infinite replicates, and so cut off a tail.
  replicates <- x$t[, names, drop = FALSE]
  replicates[] <- pmin(pmax(replicates, -nearly_infinite), nearly_infinite)
  # boot cannot draw our resamples again, which is what "parametric" tells it. With L, it does not need to.
  found <- list(t0 = x$t0[names], t = replicates, R = x$R, sim = "parametric", call = match.call())
  if (length(names) == 1 && !is.null(python$module) && !all(is.na(found$t))) {
    found$L <- call_python("influence", token = x$id, name = names)
    found$L <- found$L[!is.na(found$L)]
  }
  structure(found, class = "boot", boot_type = "boot")
}
