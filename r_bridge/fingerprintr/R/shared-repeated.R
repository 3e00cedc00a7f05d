# Models of repeated measures that have no random effects: geepack's geeglm(), mmrm(), and aov() with an Error() term.
#
# Each function returns its class's *adapter*: the list by which a fit tells how it can be refitted to a resample.
# shared-adapters.R explains the fields.

# Returns the adapter of a geeglm fit, or refuses a fit whose clusters a resample would not keep.
geeglm_adapter <- function(fit) {
  # geeglm takes each run of rows with one id for a cluster. If an id has several runs, a resample would join them.
  cluster_sizes <- fit$geese$clusz
  n_ids <- length(unique(fit$id))
  if (length(cluster_sizes) != n_ids) {
    refuse_fit(
      "geeglm takes each run of rows with one id for a cluster, and found ", length(cluster_sizes), " in this data, ",
      "which has ", n_ids, " ids. Sort the data by its id, make that a factor, and fit the model again."
    )
  }
  if (!is.null(fit$call$zcor) && length(unique(cluster_sizes)) > 1) {
    refuse_fit(
      "The zcor of this fit has rows for the original clusters, which differ in size, and suits no resample. ",
      "Fit the model without zcor, with a corstr such as \"exchangeable\" or \"unstructured\"."
    )
  }
  # A geeglm fit has a glm's estimates only with independence. Its other correlations give no likelihood.
  adapter <- list()
  if (fit$corstr == "independence") {
    adapter <- fp_adapter.lm(fit)
  }
  adapter$unscaled <- covariance_as_glm
  adapter
}

# Returns the unscaled covariance that a geeglm fit has when it is read as a glm. That is huge for an estimate whose
# optimum is infinite, which its own robust standard errors would not be.
covariance_as_glm <- function(fit) {
  class(fit) <- "glm"
  stats::summary.glm(fit)$cov.unscaled
}

# Returns the adapter of an mmrm fit. The rows that it used are found by the row names of the frame that it fitted.
mmrm_adapter <- function(fit) {
  list(
    groups = fit$formula_parts$subject_var,
    rows = match(rownames(fit$tmb_data$full_frame), rownames(fit$data)),
    own_data = function() fit$data
  )
}

# Returns the adapter of an aov fit with an Error() term. Such a fit is a list with a fit for each stratum, and keeps
# its call and terms as attributes. Its estimates are those of each stratum, under the stratum's name.
aovlist_adapter <- function(fit) {
  terms <- attr(fit, "terms")
  list(
    call = attr(fit, "call"),
    formula = stats::formula(terms),
    coefficients = function(fit) unlist(stats::coef(fit)),
    factors = outermost_error_factors(terms),
    by_row = function(fit) NULL # Such a fit has no residual for each row.
  )
}

# Returns the names of the outermost grouping factors in the Error() term of a model's `terms`. For Error(subject / day)
# that is "subject".
outermost_error_factors <- function(terms) {
  variables <- arguments_of(attr(terms, "variables")) # That attribute is a call of list().
  error_call <- variables[[attr(terms, "specials")$Error]]
  error_formula <- stats::as.formula(call("~", first_argument(error_call)))
  strata <- stats::terms(error_formula)
  # A term's order is the number of variables that interact in it.
  orders <- attr(strata, "order")
  outermost_labels <- attr(strata, "term.labels")[orders == min(orders)]
  first_variable <- function(label) all.vars(str2lang(label))[1]
  unique(vapply(outermost_labels, first_variable, character(1), USE.NAMES = FALSE))
}
