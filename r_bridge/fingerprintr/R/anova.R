# A test of each fixed term.

fp_anova <- function(fit, nsim = 999, seed = NULL, ..., type = 2, scheme = NULL, clusters = NULL,
                     engine = c("auto", "lme4", "update"), weights = NULL) {
  if (inherits(fit, "fp_boot")) {
    return(anova.fp_boot(fit, nsim = nsim, seed = seed, type = type, scheme = scheme, ...))
  }
  fit <- unwrapped(fit)
  if (inherits(clusters, "formula")) clusters <- deparse1(clusters[[length(clusters)]])
  given <- settings(nsim, seed, scheme, ...)
  terms <- terms_of_fit(fit, parent.frame())
  model <- describe_any(fit, clusters, match.arg(engine), parent.frame(), worker_count(given$n_jobs), weights, scheme)
  as_anova(call_python("anova", model = model, terms = terms, kind = anova_type(type), settings = given))
}

anova.fp_boot <- function(object, ..., nsim = 999, seed = object$seed, type = 2, scheme = NULL) {
  if (is.null(...names()) && ...length() || any(...names() == "")) {
    stop("anova takes one result, and tests its terms. To compare two fits, use fp_lrt().", call. = FALSE)
  }
  fit <- fits$recent[[object$id]]
  if (is.null(fit)) {
    stop(
      "anova needs a model with a formula, which only the last ", fits_kept, " results in a session have. Give the ",
      "fit to fp_anova().", call. = FALSE
    )
  }
  terms <- if (is.function(fit)) attr(fit, "describe_terms")() else terms_of_fit(fit, parent.frame())
  given <- settings(nsim, seed, scheme, ...)
  as_anova(call_python("anova", token = object$id, terms = terms, kind = anova_type(type), settings = given))
}

anova_type <- function(type) {
  known <- c("2" = 2, "3" = 3, II = 2, III = 3)
  if (!isTRUE(as.character(single(type, "type")) %in% names(known))) stop("type must be 2 or 3.", call. = FALSE)
  known[[as.character(type)]]
}

as_anova <- function(found) {
  table <- list2DF(lapply(found$table[c("df", "statistic", "p_value")], function(x) replace(x, is.nan(x), NA)))
  heading <- sprintf("%s; %.0f resamples, seed %.0f", found$test, found$n_resamples, found$seed)
  structure(table, row.names = unlist(found$term), heading = heading, class = c("fp_anova", "data.frame"))
}

print.fp_anova <- function(x, digits = 4, ...) {
  writeLines(c(attr(x, "heading"), ""))
  print(with_pvalues_shown(as.data.frame(x)), digits = digits, ...)
  invisible(x)
}

terms_of_fit <- function(fit, caller) {
  if (inherits(fit, "aovlist")) {
    stop(
      "anova needs one set of coefficients, and an aov fit with Error() has a set for each stratum. Fit the same ",
      "model by lmer(), with a random intercept for each stratum.", call. = FALSE
    )
  }
  described <- if (!inherits(fit, c("nls", "nlme", "nlmerMod"))) attempt(terms_in_frame(fit, caller))
  if (is.null(described)) {
    stop("anova needs a formula of linear terms, and this ", class(fit)[1], " fit shows none.", call. = FALSE)
  }
  described
}

terms_in_frame <- function(fit, caller) {
  terms <- main_terms(fit)
  frame <- attempt(stats::model.frame(fit))
  if (!is.data.frame(frame) || !all(names(named_variables(terms)) %in% names(frame))) {
    data <- eval(stats::getCall(fit)$data, environment(stats::formula(fit)), caller)
    frame <- stats::model.frame(terms, data, drop.unused.levels = TRUE)
  }
  contrasts <- fit_contrasts(fit)
  if (inherits(fit, c("zeroinfl", "hurdle"))) contrasts <- contrasts$count
  weights <- attempt(c(stats::na.omit(stats::weights(fit)))) # A binomial fit's have its trials.
  if (!is.numeric(weights) || length(weights) != nrow(frame)) weights <- stats::model.weights(frame)
  describe_terms(terms, frame, contrasts, weights)
}

# Those that have coefficients in the main linear predictor: no random ones, smooths, strata or clusters.
main_terms <- function(fit) {
  right <- if (is_mixed_fit(fit)) {
    formula_function("nobars")(stats::formula(fit))[[3]]
  } else if (inherits(fit, "gam")) {
    fit$pterms[[3]]
  } else {
    utils::tail(as.list(stats::formula(stats::terms(fit))), 1)[[1]]
  }
  terms <- stats::terms(stats::as.formula(call("~", right), environment(stats::formula(fit))))
  labels <- attr(terms, "term.labels")
  kept <- labels[!grepl("^(survival::)?(strata|cluster)\\([^:]*$", labels)]
  has_intercept <- attr(terms, "intercept") == 1 || inherits(fit, c("coxph", "polr", "clm", "clmm"))
  stats::terms(stats::reformulate(c("1", kept)[c(!length(kept), rep(TRUE, length(kept)))], intercept = has_intercept,
                                  env = environment(terms)), keep.order = TRUE)
}

# Their columns as the fit codes them, and with contrasts that sum to 0.
describe_terms <- function(terms, frame, contrasts, weights = NULL) {
  used <- names(named_variables(stats::delete.response(terms)))
  attr(frame, "terms") <- terms
  x <- stats::model.matrix(terms, frame, if (length(own <- contrasts[intersect(names(contrasts), used)])) own)
  sums <- lapply(attr(x, "contrasts"), function(each) "contr.sum")
  factors <- attr(terms, "factors")
  one <- function(label) list(label = label, variables = rownames(factors)[factors[, label] > 0])
  list(
    x = x, names = colnames(x), centred = stats::model.matrix(terms, frame, if (length(sums)) sums),
    assign = attr(x, "assign"), terms = lapply(attr(terms, "term.labels"), one),
    weights = if (is.null(weights)) rep(1, nrow(x)) else as.numeric(weights)
  )
}
