# Results as emmeans takes them. A result is a plain list, so the fits of the last few are kept beside it. A GEV has no
# fit in R, and keeps the function that codes new rows.

fits <- new.env()
fits_kept <- 8

remembering <- function(fit, result) {
  fits$recent <- utils::tail(c(fits$recent, stats::setNames(list(unwrapped(fit)), result$id)), fits_kept)
  result
}

fit_of <- function(result, fit) {
  fit <- if (is.null(fit)) fits$recent[[result$id]] else unwrapped(fit)
  if (!is.function(fit)) fit
}

# emmeans takes text as the reason why there is no data.
recover_fit_data <- function(object, ..., fit = NULL) {
  fit <- fit_of(object, fit)
  if (is.null(fit)) {
    return("This result no longer has its fit. Give that too, as in emmeans(b, ~ x, fit = fit).")
  }
  emmeans::recover_data(fit, ...)
}

# emmeans holds the replicates as it would a posterior sample. It may combine them in any way, so none stays predicted.
replicate_basis <- function(object, trms, xlev, grid, ..., fit = NULL) {
  fit <- fit_of(object, fit)
  if (!is.null(object$probabilities)) stop("emmeans needs a bootstrap of random resamples.", call. = FALSE)
  if (!is.null(attr(object, "data"))) attr(fit, "data") <- attr(object, "data") # emmeans leaves it for some classes.
  options <- list(...)
  if (inherits(fit, "merMod")) options$lmer.df <- "asymptotic" # Degrees of freedom are slow, and not used.
  if (inherits(fit, "lme")) options$mode <- "containment"
  if (inherits(fit, "gls")) options$mode <- "df.error"
  asked <- c(list(trms = trms, xlev = xlev, grid = grid), options)
  basis <- basis_of(fit, asked)
  draws <- basis_replicates(basis, asked, fit, object)
  whole <- rowSums(is.na(draws)) == 0
  if (!all(whole)) {
    warning(sum(!whole), " replicates lack a coefficient and are left out. That can bias the intervals.", call. = FALSE)
  }
  basis$post.beta <- unname(draws[whole, , drop = FALSE])
  basis$V <- stats::cov(basis$post.beta)
  basis$dffun <- function(k, dfargs) dfargs$degrees(k)
  basis$dfargs <- list(degrees = without_joint_tests(function(k) Inf))
  basis$misc$initMesg <- c(basis$misc$initMesg, sprintf("From %d bootstrap replicates", sum(whole)))
  if (length(c(basis$misc$estHook, basis$misc$postGridHook))) {
    basis$misc$postGridHook <- hook_for_replicates(basis$misc$postGridHook)
  }
  if (!is.null(object$saved)) {
    basis$misc$postGridHook <- hook_for_own_intervals(basis$misc$postGridHook, object, fit, whole)
  }
  basis
}

# A coefficient at its limit is a large number, such that the combinations which stay finite are right.
exact_replicates <- function(result) {
  final <- all(result$refitted) && !any(is.infinite(result$t))
  found <- if (!final && !is.null(python$module)) call_python("exact", token = result$id)
  if (!is.null(found)) {
    return(matrix(found$t, result$R, dimnames = list(NULL, unlist(found$names))))
  }
  if (!all(result$refitted)) {
    warning("This result no longer has its model, so these intervals rest on unverified predictions.", call. = FALSE)
  }
  result$t
}
