# What each class of fit tells about itself, so that it can be refitted to a resample.
#
# An *adapter* is the list that the generic fp_adapter() returns for a fit. Every field is optional. Other packages may
# give these, which ?fp_adapter documents:
#   coefficients  a function from a fit to its named estimates
#   groups        the names of the data's grouping columns, each within those before it
#   frequencies   whether whole-number weights count individuals: TRUE or FALSE; `maybe_frequencies` if they may; or
#                 NULL to find out by trial whether they may
#   scores        a function from the estimates to the gradient of each row's log-likelihood
#
# Our own methods have more. These tell how the fit was made:
#   call          the call that refits it, if that is not getCall(fit)
#   formula       its formula, if that is not formula(fit)
#   own_data      a function that returns the fit's own copy of its data
#   rows          the rows of the data that it used, if those are not all that `subset` and `na.action` leave
#   drops_first   whether it drops rows first, and only then computes bases such as poly()
#
# These tell how to read and rewrite its call:
#   parameters    the names in a nonlinear formula that are not variables
#   bars          whether a | outside brackets has a grouping factor on its right
#   factors       the grouping factors that are named within its terms, as in s(g, bs = "re"). They may be crossed
#   is_series     whether its rows are one series, of which only blocks can be drawn
#   as_written    the names of the arguments that are left as they are
#   rewrite       a function of (call, holder, rows) that makes further changes to the call: see recover_table()
#   plainer       the adapter to use instead if the fit is refused with those changes
#   rebuilt       the functions in its formula whose bases its fitter makes anew, if the formula does not show them
#
# These tell how to run and read a refit:
#   skip_errors   arguments that spare a refit the work of its standard errors
#   with_errors   arguments with which a refit does compute its standard errors
#   restart       arguments with which a refit that has failed is tried again
#   by_row        a function from a fit to something with a value for each row, if the residuals will not do
#   covariance    a function from a fit to its estimates' covariance
#   unscaled      a function from a fit to a covariance that is huge for an infinite estimate, if `covariance` is not
#   bad_warnings  a pattern for the warnings that mark a resample even if the original fit gives them too
#   noise         a function from a fit to each row's `mean` and `spread`, if its response is that mean plus noise
#
# These offer quicker ways than its own call. Each is a function of no arguments, which raises an error if it does not
# suit the fit. Whatever it returns is checked against the fit's own refits. shared-quicker-ways.R gives the fields.
#   compiled      a function that describes the fit as one of Python's models
#   equations     a function that returns the scores, whose weighted sum is 0 at a resample's optimum
#   fitter        a function that returns a quick way to refit some rows, and each row's influence

# The value of the field `frequencies` if a fit's weights may count individuals, so that its data or the user must tell.
maybe_frequencies <- "maybe"

# Returns the adapter of a fit, without the defaults that adapter_of() adds.
fp_adapter <- function(fit, ...) {
  UseMethod("fp_adapter")
}

# Returns a fit's adapter, with defaults for the fields that its class leaves out. `fields` are those that it gives.
adapter_of <- function(fit, fields = fp_adapter(fit)) {
  if (!is.list(fields)) {
    stop(
      "fp_adapter() must return a list for the class ", class(fit)[1], ". See ?fp_adapter for its fields.",
      call. = FALSE
    )
  }
  defaults <- list(
    coefficients = default_coefficients,
    own_data = function() default_own_data(fit),
    by_row = default_by_row,
    covariance = default_covariance,
    bars = FALSE,
    drops_first = FALSE
  )
  if (!is.null(fields$scores)) {
    defaults$equations <- function() list(scores = fields$scores)
  }
  utils::modifyList(defaults, fields)
}

# Returns a fit's coefficients as one vector. A matrix of them, as for several responses, is taken column by column, and
# each entry is named "row:column".
default_coefficients <- function(fit) {
  coefficients <- if (isS4(fit)) stats4::coef(fit) else stats::coef(fit)
  if (!is.matrix(coefficients)) {
    return(unlist(coefficients))
  }
  # With these arguments, rows or columns that have no names are numbered.
  row_names <- rownames(coefficients, do.NULL = FALSE, prefix = "")
  column_names <- colnames(coefficients, do.NULL = FALSE, prefix = "")
  entry_names <- paste(row_names[row(coefficients)], column_names[col(coefficients)], sep = ":")
  stats::setNames(as.vector(coefficients), entry_names)
}

