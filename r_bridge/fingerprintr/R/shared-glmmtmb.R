# Reading glmmTMB's fits: their matrices for a compiled model in Python, and their estimates.
#
# Such a model has up to three linear predictors, which glmmTMB calls "cond" for the mean, "disp" for the dispersion and
# "zi" for the zero-inflation. Its parameters are of four *kinds*: "beta", "betad" and "betazi" for the fixed effects of
# those three, and "theta" for the covariances. `designs` is a list of the three predictors' matrices, named by kind.
#
# `blocks` is glmmTMB's list of the mean's random terms. Each has its number of effects, `blockSize`; its number of
# thetas, `blockNumTheta`; and a `blockCode`, whose name is that of its covariance structure: "us" if it has none.
# The data that the fit was made from is in fit$obj$env$data.

# The names of the covariance structures that repeat one variance, and have one parameter for all their correlations.
one_correlation_structures <- c("ar1", "ou", "exp", "gau", "mat")

# Returns describe_parts() of a glmmTMB fit, or refuses one that no compiled model could match. The further fields are:
#   package      the text "glmmTMB"
#   others       the predictors `log_dispersion` and `zi` where it has them (described_predictor), or NULL for neither
#   reml         whether it is by REML, which is FALSE for any fit that is not refused
#   n_agq        the number of quadrature points, which is 1 since it maximises Laplace's approximation
#   proof        what Python needs to prove that it has the same model (glmmtmb_proof)
describe_glmmtmb <- function(fit) {
  require_package("glmmTMB")
  data <- fit$obj$env$data
  designs <- glmmtmb_designs(fit)
  blocks <- fit$modelInfo$reStruc$condReStruc
  require_compilable_glmmtmb(fit, designs, blocks)

  random <- list(
    cnms = fit$modelInfo$reTrms$cond$cnms,
    flist = fit$modelInfo$reTrms$cond$flist,
    Zt = methods::as(Matrix::t(data$Z), "CsparseMatrix")
  )
  trials <- NULL
  response <- list(y = data$yobs, weights = data$weights)
  has_trials <- length(data$size) > 0
  if (has_trials) {
    # glmmTMB has the numbers of successes. Python, like lme4, takes their shares, weighted by the trials.
    trials <- data$size
    shares <- data$yobs / pmax(trials, 1) # A row with no trials has a share of 0, and not 0 / 0.
    response <- list(y = shares, weights = data$weights * trials)
  }
  parts <- describe_parts(stats::formula(fit), fit$frame, designs$beta, response, fit$modelInfo$family, random)
  parts$label <- model_label(fit)
  # Assigning a list keeps a field that is NULL, which Python expects to find.
  parts["trials"] <- list(trials)
  parts["offset"] <- list(data$offset)
  proof <- glmmtmb_proof(fit, designs, blocks, parts$terms)
  parts$terms <- with_diagonal_terms_split(parts$terms, blocks)
  c(parts, list(
    package = "glmmTMB",
    others = glmmtmb_further_predictors(designs),
    reml = FALSE,
    n_agq = 1,
    proof = proof
  ))
}

# Returns a fit's `designs`. A predictor that the model lacks has a matrix with no columns.
glmmtmb_designs <- function(fit) {
  data <- fit$obj$env$data
  # A matrix that is sparse is kept under its name with an S added.
  design_named <- function(name) {
    sparse <- data[[paste0(name, "S")]]
    if (length(sparse) > 0) as.matrix(sparse) else as.matrix(data[[name]])
  }
  dispersion_name <- if ("Xdisp" %in% names(data)) "Xdisp" else "Xd" # Later releases say "disp" for "d".
  designs <- list(beta = design_named("X"), betad = design_named(dispersion_name), betazi = design_named("Xzi"))
  # A family that has no dispersion may have a matrix for it all the same.
  if (!"betad" %in% parameter_kinds(fit) && fit$modelInfo$family$family %in% c("binomial", "poisson")) {
    no_columns <- integer()
    designs$betad <- designs$betad[, no_columns, drop = FALSE]
  }
  designs
}

# Returns the kind of each parameter that a fit has estimated.
parameter_kinds <- function(fit) {
  sub("betadisp", "betad", names(fit$fit$par), fixed = TRUE)
}

# Returns the name of a block's covariance structure.
block_structure <- function(block) {
  names(block$blockCode)
}

# Returns the number of thetas of each block.
theta_counts <- function(blocks) {
  vapply(blocks, function(block) block$blockNumTheta, numeric(1))
}

