# What each class of fit tells of itself. Every field is optional. Beside those of ?fp_adapter, ours have:
#   call        the call that refits it, if not getCall(fit)
#   formula     its formula, if not formula(fit)
#   own_data    a function that gives the fit's own copy of its data
#   rows        the rows of the data that it used, if not all that `subset` and `na.action` leave
#   parameters  the names in a nonlinear formula that are not variables
#   bars        whether a | outside brackets has a grouping factor on its right
#   factors     the grouping factors that are named within its terms, as in s(g, bs = "re"). They may be crossed
#   is_series   whether its rows are one series, of which only blocks can be drawn
#   as_written  the arguments that are left as they are
#   rewrite     a function that makes further changes to the call; and `plainer`, the adapter to use if those fail
#   rebuilt     the functions in its formula whose bases its fitter makes anew, if its formula does not show them
#   late        whether it computes bases such as poly() only after it has dropped rows
#   by_row      a function of a fit that gives something with a value for each row, if not the residuals
#   spare       arguments that spare a refit the work of its standard errors
#   covariance  a function of a fit that gives its estimates' covariance; and `with_errors`, the arguments that it needs
#   unscaled    the same for a covariance that shows separation, if that one does not
#   telling     a pattern of the warnings that mark a resample even if the original fit gives them too
#   restart     the arguments with which a refit that has failed is tried again
#   noise       a function of a fit that gives each row's `mean` and `spread`, if its rows are these plus noise
#   compiled    a function that describes it as one of Python's models
#   equations   a function that gives `scores` in parameters of their own: `at`, `scores` and `report`. A path
#               model gives its `groups` in place of `scores`
#   fitter      a function that gives a quick `refit` to some rows, and each row's `influence`
# The last three raise an error where they do not apply. Whatever they give is checked against the fit's own refits.

fp_adapter <- function(fit, ...) UseMethod("fp_adapter")

fp_adapter.default <- function(fit, ...) list()

fp_adapter.lm <- function(fit, ...) {
  list(compiled = function() compiled_regression(fit), equations = function() glm_equations(fit), frequencies = FALSE)
}

# It is least squares where no residual is large, and need not be so in a resample.
fp_adapter.rlm <- function(fit, ...) list(frequencies = identical(fit$call$wt.method, "case"))

# Where a dispersion is estimated only the weights' ratios matter, and the weights of shares are their trials.
fp_adapter.glm <- function(fit, ...) {
  if (!inherits(fit$family, "family")) {
    return(list())
  }
  y <- if (fit$family$family == "binomial") attempt(stats::model.response(stats::model.frame(fit)))
  shares <- is.numeric(y) && !is.matrix(y) && !all(y %in% 0:1)
  frequencies <- unless(shares || describe_family(fit$family)$has_sigma)
  utils::modifyList(fp_adapter.lm(fit), list(frequencies = frequencies, restart = list(start = stats::coef(fit))))
}

fp_adapter.negbin <- function(fit, ...) {
  list(
    coefficients = function(fit) c(stats::coef(fit), theta = fit$theta), frequencies = NA,
    restart = list(start = stats::coef(fit), init.theta = fit$theta),
    compiled = function() c(compiled_regression(fit), list(renamed = list(dispersion = "theta")))
  )
}

fp_adapter.nls <- function(fit, ...) {
  names <- names(stats::coef(fit)) # Those of a vector are numbered.
  parameters <- setdiff(c(names, sub("[0-9]+$", "", names)), names(fit$dataClasses))
  list(parameters = parameters, equations = function() nls_equations(fit), noise = nls_noise)
}

fp_adapter.polr <- function(fit, ...) {
  list(
    coefficients = function(fit) c(stats::coef(fit), fit$zeta), frequencies = NA,
    with_errors = list(Hess = TRUE), restart = list(start = c(stats::coef(fit), fit$zeta)),
    compiled = function() compiled_polr(fit), equations = function() polr_equations(fit)
  )
}

fp_adapter.clm <- function(fit, ...) {
  list(frequencies = NA, compiled = function() describe_clm(fit))
}

fp_adapter.zeroinfl <- function(fit, ...) {
  list(
    coefficients = function(fit) c(stats::coef(fit), theta = unname(fit$theta)), frequencies = NA,
    compiled = function() compiled_zeroinfl(fit), equations = function() zeroinfl_equations(fit)
  )
}

# A robust variance goes with sampling weights.
fp_adapter.coxph <- function(fit, ...) {
  frequencies <- unless(!is.null(fit$naive.var))
  list(coefficients = cox_coefficients, frequencies = frequencies, fitter = function() cox_fitter(fit))
}

