# The fixed terms of a fit, described for Python's tests of each term.
#
# A term is a part of a formula such as `f` or `f:x`, and has one or more columns of the model matrix. The main terms
# are those that have coefficients in the model's main linear predictor. A frame is a model frame, with a column for
# each variable of the formula. `caller` is the environment of the user's call.

# Returns what describe_terms() does for the main terms of `fit`, and stops if it has none that can be tested.
describe_terms_of_fit <- function(fit, caller) {
  if (inherits(fit, "aovlist")) {
    stop(
      "anova needs one set of coefficients, and an aov fit with Error() has a set for each stratum. Fit the same ",
      "model by lmer(), with a random intercept for each stratum.", call. = FALSE
    )
  }
  description <- NULL
  is_nonlinear <- inherits(fit, c("nls", "nlme", "nlmerMod"))
  if (!is_nonlinear) {
    description <- attempt(describe_main_terms(fit, caller))
  }
  if (is.null(description)) {
    stop(
      "anova needs a formula of linear terms, and this ", class(fit)[1], " fit shows none. For an interval of each ",
      "coefficient, use fp_boot().", call. = FALSE
    )
  }
  description
}

# Returns what describe_terms() does for the main terms of `fit`. It may raise any error for a class that does not have
# the usual formula, frame or data.
describe_main_terms <- function(fit, caller) {
  terms <- main_terms(fit)
  frame <- attempt(stats::model.frame(fit))
  variable_names <- names(named_variables(terms))
  if (!is.data.frame(frame) || !all(variable_names %in% names(frame))) {
    # The data is looked for where the formula was written. eval() turns to `caller` only if that place is unknown.
    data <- eval(stats::getCall(fit)$data, environment(stats::formula(fit)), caller)
    frame <- stats::model.frame(terms, data, drop.unused.levels = TRUE)
  }
  contrasts <- fit_contrasts(fit)
  if (inherits(fit, c("zeroinfl", "hurdle"))) {
    # These have one list of contrasts for the counts, and another for the zeros.
    contrasts <- contrasts$count
  }
  # A binomial fit's own weights have its trials, which those of its frame may lack.
  weights <- attempt(of_used_rows(stats::weights(fit)))
  if (!is.numeric(weights) || length(weights) != nrow(frame)) {
    weights <- stats::model.weights(frame)
  }
  describe_terms(terms, frame, contrasts, weights)
}

# Returns the terms object of the main terms of `fit`, with no response. It leaves out random terms, smooths, and a
# survival model's strata() and cluster().
main_terms <- function(fit) {
  formula <- stats::formula(fit)
  if (is_mixed_fit(fit)) {
    predictors <- fixed_right_side(formula)
  } else if (inherits(fit, "gam")) {
    predictors <- right_side(fit$pterms) # These are mgcv's parametric terms.
  } else {
    predictors <- right_side(stats::formula(stats::terms(fit)))
  }
  terms <- stats::terms(one_sided_formula(predictors, environment(formula)))

  labels <- attr(terms, "term.labels")
  # An interaction with strata() does have coefficients, so a label with a colon in it stays.
  is_strata_or_cluster <- grepl("^(survival::)?(strata|cluster)\\([^:]*$", labels)
  labels <- labels[!is_strata_or_cluster]
  if (length(labels) == 0) {
    labels <- "1" # reformulate() needs some label, and this is R's label for the intercept.
  }
  # These classes code their factors as beside an intercept, for which a baseline hazard or thresholds stand.
  has_implied_intercept <- inherits(fit, c("coxph", "polr", "clm", "clmm"))
  has_intercept <- attr(terms, "intercept") == 1 || has_implied_intercept
  main_formula <- stats::reformulate(labels, intercept = has_intercept, env = environment(terms))
  stats::terms(main_formula, keep.order = TRUE)
}

# Returns the list that describes a terms object to Python, for the rows of `frame`. Its fields are:
#   x, names  The model matrix under the fit's `contrasts`, and its columns' names.
#   centred   The model matrix under contrasts that sum to 0.
#   assign    The number of the term that each column belongs to, which is 0 for the intercept.
#   terms     For each term, a list of its `label` and the names of its `variables`.
#   weights   Each row's weight, which is 1 if `weights` is NULL.
describe_terms <- function(terms, frame, contrasts, weights = NULL) {
  variable_names <- names(named_variables(stats::delete.response(terms)))
  # With this attribute, model.matrix() takes the frame's columns by name, and does not evaluate the variables again.
  attr(frame, "terms") <- terms
  x <- stats::model.matrix(terms, frame, contrasts_of_variables(contrasts, variable_names))

  sum_contrasts <- NULL
  if (length(attr(x, "contrasts")) > 0) {
    sum_contrasts <- lapply(attr(x, "contrasts"), function(contrast) "contr.sum")
  }
  centred <- stats::model.matrix(terms, frame, sum_contrasts)

  describe_term <- function(label) list(label = label, variables = variables_of_term(terms, label))
  if (is.null(weights)) {
    weights <- rep(1, nrow(x))
  }
  list(
    x = x,
    names = colnames(x),
    centred = centred,
    assign = attr(x, "assign"),
    terms = lapply(attr(terms, "term.labels"), describe_term),
    weights = as.numeric(weights)
  )
}
