# Reading lme4's fits, whose class is merMod.
#
# A fit is either *described*, so that Python can build a compiled model from its matrices (shared-parts.R); or refitted
# by its own call, for which it needs an *adapter* (shared-adapters.R). In lme4's terms, *beta* is the fixed effects,
# and *theta* has the entries of the Cholesky factors of the random terms' covariances. `cnms` has the names of each
# term's effects, and `nAGQ` is the number of quadrature points. A negative binomial's own parameter is called its
# *size* here, though lme4 and MASS call that theta too.

# The names of the functions by which lme4 2 gives a random term's covariance a structure, as in diag(x | g).
lme4_structures <- c("diag", "cs", "ar1", "homdiag", "homcs", "hetar1", "toep", "rr")

# The distance that within_limits() keeps between a correlation's parameter and its limits, at which lme4 gives NaN.
correlation_margin <- 1e-8

# Returns describe_parts() of a fit by lmer(), glmer() or glmer.nb(), and refuses any other. The further fields are:
#   reml            whether it is by REML
#   n_agq           the number of quadrature points, which is 1 for a linear model
#   package         the text "lme4"
#   proof           what Python needs to prove that it has the same model (lme4_proof)
#   estimated_size  whether it estimated a negative binomial's size
describe_mermod <- function(fit) {
  if (!inherits(fit, "merMod") || lme4::isNLMM(fit)) {
    refuse_fit(
      "Only fits by lmer(), glmer(), glmer.nb(), glmmTMB() or clmm() are compiled as mixed models, and the class is ",
      class(fit)[1], "."
    )
  }
  family <- NULL
  n_agq <- 1
  if (lme4::isGLMM(fit)) {
    family <- stats::family(fit)
    n_agq <- fit@devcomp$dims[["nAGQ"]]
  }
  formula <- stats::formula(fit)
  components <- lme4::getME(fit, c("X", "Zt", "cnms", "flist", "theta", "beta"))
  require_unstructured_formula(formula)
  require_unstructured_theta(components$cnms, components$theta)
  x <- unscaled_design(components$X)
  proof <- lme4_proof(fit, components, x)
  parts <- describe_parts(formula, stats::model.frame(fit), x, fit@resp, family, random = components)
  c(parts, list(
    reml = lme4::isREML(fit),
    n_agq = n_agq,
    package = "lme4",
    proof = proof,
    estimated_size = estimates_size(fit)
  ))
}

# Refuses a model whose formula gives some random term's covariance a structure.
require_unstructured_formula <- function(formula) {
  terms <- structured_terms(formula)
  if (length(terms) > 0) {
    refuse_structured(terms[1])
  }
}

# Refuses a model whose theta does not have a whole triangle for each term. That shows a structure which the formula
# does not.
require_unstructured_theta <- function(cnms, theta) {
  n_effects <- lengths(cnms)
  triangle_sizes <- n_effects * (n_effects + 1) / 2
  if (sum(triangle_sizes) != length(theta)) {
    refuse_structured("the random effects")
  }
}

# Refuses a model because the covariance of `subject`, which is text, has a structure.
refuse_structured <- function(subject) {
  refuse_fit(
    "The covariance of ", subject, " is structured, and only unstructured ones are compiled. For uncorrelated ",
    "effects, write (1 | g) + (0 + x | g)."
  )
}

# Returns the text of each term such as diag(x | g) in `node`, which is a formula or a part of one.
structured_terms <- function(node) {
  if (!is.call(node)) {
    return(NULL)
  }
  function_name <- deparse1(called_function(node))
  if (function_name %in% c("~", "+", "-", "(")) {
    return(unlist(lapply(arguments_of(node), structured_terms)))
  }
  has_arguments <- length(arguments_of(node)) > 0
  if (function_name %in% lme4_structures && has_arguments && is_bar(first_argument(node))) {
    return(deparse1(node))
  }
  NULL
}

# Returns the adapter of an lme4 fit. glmer.nb() records a call of glmer() with the size fixed at its estimate, so such
# a fit is given a call that estimates the size again.
mermod_adapter <- function(fit) {
  adapter <- list(coefficients = mermod_coefficients, bars = TRUE)
  if (estimates_size(fit)) {
    call <- stats::getCall(fit)
    called_function(call) <- quote(lme4::glmer.nb)
    call$family <- NULL
    adapter$call <- call
  }
  adapter
}

# Returns a fit's fixed effects, variances and covariances, and any sigma or size, as compiled models name them.
mermod_coefficients <- function(fit) {
  if (anyNA(fit@beta)) {
    fit <- within_limits(fit)
  }
  estimates <- own_fixed_effects(fit)
  covariances <- lme4::VarCorr(fit)
  for (i in seq_along(covariances)) {
    psi <- covariances[[i]]
    is_diagonal <- inherits(psi, "vcmat_diag")
    correlated <- matrix(!is_diagonal, nrow(psi), ncol(psi))
    estimates <- c(estimates, covariance_estimates(psi, names(fit@cnms)[i], correlated))
  }
  has_sigma <- as.logical(fit@devcomp$dims[["useSc"]])
  if (has_sigma) {
    estimates <- c(estimates, sigma = stats::sigma(fit))
  }
  if (estimates_size(fit)) {
    estimates <- c(estimates, dispersion = size_of(stats::family(fit)))
  }
  estimates
}