fp_adapter.survreg <- function(fit, ...) {
  list(
    coefficients = survreg_coefficients, frequencies = unless(!is.null(fit$naive.var)),
    equations = function() survreg_equations(fit)
  )
}

fp_adapter.lme <- function(fit, ...) {
  list(
    coefficients = nlme_coefficients(fit), groups = names(fit$groups), parameters = names(fit$plist), late = TRUE,
    spare = without_variances(fit), compiled = function() compiled_lme(fit)
  )
}

fp_adapter.gls <- function(fit, ...) gls_adapter(fit)

fp_adapter.gam <- function(fit, ...) gam_adapter(fit)

fp_adapter.geeglm <- function(fit, ...) geeglm_adapter(fit)

fp_adapter.mmrm <- function(fit, ...) mmrm_adapter(fit)

fp_adapter.aovlist <- function(fit, ...) aovlist_adapter(fit)

fp_adapter.svyglm <- function(fit, ...) {
  refuse_fit(
    "The rows of this fit belong to a survey design, which fp_boot cannot resample. Fit it to ",
    "survey::as.svrepdesign(design, type = \"bootstrap\")."
  )
}

fp_adapter.multinom <- function(fit, ...) list(with_errors = list(Hess = TRUE))

fp_adapter.merMod <- function(fit, ...) mermod_adapter(fit)

fp_adapter.glmmTMB <- function(fit, ...) {
  plain <- !length(fit$modelInfo$reStruc$condReStruc)
  found <- list(
    coefficients = glmmtmb_coefficients, spare = list(se = FALSE),
    covariance = glmmtmb_covariance, with_errors = list(se = TRUE)
  )
  c(found, if (plain) list(compiled = function() describe_fit(fit)))
}

fp_adapter.clmm <- function(fit, ...) {
  list(coefficients = clmm_coefficients, spare = list(Hess = FALSE), with_errors = list(Hess = TRUE))
}

fp_adapter.lavaan <- function(fit, ...) lavaan_adapter(fit)

# Weights may be frequencies, unless the fit rules that out.
unless <- function(ruled_out) if (ruled_out) FALSE else NA

# With defaults for what the method left out.
adapter_of <- function(fit, given = fp_adapter(fit)) {
  if (!is.list(given)) stop("fp_adapter() must return a list for the class ", class(fit)[1], ".", call. = FALSE)
  found <- list(
    coefficients = own_coefficients, own_data = function() own_table(fit), by_row = row_results,
    covariance = named_covariance, bars = FALSE, late = FALSE
  )
  if (!is.null(given$scores)) found$equations <- function() list(scores = given$scores)
  utils::modifyList(found, given)
}

# A matrix of them, as for several responses, is taken column by column.
own_coefficients <- function(fit) {
  found <- if (isS4(fit)) stats4::coef(fit) else stats::coef(fit)
  if (!is.matrix(found)) {
    return(unlist(found))
  }
  labels <- Map(function(names, n) if (is.null(names)) seq_len(n) else names, list(rownames(found), colnames(found)),
                dim(found))
  stats::setNames(c(found), outer(labels[[1]], labels[[2]], paste, sep = ":"))
}

own_table <- function(fit) {
  Find(is.data.frame, list(if (is.list(fit)) fit[["data"]], attempt(stats::model.frame(fit))))
}

row_results <- function(fit) {
  found <- attempt(stats::residuals(fit))
  if (!is.numeric(found) || !length(found)) found <- attempt(stats::fitted(fit))
  if (is.numeric(found)) found
}

# Each matrix of a named list, under the names that compiled models use.
named_covariances <- function(matrices) {
  unlist(unname(Map(function(psi, group) {
    effects <- colnames(psi)
    pairs <- which(row(psi) == col(psi) | lower.tri(psi) & attr_or(psi, "free", TRUE), arr.ind = TRUE)
    row <- effects[pairs[, 1]]
    names <- ifelse(pairs[, 1] == pairs[, 2], paste0("var_", row), paste0("cov_", row, ".", effects[pairs[, 2]]))
    stats::setNames(psi[pairs], paste0(names, "|", group))
  }, matrices, names(matrices))))
}

attr_or <- function(x, name, default) if (is.null(attr(x, name, exact = TRUE))) default else attr(x, name)

# NULL where the expression fails, and no warning either way.
attempt <- function(expression) tryCatch(suppressWarnings(expression), error = function(e) NULL)
