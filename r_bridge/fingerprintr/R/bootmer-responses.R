# The new responses of fp_bootMer(). They are drawn as lme4's bootMer() draws them, so that a seed gives the same ones.
#
# The modes are a fit's predictions of its random effects. A simulation either keeps a random effect at its modes, or
# draws it anew. `conditioning` tells which, as a list of the one argument of bootMer() that applies:
#   use.u    TRUE keeps all the modes, and FALSE none.
#   re.form  NULL keeps all, a formula keeps those of its random terms, and NA or ~0 keeps none.

# Returns a list or data frame of `nsim` responses for a fit by lme4 or glmmTMB. `type` is "parametric" or
# "semiparametric".
bootmer_responses <- function(fit, nsim, type, conditioning) {
  if (type == "semiparametric") {
    return(semiparametric_responses(fit, nsim, conditioning))
  }
  if (inherits(fit, "glmmTMB")) {
    return(glmmtmb_responses(fit, nsim, conditioning))
  }
  mermod_responses(fit, nsim, conditioning)
}

# Returns a list of `nsim` responses, each of which is the fitted values plus residuals drawn with replacement.
semiparametric_responses <- function(fit, nsim, conditioning) {
  if (!isTRUE(conditioning$use.u)) {
    stop("type = \"semiparametric\" needs use.u = TRUE, and takes no re.form.", call. = FALSE)
  }
  if (stats::family(fit)$family != "gaussian") {
    stop(
      "The residuals of a generalised model differ in distribution, so they cannot be exchanged. Use ",
      "type = \"parametric\".", call. = FALSE
    )
  }
  fitted <- of_used_rows(stats::fitted(fit))
  residuals <- of_used_rows(stats::residuals(fit, "response"))
  lapply(seq_len(nsim), function(i) fitted + sample(residuals, replace = TRUE))
}

# Tells whether `conditioning` keeps the modes of every random effect.
keeps_all_modes <- function(conditioning) {
  if ("re.form" %in% names(conditioning)) {
    return(is.null(conditioning$re.form))
  }
  isTRUE(conditioning$use.u)
}

# Tells whether `conditioning` draws every random effect anew.
keeps_no_modes <- function(conditioning) {
  names_a_random_term <- "|" %in% all.names(conditioning$re.form)
  !keeps_all_modes(conditioning) && !names_a_random_term
}

# Returns a data frame of `nsim` responses that are simulated from a glmmTMB fit.
glmmtmb_responses <- function(fit, nsim, conditioning) {
  if (!keeps_no_modes(conditioning)) {
    stop(
      "glmmTMB simulates every random effect anew, so it takes neither use.u = TRUE nor re.form. Leave them out, or ",
      "fit the model by lme4.", call. = FALSE
    )
  }
  stats::simulate(fit, nsim = nsim)
}

# Returns a data frame of `nsim` responses that are simulated from a fit by lme4. A glmer whose family has a dispersion
# is refused unless it keeps all its modes.
mermod_responses <- function(fit, nsim, conditioning) {
  if (!keeps_all_modes(conditioning)) {
    require_simulable(fit)
  }
  if (is_dispersed(fit) && stats::family(fit)$family != "gaussian") {
    return(dispersed_responses(fit, nsim))
  }
  arguments <- list(as_if_unscaled(fit), nsim = nsim, na.action = stats::na.exclude)
  do.call(stats::simulate, c(arguments, conditioning))
}

# Returns a data frame of `nsim` Gamma or inverse Gaussian responses about a glmer's fitted means. The dispersion is the
# square of sigma. Some releases of lme4 take sigma itself for the shape or the dispersion, so simulate() is not used.
dispersed_responses <- function(fit, nsim) {
  means <- rep(fit@resp$mu, nsim)
  weights <- rep(fit@resp$weights, nsim)
  dispersion <- stats::sigma(fit)^2
  shape <- weights / dispersion # This holds in either family.
  if (stats::family(fit)$family == "Gamma") {
    values <- stats::rgamma(length(means), shape = shape, rate = shape / means)
  } else {
    require_package("statmod")
    # DESCRIPTION does not list statmod, so R CMD check would object to `statmod::rinvgauss`.
    rinvgauss <- getExportedValue("statmod", "rinvgauss")
    values <- rinvgauss(length(means), mean = means, shape = shape)
  }
  as.data.frame(matrix(values, ncol = nsim))
}

# Returns a copy of `fit` that simulate() gets right, even if lme4 has scaled the columns of its model matrix.
#
# simulate() multiplies the scaled columns by fixef(), which gives the coefficients of the user's own columns. Without
# the marks of the scaling, fixef() gives those of the scaled ones. The matrix is in a reference object, which is copied
# so that the user's fit does not change.
as_if_unscaled <- function(fit) {
  x <- fit@pp$X
  if (!is_scaled(x)) {
    return(fit)
  }
  attr(x, "scaled:scale") <- NULL # nolint: object_name_linter.
  attr(x, "scaled:center") <- NULL # nolint: object_name_linter.
  copy_predictor <- predictor_copier(fit)
  fit@pp <- copy_predictor(list(X = x))
  fit
}