# Returns a new fit at the optimum just inside the limits of a structure's correlations. Where one of those reaches its
# limit, lme4 2's lmer() gives NaN throughout. For a fit that can have no such cause it raises an error, whose message
# is a clause about the estimates.
#
# It takes the steps that lmer() takes: it makes a deviance function, minimises it, and assembles a fit.
within_limits <- function(fit) {
  if (!lme4::isLMM(fit) || is.null(attr(fit, "upper"))) {
    stop("lme4 gave NaN for them")
  }
  random <- lme4::getME(unshared(fit), c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "Gp"))
  random <- c(random, list(lower = fit@lower), attributes(fit)[c("upper", "reCovs")])
  # theta and Lambdat may hold the NaN. Any finite value will do, since each call of the deviance function sets them.
  random$theta[] <- 1
  random$Lambdat@x[] <- 1

  # Only a correlation has an upper limit. The search starts with each standard deviation at 1, and all else at 0.
  is_correlation <- is.finite(random$upper)
  start <- numeric(length(random$lower))
  is_sd <- random$lower == 0 & !is_correlation
  start[is_sd] <- 1
  lower <- ifelse(is_correlation, random$lower + correlation_margin, random$lower)
  upper <- random$upper - correlation_margin

  deviance <- lme4::mkLmerDevfun(unshared(fit@frame), fit@pp$X, random, REML = lme4::isREML(fit), start = start)
  search <- stats::nlminb(start, deviance, lower = lower, upper = upper)
  # This last call leaves the deviance function's environment at the optimum, and mkMerMod() reads the fit from there.
  least_deviance <- deviance(search$par)
  optimum <- list(par = search$par, fval = least_deviance, conv = search$convergence)
  lme4::mkMerMod(environment(deviance), optimum, random, fit@frame, fit@call)
}

# Returns a copy of `x` that shares no memory with it. R copies a value only when R code changes it, but lme4's C++
# writes into the vectors that a deviance function was made from, such as an offset.
unshared <- function(x) {
  unserialize(serialize(x, NULL))
}

# Tells whether a fit is a glmer whose family has a dispersion, such as the Gamma.
is_dispersed <- function(fit) {
  inherits(fit, "glmerMod") && has_dispersion(stats::family(fit))
}

# Tells whether this release of lme4 reports the covariances of a glmer with a dispersion times sigma^2, as it does
# those of a linear model. It finds out from a small fit.
scales_covariances <- function() {
  fit <- suppressMessages(lme4::glmer(size ~ (1 | herd), lme4::cbpp, stats::Gamma("log"), nAGQ = 0))
  attr(lme4::VarCorr(fit), "useSc")
}

# Stops if a fit is a glmer with a dispersion, from which new clusters cannot be simulated. Any other fit passes.
require_simulable <- function(fit) {
  if (is_dispersed(fit)) {
    stop(
      "New clusters cannot be simulated from a glmer with the ", stats::family(fit)$family, " family, since lme4's ",
      "variances are not estimates of what it simulates from. Draw clusters by fp_boot(), or fit it by glmmTMB().",
      call. = FALSE
    )
  }
}

# Tells whether a fit estimated its negative binomial's size. Only glmer.nb() does, and only it leaves the attribute
# "nevals". Any other negative binomial was given its size.
estimates_size <- function(fit) {
  !is.null(attr(fit, "nevals")) && !is.null(size_of(stats::family(fit)))
}

# Tells whether lme4 has scaled the columns of `x`, a fit's matrix of the fixed effects.
is_scaled <- function(x) {
  !is.null(attr(x, "scaled:scale"))
}

# Returns the square matrix that undoes lme4's centring and scaling of `x`: the user's columns are `x` times this. It is
# the identity if `x` is not scaled. With no intercept to take up the centres, the columns stay centred.
unscaling <- function(x) {
  scales <- attr(x, "scaled:scale")
  centres <- attr(x, "scaled:center")
  is_intercept <- colnames(x) == "(Intercept)"
  if (is.null(names(scales))) {
    other_columns <- which(!is_intercept)
    scaled_columns <- other_columns[seq_along(scales)]
  } else {
    scaled_columns <- match(names(scales), colnames(x))
  }
  transformation <- diag(ncol(x))
  dimnames(transformation) <- list(colnames(x), colnames(x))
  for (i in seq_along(scaled_columns)) {
    column <- scaled_columns[i]
    transformation[column, column] <- scales[[i]]
  }
  if (!is.null(centres)) {
    transformation[is_intercept, scaled_columns] <- centres
  }
  transformation
}

# Returns a fit's matrix of the fixed effects, `x`, with the user's own columns.
unscaled_design <- function(x) {
  if (is_scaled(x)) x %*% unscaling(x) else x
}

# Returns the fixed effects of the user's own columns, which fixef() does not give after every kind of scaling.
own_fixed_effects <- function(fit) {
  x <- lme4::getME(fit, "X")
  if (!is_scaled(x)) {
    return(lme4::fixef(fit))
  }
  # Without tol = 0, solve() would take very different scales for a singular matrix.
  solve(unscaling(x), fit@beta, tol = 0)
}

# Returns one of lme4's functions for formulas, such as findbars(), by its name. Newer releases of lme4 take those from
# the package reformulas, and warn if they are asked for them.
formula_function <- function(name) {
  uses_reformulas <- "reformulas" %in% names(getNamespaceImports("lme4"))
  package <- if (uses_reformulas) "reformulas" else "lme4"
  getExportedValue(package, name)
}
