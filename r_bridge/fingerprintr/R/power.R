# fp_power(), which finds by simulation the power to detect a mixed model's fixed effect, and its result's methods.
#
# Python simulates and tests. It does so at each size: one combination of the numbers of clusters, the rows in a cluster
# and the true effects that the user asked for. ?fp_power describes the arguments for users.

# Returns the power to detect `term` at each size, as the list that new_power_result() makes.
fp_power <- function(fit, term, nsim = 1000, seed = NULL, ..., params = NULL, clusters = NULL, cluster_size = NULL,
                     test = c("bootstrap", "lrt", "wald"), alpha = 0.05, responses = NULL, engine = c("auto", "lme4")) {
  fit <- unwrapped(fit)
  check_power_arguments(fit, term, alpha)
  if ("scheme" %in% ...names()) {
    stop("fp_power has no argument scheme, since it always simulates from the model. Leave it out.", call. = FALSE)
  }
  engine <- match.arg(engine)
  if (is_mixed_fit(fit)) {
    model <- describe_mixed(fit, engine)
  } else {
    model <- describe_any(fit, clusters = NULL, engine, caller = parent.frame(), scheme = "parametric")
  }
  if (!is.null(responses)) {
    responses <- response_matrix(responses, compiled_description(model))
  }
  reply <- call_python(
    "power",
    model = model,
    term = unlist(lapply(term, coefficients_of_term, fit)),
    settings = run_settings(nsim, seed, scheme = NULL, ...),
    params = checked_named_numbers(params, "params", "c(x = 0.5)"),
    test = match.arg(test),
    alpha = alpha,
    clusters = checked_named_numbers(clusters, "clusters", "list(subject = c(20, 40))"),
    cluster_size = cluster_size,
    responses = responses,
    n_response_rows = NROW(responses)
  )
  new_power_result(reply)
}

# Stops unless `term` is text, `alpha` is a number, and `fit` is by lme4, glmmTMB, clmm() or lme().
check_power_arguments <- function(fit, term, alpha) {
  if (!is.character(term) || length(term) == 0 || anyNA(term)) {
    stop("term must name a fixed effect.", call. = FALSE)
  }
  check_single(alpha, "alpha")
  if (!is.numeric(alpha)) {
    stop("alpha must be a number.", call. = FALSE)
  }
  if (!is_mixed_fit(fit) && !inherits(fit, "lme")) {
    stop(
      "fp_power is for mixed models, and this fit's class is ", class(fit)[1], ". Give it a fit by lme4, glmmTMB, ",
      "clmm() or lme().", call. = FALSE
    )
  }
}

# Returns the names of the coefficients of the fixed term with this `label`. Any other label is returned as it is, since
# it may be a coefficient's name, which Python checks.
coefficients_of_term <- function(label, fit) {
  if (inherits(fit, "lme")) {
    # nlme keeps the positions of each term's coefficients beside its degrees of freedom.
    positions <- attr(fit$fixDF, "assign")[[label]]
    if (is.null(positions)) {
      return(label)
    }
    return(names(fit$coefficients$fixed)[positions])
  }
  fixed_side <- fixed_right_side(stats::formula(fit))
  terms <- stats::terms(one_sided_formula(fixed_side))
  term_number <- number_of_term(label, terms)
  if (is.null(term_number)) {
    return(label)
  }
  frame <- stats::model.frame(fit)
  x <- coded_columns(terms, frame, frame, fit_contrasts(fit))$x
  estimated <- colnames(x)
  if (inherits(fit, "merMod")) {
    # lme4 drops the columns that follow from the others.
    estimated <- names(lme4::fixef(fit))
  }
  is_of_term <- attr(x, "assign") == term_number
  coefficient_names <- intersect(colnames(x)[is_of_term], estimated)
  if (length(coefficient_names) == 0) {
    stop(label, " follows from the other terms, so it has no coefficient to test. Test one of those.", call. = FALSE)
  }
  coefficient_names
}

# Returns the position among `terms` of the term that has the same variables as `label`, so that "b:a" finds a:b.
# Returns NULL if there is none.
number_of_term <- function(label, terms) {
  # "a + b" and "a * b" have the variables of a:b, but are several terms. A sign in brackets or backticks is no matter.
  outside_brackets <- gsub("\\(.*\\)|`.*`", "", label)
  if (grepl("[+*]", outside_brackets)) {
    return(NULL)
  }
  label_terms <- attempt(stats::terms(stats::reformulate(label)))
  if (is.null(label_terms)) {
    # The label may be a coefficient's name, which need not be valid in a formula.
    return(NULL)
  }
  wanted <- rownames(attr(label_terms, "factors"))
  term_labels <- attr(terms, "term.labels")
  for (i in seq_along(term_labels)) {
    if (setequal(variables_of_term(terms, term_labels[i]), wanted)) {
      return(i)
    }
  }
  NULL
}