# Refuses a fit that has anything which Python's models lack.
require_compilable_glmmtmb <- function(fit, designs, blocks) {
  refuse <- function(...) refuse_fit("This fit from glmmTMB is not compiled, since ", ..., ".")
  data <- fit$obj$env$data
  other_structures <- setdiff(vapply(blocks, block_structure, character(1)), c("us", "diag"))
  if (length(other_structures) > 0) {
    refuse("its covariance has the structure ", other_structures[1])
  }
  if (isTRUE(fit$modelInfo$REML)) {
    refuse("it is by REML")
  }
  if (length(fit$modelInfo$reStruc$ziReStruc) > 0 || length(fit$modelInfo$reStruc$dispReStruc) > 0) {
    refuse("its zero-inflation or dispersion has random effects")
  }
  further_offsets <- unlist(data[c("zioffset", "doffset", "dispoffset")])
  if (any(further_offsets != 0)) {
    refuse("its zero-inflation or dispersion has an offset")
  }
  if (fit$modelInfo$family$family == "gaussian" && (length(blocks) == 0 || any(data$weights != 1))) {
    refuse("it is Gaussian, and has weights or no random effect")
  }
  n_in_model <- c(vapply(designs, ncol, integer(1)), theta = sum(theta_counts(blocks)))
  n_estimated <- table(factor(parameter_kinds(fit), levels = names(n_in_model)))
  if (any(n_estimated != n_in_model)) {
    refuse("it holds some parameters fixed")
  }
}

# Returns the random `terms` (described_terms), with each whose covariance is diagonal split into a term for each of its
# effects.
with_diagonal_terms_split <- function(terms, blocks) {
  split_terms <- list()
  for (i in seq_along(terms)) {
    term <- terms[[i]]
    if (block_structure(blocks[[i]]) != "diag") {
      split_terms <- c(split_terms, list(term))
      next
    }
    for (effect in seq_along(term$names)) {
      single_term <- term
      single_term$z <- term$z[, effect]
      single_term$names <- term$names[effect]
      split_terms <- c(split_terms, list(single_term))
    }
  }
  split_terms
}

# Returns a list with described_predictor() of `log_dispersion` and of `zi`, where the model has them. It is NULL if the
# model has neither.
glmmtmb_further_predictors <- function(designs) {
  matrices <- list(log_dispersion = designs$betad, zi = designs$betazi)
  matrices <- Filter(function(x) ncol(x) > 0, matrices)
  if (length(matrices) == 0) {
    return(NULL)
  }
  lapply(matrices, described_predictor)
}

# Returns all of a fit's estimates, under the names that compiled models give them.
glmmtmb_coefficients <- function(fit) {
  fixed <- glmmTMB::fixef(fit)
  covariances <- glmmTMB::VarCorr(fit)
  c(
    fixed$cond,
    glmmtmb_random_estimates(fit, covariances, "cond", suffix = ""),
    glmmtmb_dispersion(fit, fixed$disp),
    glmmtmb_random_estimates(fit, covariances, "disp", suffix = " (disp)"),
    attempt(glmmTMB::family_params(fit)),
    with_name_prefix(fixed$zi, "zi_"),
    glmmtmb_random_estimates(fit, covariances, "zi", suffix = " (zi)")
  )
}

# Returns the variances and covariances of the random terms of one `predictor`: "cond", "disp" or "zi". `covariances` is
# VarCorr() of the fit, and `suffix` follows the grouping factor in each name.
glmmtmb_random_estimates <- function(fit, covariances, predictor, suffix) {
  blocks <- fit$modelInfo$reStruc[[paste0(predictor, "ReStruc")]]
  group_names <- names(fit$modelInfo$reTrms[[predictor]]$cnms)
  estimates <- NULL
  for (i in seq_along(covariances[[predictor]])) {
    psi <- covariances[[predictor]][[i]]
    structure <- block_structure(blocks[[i]])
    if (structure %in% one_correlation_structures) {
      first_two_effects <- 1:2 # They show the one variance and the one correlation.
      psi <- psi[first_two_effects, first_two_effects]
    }
    is_diagonal <- structure %in% c("diag", "homdiag")
    correlated <- matrix(!is_diagonal, nrow(psi), ncol(psi))
    group <- paste0(group_names[i], suffix)
    estimates <- c(estimates, covariance_estimates(psi, group, correlated))
  }
  estimates
}

# Returns the estimates of a fit's dispersion, whose predictor has these fixed `coefficients`. One that is the same for
# all rows is given on its own scale, as "sigma" or "dispersion".
glmmtmb_dispersion <- function(fit, coefficients) {
  is_constant <- identical(names(coefficients), "(Intercept)") && length(fit$modelInfo$reStruc$dispReStruc) == 0
  if (!is_constant) {
    return(with_name_prefix(coefficients, "disp_"))
  }
  name <- if (fit$modelInfo$family$family == "gaussian") "sigma" else "dispersion"
  stats::setNames(stats::sigma(fit), name)
}

# Returns `values` with `prefix` before each name, or NULL if there are none.
with_name_prefix <- function(values, prefix) {
  if (length(values) == 0) {
    return(NULL)
  }
  stats::setNames(values, paste0(prefix, names(values)))
}

# Returns the covariance of the fixed effects of a fit's mean and zero-inflation, named as glmmtmb_coefficients() names
# them. Its other parameters are on other scales than the estimates that are reported.
glmmtmb_covariance <- function(fit) {
  covariance <- stats::vcov(fit, full = TRUE)
  their_names <- unname(rownames(covariance))
  is_kept <- their_names %in% names(glmmTMB::fixef(fit)$cond) | startsWith(their_names, "zi~")
  our_names <- sub("^zi~", "zi_", their_names[is_kept])
  matrix(covariance[is_kept, is_kept], nrow = length(our_names), dimnames = list(our_names, our_names))
}
