# The result. It is a plain list, and needs Python only to verify an interval that it does not hold yet.

interval_types <- c("percentile", "basic", "normal", "bc", "bca", "studentized", "calibrated")

nearly_infinite <- 1e100

as_request <- function(level, type, scale = "variance", alternative = "two.sided", n_inner = NULL) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    stop("level must lie strictly between 0 and 1.", call. = FALSE)
  }
  list(
    level = level, method = match.arg(tolower(type), interval_types), scale = match.arg(scale, c("variance", "sd")),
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
  table[c("estimate", "bias", "std_error", "lower", "upper", errors, "n")]
}

# A table has these only if some resample failed.
failure_columns <- function(table) intersect(c("failed_lower", "failed_upper"), names(table))

new_result <- function(found, request, shown = NULL) {
  scales <- lapply(found$scales, function(each) {
    names <- unlist(each$names)
    ordered <- function(values) {
      own_first(matrix(values, ncol = length(names), dimnames = list(NULL, names)), shown_as(names, shown))
    }
    list(t0 = ordered(each$t0)[1, ], t = ordered(replace(each$t, is.nan(each$t), NA)))
  })
  result <- list(
    t0 = scales$variance$t0, t = scales$variance$t, R = nrow(scales$variance$t), refitted = found$refitted > 0,
    status = unlist(found$status$labels)[found$status$codes], seed = found$seed, level = request$level,
    type = request$method, units = unlist(found$units), n_evaluations = found$n_evaluations,
    probabilities = found$probabilities, sd = scales$sd, table = as_table(found$table, shown),
    account = unlist(found$account), engine = unlist(found$engine), id = found$id
  )
  structure(result, class = "fp_boot")
}

intervals <- function(x, level = x$level, type = x$type, ...) {
  request <- as_request(level, type, ...)
  if (identical(request, as_request(x$level, x$type))) {
    return(x$table)
  }
  found <- if (!is.null(python$module)) call_python("intervals", token = x$id, request = request)
  if (is.null(found)) intervals_in_r(x, request) else as_table(found, names(x$t0))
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
    upper = if (request$alternative == "greater") Inf else ends[, 2],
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
  caption <- sprintf("%g%% %s intervals", 100 * level, as_request(level, type)$method)
  found <- list(account = object$account, caption = caption, table = intervals(object, level, type, ...))
  structure(found, class = "summary.fp_boot")
}

print.summary.fp_boot <- function(x, digits = 4, ...) {
  cat(x$account, "", x$caption, sep = "\n")
  errors <- grepl("^(mc_|pred_|bias)", names(x$table))
  print(replace(x$table, errors, signif(x$table[errors], 2)), digits = digits, ...)
  if (any(errors)) cat("\nmc: the endpoint's Monte Carlo error. pred: its prediction error, at most.\n")
  if (length(failure_columns(x$table))) cat("\nfailed: how far the replicates that failed could move the endpoint.\n")
  invisible(x)
}

print.fp_boot <- function(x, ...) {
  brief <- summary(x)
  brief$table <- brief$table[c("estimate", "std_error", "lower", "upper", failure_columns(brief$table))]
  print(brief, ...)
  invisible(x)
}

plot.fp_boot <- function(x, parm = seq_along(x$t0), level = x$level, type = x$type, scale = "variance", ...,
                         kind = c("distribution", "return-levels", "qq"), periods = NULL, at = NULL,
                         rows_per_year = NULL) {
  if ((kind <- match.arg(kind)) != "distribution") {
    return(plot_extremes(x, kind, level, periods, at, rows_per_year, ...))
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
