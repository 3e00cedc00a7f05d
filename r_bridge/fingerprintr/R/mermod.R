# Assembling a merMod, which is a fit of lme4's own class, for a new response whose estimates are already known. That
# costs one evaluation of lme4's deviance function, and no search.
#
# lme4 keeps a model's state in the environment of its deviance function. The state has two reference objects: `resp`,
# the response module, and `pp`, the predictor module. Evaluating the deviance brings both up to date for the parameters
# given, and lme4::mkMerMod() makes a fit of them. Each assembled fit gets copies of the two, so that it shares nothing
# that can change with the original fit or with any other.
#
# The estimates are one vector. It has theta, the entries of the random effects' Cholesky factor; then the fixed effects
# of the user's own columns, which lme4 may have scaled; and last, for glmer.nb(), the size of the negative binomial.

# The original fit and its assembled copy must agree to this relative tolerance. It is loose, because it need only catch
# an assembly that is plainly wrong.
assembly_tolerance <- 0.01

# Returns the assembler of `fit`: a function of a response, as simulate() gives it, and of its estimates, which returns
# the merMod. It stops at once unless that function gives the fit itself from the fit's own response and estimates.
mermod_assembler <- function(fit) {
  template <- mermod_template(fit)
  own_estimates <- c(fit@theta, unname(own_fixed_effects(fit)))
  if (template$has_size) {
    own_estimates <- c(own_estimates, size_of(stats::family(fit)))
  }
  assembled <- assemble_mermod(template, stats::model.response(fit@frame), own_estimates)
  comparison <- all.equal(compared_values(assembled), compared_values(fit), tolerance = assembly_tolerance)
  stopifnot(isTRUE(comparison))
  function(y, estimates) assemble_mermod(template, y, estimates)
}

# Returns a list of the values by which two merMods are compared: the fixed effects, the random effects as they are
# before the Cholesky factor multiplies them, the fitted values, and two terms of the deviance (the log-determinant and
# the penalised sum of squares).
compared_values <- function(fit) {
  list(
    fixed_effects = fit@beta,
    spherical_effects = fit@u,
    fitted_values = stats::fitted(fit),
    deviance_terms = fit@devcomp$cmp[c("ldL2", "pwrss")]
  )
}

# Returns a list of what all the fits that are assembled from `fit` have in common:
#   fit             The original fit.
#   deviance        The fit's deviance function.
#   variables       The variables in the deviance function's environment, as a list.
#   copy_response   The reference_copier() of the response module.
#   copy_predictor  The reference_copier() of the predictor module.
#   is_glmm         Whether the model is a generalised one.
#   is_reml         Whether the model was fitted by REML.
#   has_size        Whether the estimates end with a negative binomial's size.
#   takes_beta      Whether the deviance is a function of the fixed effects as well as of theta. If not, it finds them.
#   beta_positions  Where the fixed effects are among the estimates.
#   beta_scaling    The matrix that turns the fixed effects into the coefficients of lme4's columns.
#   size_position   Where the size is among the estimates, if they have one.
#   random_terms    The random terms, as mkMerMod() takes them.
mermod_template <- function(fit) {
  deviance <- lme4::getME(fit, "devfun")
  variables <- as.list(environment(deviance), all.names = TRUE)
  dims <- fit@devcomp$dims
  is_glmm <- lme4::isGLMM(fit)
  if (is_glmm) {
    # The deviance function and mkMerMod() read these from the state. nAGQ is the number of quadrature points.
    variables$nAGQ <- dims[["nAGQ"]]
    variables$compDev <- dims[["compDev"]]
    variables$baseOffset <- in_new_memory(fit@resp$offset)
  }
  list(
    fit = fit,
    deviance = deviance,
    variables = variables,
    copy_response = reference_copier(fit@resp),
    copy_predictor = predictor_copier(fit),
    is_glmm = is_glmm,
    is_reml = lme4::isREML(fit),
    has_size = estimates_size(fit),
    takes_beta = searches_beta(fit),
    beta_positions = length(fit@theta) + seq_along(fit@beta),
    beta_scaling = unscaling(fit@pp$X),
    size_position = length(fit@theta) + length(fit@beta) + 1,
    random_terms = list(flist = fit@flist, cnms = fit@cnms, Gp = fit@Gp, lower = fit@lower)
  )
}

# Returns the merMod for the response `y` and its `estimates`. `template` is what mermod_template() gives.
assemble_mermod <- function(template, y, estimates) {
  fit <- template$fit
  call <- fit@call
  size <- NULL
  if (template$has_size) {
    size <- estimates[[template$size_position]]
    call$family[["theta"]] <- size # glmer.nb() records its family as the call negative.binomial(theta = size).
  }
  parameters <- estimates[seq_along(fit@theta)]
  if (template$takes_beta) {
    beta <- template$beta_scaling %*% estimates[template$beta_positions]
    parameters <- c(parameters, beta)
  }

  # Given another environment, the deviance function works on that state and leaves the original's alone.
  state <- new_deviance_state(template, y, size)
  deviance <- template$deviance
  environment(deviance) <- state
  value <- deviance(parameters)
  if (template$is_glmm) {
    # The deviance function may have added the fixed effects' part of the predictor to the offset.
    state$resp$setOffset(state$baseOffset)
  }

  # This has the form of what lme4's optimisers return.
  optimum <- structure(
    list(par = parameters, fval = value, conv = 0, feval = 1L),
    optimizer = fit@optinfo$optimizer, control = fit@optinfo$control, warnings = list()
  )
  frame <- fit@frame
  frame[[response_position(frame)]] <- y
  assembled <- lme4::mkMerMod(state, optimum, template$random_terms, frame, call, lme4conv = list())
  if (template$has_size) {
    attr(assembled, "nevals") <- 1L # This is the mark by which a fit is known to have estimated its size.
  }
  assembled
}

# Returns a new environment for the deviance function, with modules of its own that hold the response `y`. `size` is
# the negative binomial's, or NULL.
new_deviance_state <- function(template, y, size) {
  fit <- template$fit
  n_fixed <- length(fit@beta)

  response_fields <- list(y = response_as_lme4_holds_it(y, is_glmm = template$is_glmm))
  if (template$is_reml) {
    # This field is the number of degrees of freedom that REML takes for the fixed effects. lmer() counts each of them,
    # but a fit that came from lme4's refit() may have 1 here.
    response_fields$REML <- n_fixed
  }
  if (!is.null(size)) {
    response_fields$family <- MASS::negative.binomial(size, fit@resp$family$link)
  }
  predictor_fields <- list()
  if (template$takes_beta) {
    # The deviance function then puts the fixed effects into the offset, so the module's own must be 0.
    predictor_fields <- list(beta0 = numeric(n_fixed), delb = numeric(n_fixed))
  }

  state <- list2env(template$variables, parent = parent.env(environment(template$deviance)))
  state$resp <- template$copy_response(response_fields)
  state$pp <- template$copy_predictor(predictor_fields)
  state
}

# Returns a copy of the response `y` as plain numbers. A binomial one is the share of successes.
response_as_lme4_holds_it <- function(y, is_glmm) {
  if (is.matrix(y) && is_glmm) {
    y <- share_of_successes(y)
  } else if (is.factor(y)) {
    y <- successes(y)
  }
  in_new_memory(as.double(y))
}

# Returns the reference_copier() of the predictor module of `fit`. The copies share the two model matrices and the map
# from theta to the Cholesky factor, which lme4 never writes to.
predictor_copier <- function(fit) {
  reference_copier(fit@pp, constant_fields = c("X", "Zt", "Lind"))
}
