# The two methods by which the package emmeans takes a result of class fp_boot in place of a fit.
#
# emmeans asks a model for its data, and then for a basis. That is a list with the estimates `bhat`, their covariance
# `V`, the linear functions of them that make its reference grid, and further settings in `misc`. Here both come from
# the result's fit. The basis then gets the replicates, which are the estimates from each resample, as `post.beta`:
# emmeans holds them as it would a posterior sample. A hook is a function, named in `misc`, that emmeans calls on its
# grid. NAMESPACE registers the methods, which take effect when emmeans is loaded.

# Returns the fit of `result`: the one that the user gave to emmeans as `fit`, or else the one that is remembered.
# Returns NULL if there is none. A function is no fit.
fit_for_emmeans <- function(result, fit) {
  if (is.null(fit)) {
    return(remembered_model(result)$fit)
  }
  if (is.function(fit)) {
    return(NULL)
  }
  unwrapped(fit)
}

# This is the method of emmeans::recover_data(). It returns the data of the result's fit. If there is no fit it returns
# text, which emmeans takes as the reason why there is no data.
recover_fit_data <- function(object, ..., fit = NULL) {
  fit <- fit_for_emmeans(object, fit)
  if (is.null(fit)) {
    return("This result no longer has its fit. Give that too, as in emmeans(b, ~ x, fit = fit).")
  }
  emmeans::recover_data(fit, ...)
}

# This is the method of emmeans::emm_basis(), and has its arguments. It returns the fit's basis, with the replicates,
# their covariance and our hooks.
replicate_basis <- function(object, trms, xlev, grid, ..., fit = NULL) {
  fit <- fit_for_emmeans(object, fit)
  is_exhaustive <- !is.null(object$probabilities) # Such a result has every possible resample, with its probability.
  if (is_exhaustive) {
    stop("emmeans needs a bootstrap of random resamples. Bootstrap again with another scheme.", call. = FALSE)
  }
  if (!is.null(attr(object, "data"))) {
    # emmeans leaves the data on the object that it was given, where its methods for some classes look for it.
    attr(fit, "data") <- attr(object, "data")
  }
  options <- with_quick_degrees(list(...), fit)
  basis_arguments <- c(list(trms = trms, xlev = xlev, grid = grid), options)
  basis <- basis_of_fit(fit, basis_arguments)

  replicates <- bhat_replicates(basis, basis_arguments, fit, object)
  is_complete <- rowSums(is.na(replicates)) == 0
  if (!all(is_complete)) {
    warning(
      sum(!is_complete), " replicates lack a coefficient and are left out. That can bias the intervals. If a factor ",
      "has rare levels, merge them.", call. = FALSE
    )
  }
  basis$post.beta <- unname(replicates[is_complete, , drop = FALSE])
  basis$V <- stats::cov(basis$post.beta)
  basis$dffun <- degrees_from_dfargs
  infinite_degrees <- function(k) Inf # Any linear function `k` then has normal quantiles.
  basis$dfargs <- list(degrees = without_joint_tests(infinite_degrees))
  # emmeans prints these lines under its tables.
  basis$misc$initMesg <- c(basis$misc$initMesg, sprintf("From %d bootstrap replicates", sum(is_complete)))

  if (!is.null(basis$misc$estHook) || !is.null(basis$misc$postGridHook)) {
    basis$misc$postGridHook <- hook_for_replicates(basis$misc$postGridHook)
  }
  # A result lacks `saved` if its own interval is the percentile one, or if an earlier release saved it. emmeans then
  # summarises the replicates as a posterior sample.
  if (!is.null(object$saved)) {
    basis$misc$postGridHook <- hook_for_own_intervals(basis$misc$postGridHook, object, fit, is_complete)
  }
  basis
}

# Returns the user's list of `options` for emm_basis(), set to a quick way of finding the fit's degrees of freedom. The
# default ways are slow, and their answers are not used.
with_quick_degrees <- function(options, fit) {
  if (inherits(fit, "merMod")) {
    options$lmer.df <- "asymptotic"
  }
  if (inherits(fit, "lme")) {
    options$mode <- "containment"
  }
  if (inherits(fit, "gls")) {
    options$mode <- "df.error"
  }
  options
}

# Returns emmeans' own basis for `fit`. `basis_arguments` is the list of the further arguments of emm_basis(). Some are
# language objects, which `quote` keeps do.call() from evaluating.
basis_of_fit <- function(fit, basis_arguments) {
  do.call(emmeans::emm_basis, c(list(fit), basis_arguments), quote = TRUE)
}

# Returns the matrix of replicates x statistics of `result`, with every one refitted. A bootstrap only predicts those
# that are far from its own intervals' ends, but emmeans may combine them in any way. An infinite coefficient is a large
# number here, such that the combinations which stay finite are right. If Python no longer has the model, this returns
# the replicates as the result has them, in its field `t`.
exact_replicates <- function(result) {
  are_exact_already <- all(result$refitted) && !any(is.infinite(result$t))
  if (are_exact_already) {
    return(result$t)
  }
  if (is_python_loaded()) {
    reply <- call_python("exact", token = result$id)
    if (!is.null(reply)) {
      return(matrix(reply$t, nrow = result$R, dimnames = list(NULL, unlist(reply$names))))
    }
  }
  if (!all(result$refitted)) {
    warning(
      "This result no longer has its model, so these intervals rest on unverified predictions. Bootstrap again to ",
      "verify them.", call. = FALSE
    )
  }
  result$t
}