# Returns the data frame that a fit has kept, or else its model frame, or else NULL.
default_own_data <- function(fit) {
  if (is.list(fit) && is.data.frame(fit[["data"]])) {
    return(fit[["data"]])
  }
  frame <- attempt(stats::model.frame(fit))
  if (is.data.frame(frame)) frame else NULL
}

# Returns a fit's residuals, or else its fitted values, or else NULL.
default_by_row <- function(fit) {
  values <- attempt(stats::residuals(fit))
  if (!is.numeric(values) || length(values) == 0) {
    values <- attempt(stats::fitted(fit))
  }
  if (is.numeric(values)) values else NULL
}

# Returns vcov() of a fit as a matrix. If its rows have no names, they get those of the coefficients.
default_covariance <- function(fit) {
  covariance <- if (isS4(fit)) stats4::vcov(fit) else stats::vcov(fit)
  covariance <- as.matrix(covariance)
  if (is.null(rownames(covariance))) {
    rownames(covariance) <- names(stats::coef(fit))
  }
  covariance
}

# Returns the field `frequencies` for a class whose weights may count individuals, unless the fit has ruled that out.
frequencies_unless <- function(ruled_out) {
  if (ruled_out) FALSE else maybe_frequencies
}

# Returns an empty adapter, so that a class that has no method of its own gets only the defaults.
fp_adapter.default <- function(fit, ...) {
  list()
}

# Returns the adapter of a linear model. It estimates its variance, so only its weights' ratios matter and they are no
# frequencies.
fp_adapter.lm <- function(fit, ...) {
  list(
    compiled = function() compiled_regression(fit),
    equations = function() glm_equations(fit),
    frequencies = FALSE
  )
}

# Returns the adapter of a robust regression, which must not inherit lm's quicker ways. It is least squares where no
# residual is large, and so could pass their checks, but need not be least squares in a resample.
fp_adapter.rlm <- function(fit, ...) {
  list(frequencies = identical(fit$call$wt.method, "case"))
}

# Returns the adapter of a generalised linear model, which has lm's quicker ways. Its weights are no frequencies if it
# estimates a dispersion, since then only their ratios matter; nor if its response is shares, since then they are the
# numbers of trials. A fit whose `family` is not one of R's families gets only the defaults.
fp_adapter.glm <- function(fit, ...) {
  if (!inherits(fit$family, "family")) {
    return(list())
  }
  adapter <- fp_adapter.lm(fit)
  adapter$frequencies <- frequencies_unless(has_binomial_shares(fit) || has_dispersion(fit$family))
  adapter$restart <- list(start = stats::coef(fit))
  adapter
}

# Returns the adapter of a fit by MASS::glm.nb(). It also estimates theta, which Python's model calls its dispersion.
fp_adapter.negbin <- function(fit, ...) {
  list(
    coefficients = function(refit) c(stats::coef(refit), theta = refit$theta),
    frequencies = maybe_frequencies,
    restart = list(start = stats::coef(fit), init.theta = fit$theta),
    compiled = function() c(compiled_regression(fit), list(renamed = list(dispersion = "theta")))
  )
}

# Returns the adapter of a fit by nls(), which names its parameters in its formula. A vector of them is `a` there, and
# a1, a2 and so on in the coefficients.
fp_adapter.nls <- function(fit, ...) {
  coefficient_names <- names(stats::coef(fit))
  vector_names <- sub("[0-9]+$", "", coefficient_names)
  variable_names <- names(fit$dataClasses)
  list(
    parameters = setdiff(c(coefficient_names, vector_names), variable_names),
    equations = function() nls_equations(fit),
    noise = nls_noise
  )
}

# Returns the adapter of a fit by MASS::polr(), which keeps its thresholds apart from its coefficients, as `zeta`.
fp_adapter.polr <- function(fit, ...) {
  list(
    coefficients = function(refit) c(stats::coef(refit), refit$zeta),
    frequencies = maybe_frequencies,
    with_errors = list(Hess = TRUE),
    restart = list(start = c(stats::coef(fit), fit$zeta)),
    compiled = function() compiled_polr(fit),
    equations = function() polr_equations(fit)
  )
}

# Returns the adapter of a fit by ordinal::clm(), which may be compiled as Python's cumulative link model.
fp_adapter.clm <- function(fit, ...) {
  list(frequencies = maybe_frequencies, compiled = function() describe_ordered(fit))
}

