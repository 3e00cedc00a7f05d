# fp_anova() and anova(), which test each fixed term of a model's formula.
#
# Python does the tests. R tells it which columns of the model matrix belong to each term: see anova-terms.R. A test of
# type 2 takes a term after all that do not contain it, and one of type 3 after all the others. ?fp_anova describes the
# arguments for users.
#
# A result is what fp_boot() returns, and Python knows it by a token, its `id`. The model of a recent result is
# remembered: either as its `fit` or, for fp_gev() and fp_gpd(), as the list `extremes`.

# Tests each fixed term of `fit`, and returns the table that new_anova_table() makes.
fp_anova <- function(fit, nsim = 999, seed = NULL, ..., type = 2, scheme = NULL, clusters = NULL,
                     engine = c("auto", "lme4", "update"), weights = NULL) {
  if (inherits(fit, "fp_boot")) {
    return(anova.fp_boot(fit, nsim = nsim, seed = seed, type = type, scheme = scheme, ...))
  }
  # The fit's data is looked for in the user's environment if the fit does not record where it was made.
  caller <- parent.frame()
  fit <- unwrapped(fit)
  clusters <- without_cluster_formula(clusters)
  settings <- run_settings(nsim, seed, scheme, ...)
  terms <- describe_terms_of_fit(fit, caller)
  engine <- match.arg(engine)
  n_jobs <- worker_count(settings$n_jobs)
  model <- describe_any(fit, clusters, engine, caller, n_jobs, weights, scheme)
  reply <- call_python("anova", model = model, terms = terms, kind = checked_anova_type(type), settings = settings)
  new_anova_table(reply)
}

# Tests each fixed term of the model of a recent result, and returns the table that new_anova_table() makes.
anova.fp_boot <- function(object, ..., nsim = 999, seed = object$seed, type = 2, scheme = NULL) {
  # Other methods of anova() take further models as arguments without names.
  n_named <- sum(nzchar(...names()))
  has_unnamed_arguments <- ...length() > n_named
  if (has_unnamed_arguments) {
    stop("anova takes one result, and tests its terms. To compare two fits, use fp_lrt().", call. = FALSE)
  }
  model <- remembered_model(object)
  if (is.null(model)) {
    stop(
      "anova needs a model with a formula, which only the last ", n_models_kept, " results in a session have. Give ",
      "the fit to fp_anova().", call. = FALSE
    )
  }
  if (is.null(model$extremes)) {
    terms <- describe_terms_of_fit(model$fit, caller = parent.frame())
  } else {
    terms <- describe_terms_of_extremes(model$extremes$coding)
  }
  settings <- run_settings(nsim, seed, scheme, ...)
  reply <- call_python("anova", token = object$id, terms = terms, kind = checked_anova_type(type), settings = settings)
  new_anova_table(reply)
}

# Returns the type of the tests as the number 2 or 3. The user may also write it as text, or as "II" or "III".
checked_anova_type <- function(type) {
  check_single(type, "type")
  spellings <- c("2" = 2, "3" = 3, II = 2, III = 3)
  if (is.null(type) || !as.character(type) %in% names(spellings)) {
    stop("type must be 2 or 3.", call. = FALSE)
  }
  spellings[[as.character(type)]]
}

# Makes a data frame of class fp_anova from Python's `reply`. It has a row for each term; the columns `df`, `statistic`
# and `p_value`; and the attribute `heading`, which names the test.
new_anova_table <- function(reply) {
  table <- frame_from_python(reply$table[c("df", "statistic", "p_value")])
  heading <- sprintf("%s; %.0f resamples, seed %.0f", reply$test, reply$n_resamples, reply$seed)
  structure(table, row.names = unlist(reply$term), heading = heading, class = c("fp_anova", "data.frame"))
}

# Prints the table under its heading, and returns `x` invisibly.
print.fp_anova <- function(x, digits = 4, ...) {
  writeLines(c(attr(x, "heading"), ""))
  print(with_pvalues_as_text(as.data.frame(x)), digits = digits, ...)
  invisible(x)
}