# Makes a list of class fp_power from Python's `reply`. Its fields are:
#   table     A row for each size. The columns before `power` give the size. After it come the ends of its interval,
#             the number of simulations that failed, and any further columns of Python's.
#   params    The true values of the parameters.
#   rejected  A matrix of sizes x simulations, which tells whether each test rejected.
#   refitted  A matrix of the same shape, which tells whether each simulation was refitted, and not predicted.
#   seed      The seed of the simulations.
#   account   The lines that are printed above the table.
#   axes      A plot's label for each column that gives the size.
new_power_result <- function(reply) {
  size_columns <- stats::setNames(reply$sizes, unlist(reply$factors))
  outcome_names <- union(c("power", "lower", "upper", "failed"), unlist(reply$columns))
  table <- list2DF(c(size_columns, reply$table[outcome_names]))
  result <- list(
    table = table,
    params = stats::setNames(reply$params, unlist(reply$names)),
    rejected = matrix(logical_from_python(reply$rejected), nrow(table)),
    refitted = matrix(logical_from_python(reply$refitted), nrow(table)),
    seed = reply$seed,
    account = unlist(reply$account),
    axes = unlist(reply$axes)
  )
  structure(result, class = "fp_power")
}

# Prints the account and the table, and returns `x` invisibly.
print.fp_power <- function(x, digits = 3, ...) {
  cat(x$account, "", sep = "\n")
  print(x$table, digits = digits, row.names = FALSE, ...)
  invisible(x)
}

# Returns the table, which has a row for each size.
as.data.frame.fp_power <- function(x, ...) {
  x$table
}

# Plots the power against whichever column of the sizes has the most values, with a curve for each combination of the
# other columns that vary. Returns `x` invisibly.
plot.fp_power <- function(x, ...) {
  # A grouping factor may itself be called "power", so the last column of that name is the power.
  power_column <- max(which(names(x$table) == "power"))
  n_size_columns <- power_column - 1
  sizes <- x$table[seq_len(n_size_columns)]
  outcomes <- x$table[-seq_len(n_size_columns)]
  if (is.null(x$axes)) {
    # A result that an earlier release saved has no `axes`, and its sizes are all numbers of levels.
    names(sizes) <- paste("levels of", names(sizes))
  } else {
    names(sizes) <- x$axes
  }
  n_values <- vapply(sizes, function(column) length(unique(column)), integer(1))
  x_column <- which.max(n_values)
  x_values <- sizes[[x_column]]
  curve_columns <- setdiff(which(n_values > 1), x_column)
  curves <- rows_of_each_curve(sizes[curve_columns])

  style <- list(
    type = "n", ylim = c(0, 1), xlab = names(sizes)[x_column], ylab = "power, with its 95% interval",
    main = account_title(x), font.main = 1, cex.main = 1, bty = "l"
  )
  style <- utils::modifyList(style, list(...))
  do.call(graphics::plot, c(list(x_values, outcomes$power), style))
  customary_power <- 0.8
  graphics::abline(h = customary_power, lty = 2, col = "grey")
  for (i in seq_along(curves)) {
    rows <- curves[[i]]
    rows <- rows[order(x_values[rows])]
    graphics::lines(x_values[rows], outcomes$power[rows], type = "o", pch = 19, col = i)
    graphics::segments(x_values[rows], outcomes$lower[rows], y1 = outcomes$upper[rows], col = i)
  }
  to_the_right <- 4
  for (row in which(outcomes$failed > 0)) {
    graphics::text(x_values[row], outcomes$lower[row], paste(outcomes$failed[row], "failed"), pos = to_the_right)
  }
  if (length(curve_columns) > 0) {
    graphics::legend("bottomright", names(curves), col = seq_along(curves), lty = 1, bty = "n")
  }
  invisible(x)
}

# Returns a list of the numbers of the rows that share each combination of values in the data frame `columns`. Each is
# named for a legend, as in "x: 0.5, cluster size: 4". With no columns, all the rows make one curve.
rows_of_each_curve <- function(columns) {
  rows <- seq_len(nrow(columns))
  if (ncol(columns) == 0) {
    return(list(rows))
  }
  named_values <- lapply(seq_along(columns), function(j) paste0(names(columns)[j], ": ", columns[[j]]))
  labels <- do.call(paste, c(named_values, sep = ", "))
  split(rows, factor(labels, levels = unique(labels)))
}