# Returns the adapter of a fit by pscl::zeroinfl(), which also has a theta if its counts are negative binomial.
fp_adapter.zeroinfl <- function(fit, ...) {
  list(
    coefficients = function(refit) c(stats::coef(refit), theta = unname(refit$theta)),
    frequencies = maybe_frequencies,
    compiled = function() compiled_zeroinfl(fit),
    equations = function() zeroinfl_equations(fit)
  )
}

# Returns the adapter of a Cox model, which has a quick fitter. If it has a robust variance, its weights are taken for
# sampling weights.
fp_adapter.coxph <- function(fit, ...) {
  list(
    coefficients = cox_coefficients,
    frequencies = frequencies_unless(has_robust_variance(fit)),
    fitter = function() cox_fitter(fit)
  )
}

# Returns the adapter of a parametric survival model, which has scores. If it has a robust variance, its weights are
# taken for sampling weights.
fp_adapter.survreg <- function(fit, ...) {
  list(
    coefficients = survreg_coefficients,
    frequencies = frequencies_unless(has_robust_variance(fit)),
    equations = function() survreg_equations(fit)
  )
}

# Returns the adapter of a fit by nlme's lme(), or by its nonlinear nlme(), whose parameters are named in `plist`.
fp_adapter.lme <- function(fit, ...) {
  list(
    coefficients = nlme_coefficient_reader(fit),
    groups = names(fit$groups),
    parameters = names(fit$plist),
    drops_first = TRUE,
    skip_errors = nlme_sparing_arguments(fit),
    compiled = function() compiled_lme(fit)
  )
}

# Returns the adapter of a fit by nlme's gls() or gnls(). See shared-nlme.R.
fp_adapter.gls <- function(fit, ...) {
  gls_adapter(fit)
}

# Returns the adapter of one of mgcv's additive models. See shared-mgcv.R.
fp_adapter.gam <- function(fit, ...) {
  gam_adapter(fit)
}

# Returns the adapter of a fit by geepack's estimating equations. See shared-repeated.R.
fp_adapter.geeglm <- function(fit, ...) {
  geeglm_adapter(fit)
}

# Returns the adapter of one of mmrm's models of repeated measures. See shared-repeated.R.
fp_adapter.mmrm <- function(fit, ...) {
  mmrm_adapter(fit)
}

# Returns the adapter of a fit by aov() with an Error() term. See shared-repeated.R.
fp_adapter.aovlist <- function(fit, ...) {
  aovlist_adapter(fit)
}

# Refuses a fit to a survey design, which would otherwise be taken for a glm of independent rows.
fp_adapter.svyglm <- function(fit, ...) {
  refuse_fit(
    "The rows of this fit belong to a survey design, which fp_boot cannot resample. Fit it to ",
    "survey::as.svrepdesign(design, type = \"bootstrap\")."
  )
}

# Returns the adapter of a fit by nnet::multinom(), which computes its Hessian only if it is asked to.
fp_adapter.multinom <- function(fit, ...) {
  list(with_errors = list(Hess = TRUE))
}

# Returns the adapter of an lme4 fit, for when its own call refits it. See shared-lme4.R.
fp_adapter.merMod <- function(fit, ...) {
  mermod_adapter(fit)
}

# Returns the adapter of a glmmTMB fit. One with no random effects may be compiled as any regression is. For one that
# has some, describe_any() tries a compiled model before it turns to the fit's call.
fp_adapter.glmmTMB <- function(fit, ...) {
  adapter <- list(
    coefficients = glmmtmb_coefficients,
    skip_errors = list(se = FALSE),
    covariance = glmmtmb_covariance,
    with_errors = list(se = TRUE)
  )
  random_terms <- fit$modelInfo$reStruc$condReStruc
  if (length(random_terms) == 0) {
    adapter$compiled <- function() describe_fit(fit)
  }
  adapter
}

# Returns the adapter of a fit by ordinal::clmm(), for when its own call refits it.
fp_adapter.clmm <- function(fit, ...) {
  list(coefficients = clmm_coefficients, skip_errors = list(Hess = FALSE), with_errors = list(Hess = TRUE))
}

# Returns the adapter of a structural equation model. See shared-lavaan.R.
fp_adapter.lavaan <- function(fit, ...) {
  lavaan_adapter(fit)
}
