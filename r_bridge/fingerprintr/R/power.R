# Power by simulation.

fp_power <- function(fit, term, nsim = 1000, seed = NULL, ..., params = NULL, clusters = NULL, cluster_size = NULL,
                     test = c("bootstrap", "lrt", "wald"), alpha = 0.05, responses = NULL, engine = c("auto", "lme4")) {
  fit <- unwrapped(fit)
  if (!is.character(term) || !length(term) || anyNA(term)) stop("term must name a fixed effect.", call. = FALSE)
  if (!is.numeric(single(alpha, "alpha"))) stop("alpha must be a number.", call. = FALSE)
  if (!is_mixed_fit(fit) && !inherits(fit, "lme")) {
    stop("fp_power is for mixed models, and this fit's class is ", class(fit)[1], ".", call. = FALSE)
  }
  engine <- match.arg(engine)
  model <- if (is_mixed_fit(fit)) {
    describe_mixed(fit, engine)
  } else {
    describe_any(fit, NULL, engine, parent.frame(), scheme = "parametric")
  }
  if (!is.null(responses)) responses <- response_matrix(responses, response_model(model))
  found <- call_python(
    "power", model = model, term = unlist(lapply(term, term_columns, fit)), settings = settings(nsim, seed, NULL, ...),
    params = named_numbers(params, "params", "c(x = 0.5)"), test = match.arg(test), alpha = alpha,
    clusters = named_numbers(clusters, "clusters", "list(subject = c(20, 40))"), cluster_size = cluster_size,
    responses = responses, n_responses = NROW(responses)
  )
  columns <- found$table[union(power_columns, unlist(found$columns))]
  table <- list2DF(c(stats::setNames(found$sizes, unlist(found$factors)), columns))
  by_size <- function(values) matrix(values > 0, nrow(table))
  result <- list(
    table = table, params = stats::setNames(found$params, unlist(found$names)), rejected = by_size(found$rejected),
    refitted = by_size(found$refitted), seed = found$seed, account = unlist(found$account), axes = unlist(found$axes)
  )
  structure(result, class = "fp_power")
}

power_columns <- c("power", "lower", "upper", "failed")

named_numbers <- function(values, name, example) {
  named <- length(names(values)) && all(nzchar(names(values))) && !anyDuplicated(names(values))
  if (length(values) && !(named && all(vapply(values, is.numeric, NA)))) {
    stop(name, " must be numbers, each with a name of its own, as in ", example, ".", call. = FALSE)
  }
  if (length(values)) as.list(values)
}

# The coefficients of a term. Any other label may be a coefficient's, which Python checks.
term_columns <- function(label, fit) {
  if (inherits(fit, "lme")) {
    places <- attr(fit$fixDF, "assign")[[label]]
    return(if (is.null(places)) label else names(fit$coefficients$fixed)[places])
  }
  frame <- stats::model.frame(fit)
  terms <- stats::terms(stats::as.formula(call("~", formula_function("nobars")(stats::formula(fit))[[3]])))
  wanted <- attempt(rownames(attr(stats::terms(stats::reformulate(label)), "factors")))
  factors <- attr(terms, "factors")
  own <- if (length(factors)) which(apply(factors > 0, 2, function(used) setequal(rownames(factors)[used], wanted)))
  if (!length(own) || grepl("[+*]", gsub("\\(.*\\)|`.*`", "", label))) {
    return(label)
  }
  x <- coded_columns(terms, frame, frame, fit_contrasts(fit))$x
  estimated <- if (inherits(fit, "merMod")) names(lme4::fixef(fit)) else colnames(x)
  columns <- intersect(colnames(x)[attr(x, "assign") == own], estimated)
  if (!length(columns)) stop(label, " follows from the other terms, so it has no coefficient to test.", call. = FALSE)
  columns
}

print.fp_power <- function(x, digits = 3, ...) {
  cat(x$account, "", sep = "\n")
  print(x$table, digits = digits, row.names = FALSE, ...)
  invisible(x)
}

as.data.frame.fp_power <- function(x, ...) x$table

plot.fp_power <- function(x, ...) {
  sizes <- x$table[seq_len(max(which(names(x$table) == "power")) - 1)]
  found <- x$table[-seq_along(sizes)]
  names(sizes) <- if (is.null(x$axes)) paste("levels of", names(sizes)) else x$axes # One may be saved without them.
  counts <- vapply(sizes, function(each) length(unique(each)), 0L)
  across <- which.max(counts)
  others <- sizes[counts > 1 & seq_along(sizes) != across]
  labels <- do.call(paste, c(unname(Map(paste0, names(others), ": ", others)), sep = ", "))
  curves <- split(seq_len(nrow(found)), if (length(labels)) factor(labels, unique(labels)) else "")
  style <- list(
    type = "n", ylim = c(0, 1), xlab = names(sizes)[across], ylab = "power, with its 95% interval",
    main = x$account[1], font.main = 1, cex.main = 1, bty = "l"
  )
  do.call(graphics::plot, c(list(sizes[[across]], found$power), utils::modifyList(style, list(...))))
  graphics::abline(h = 0.8, lty = 2, col = "grey")
  for (i in seq_along(curves)) {
    rows <- curves[[i]][order(sizes[[across]][curves[[i]]])]
    graphics::lines(sizes[[across]][rows], found$power[rows], type = "o", pch = 19, col = i)
    graphics::segments(sizes[[across]][rows], found$lower[rows], y1 = found$upper[rows], col = i)
  }
  graphics::text(sizes[[across]], found$lower, ifelse(found$failed > 0, paste(found$failed, "failed"), ""), pos = 4)
  if (length(labels)) graphics::legend("bottomright", names(curves), col = seq_along(curves), lty = 1, bty = "n")
  invisible(x)
}
