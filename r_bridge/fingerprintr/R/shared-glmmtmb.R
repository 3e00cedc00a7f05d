# A glmmTMB fit, described as describe_mermod describes lme4's.

describe_glmmtmb <- function(fit) {
  require_package("glmmTMB")
  data <- fit$obj$env$data
  family <- fit$modelInfo$family
  designs <- glmmtmb_designs(fit)
  blocks <- fit$modelInfo$reStruc$condReStruc
  refuse_glmmtmb(fit, designs, blocks)
  random <- c(fit$modelInfo$reTrms$cond[c("cnms", "flist")], list(Zt = methods::as(Matrix::t(data$Z), "CsparseMatrix")))
  trials <- if (length(data$size)) data$size
  response <- list(y = data$yobs, weights = data$weights)
  if (!is.null(trials)) response <- list(y = data$yobs / pmax(trials, 1), weights = data$weights * trials)
  parts <- describe_parts(stats::formula(fit), fit$frame, designs$beta, random, response, family)
  parts$label <- model_label(fit)
  parts[c("trials", "offset")] <- list(trials, data$offset)
  proof <- glmmtmb_proof(fit, designs, blocks, parts$terms)
  parts$terms <- do.call(c, c(list(list()), unname(Map(uncorrelated, parts$terms, blocks))))
  others <- Filter(ncol, list(log_dispersion = designs$betad, zi = designs$betazi))
  others <- lapply(others, function(x) list(x = x, names = colnames(x)))
  c(parts, list(package = "glmmTMB", others = if (length(others)) others, reml = FALSE, n_agq = 1, proof = proof))
}

# Under the names that compiled models give them. A structure that repeats one variance and correlation shows each once.
glmmtmb_coefficients <- function(fit) {
  fixed <- glmmTMB::fixef(fit)
  prefixed <- function(values, prefix) if (length(values)) stats::setNames(values, paste0(prefix, names(values)))
  covariances <- function(part, suffix) {
    matrices <- Map(function(psi, block) {
      code <- names(block$blockCode)
      if (code %in% c("ar1", "ou", "exp", "gau", "mat")) psi <- psi[1:2, 1:2]
      structure(psi, free = !code %in% c("diag", "homdiag"))
    }, glmmTMB::VarCorr(fit)[[part]], fit$modelInfo$reStruc[[paste0(part, "ReStruc")]])
    named_covariances(stats::setNames(matrices, sprintf("%s%s", names(fit$modelInfo$reTrms[[part]]$cnms), suffix)))
  }
  spread <- if (fit$modelInfo$family$family == "gaussian") "sigma" else "dispersion"
  constant <- identical(names(fixed$disp), "(Intercept)") && !length(fit$modelInfo$reStruc$dispReStruc)
  c(
    fixed$cond, covariances("cond", ""),
    if (constant) stats::setNames(stats::sigma(fit), spread) else prefixed(fixed$disp, "disp_"),
    covariances("disp", " (disp)"),
    attempt(glmmTMB::family_params(fit)), prefixed(fixed$zi, "zi_"), covariances("zi", " (zi)")
  )
}

# A fit's formula, with any that glmmTMB has for its zero-inflation and dispersion.
model_label <- function(fit) {
  forms <- if (inherits(fit, "glmmTMB")) fit$modelInfo$allForm
  more <- c(paste("dispersion", deparse1(forms$dispformula)), paste("zi", deparse1(forms$ziformula)))
  more <- if (!is.null(forms)) setdiff(more, c("dispersion ~1", "dispersion ~0", "zi ~0"))
  paste(c(deparse1(stats::formula(fit)), more), collapse = ", ")
}

# By the name of their coefficients. Later releases say "disp" for "d".
glmmtmb_designs <- function(fit) {
  data <- fit$obj$env$data
  design <- function(name) as.matrix(if (length(data[[paste0(name, "S")]])) data[[paste0(name, "S")]] else data[[name]])
  found <- list(beta = design("X"), betad = design(intersect(c("Xd", "Xdisp"), names(data))), betazi = design("Xzi"))
  kinds <- parameter_kinds(fit)
  if (!"betad" %in% kinds && fit$modelInfo$family$family %in% c("binomial", "poisson")) {
    found$betad <- found$betad[, 0, drop = FALSE]
  }
  found
}

parameter_kinds <- function(fit) sub("betadisp", "betad", names(fit$fit$par), fixed = TRUE)

refuse_glmmtmb <- function(fit, designs, blocks) {
  refuse <- function(...) refuse_fit("This fit from glmmTMB is not compiled, since ", ..., ".")
  structure <- setdiff(vapply(blocks, function(block) names(block$blockCode), ""), c("us", "diag"))
  if (length(structure)) refuse("its covariance has the structure ", structure[1])
  if (isTRUE(fit$modelInfo$REML)) refuse("it is by REML")
  if (length(fit$modelInfo$reStruc$ziReStruc) + length(fit$modelInfo$reStruc$dispReStruc)) {
    refuse("its zero-inflation or dispersion has random effects")
  }
  if (any(unlist(fit$obj$env$data[c("zioffset", "doffset", "dispoffset")]) != 0)) {
    refuse("its zero-inflation or dispersion has an offset")
  }
  if (fit$modelInfo$family$family == "gaussian" && (!length(blocks) || any(fit$obj$env$data$weights != 1))) {
    refuse("it is Gaussian, and has weights or no random effect")
  }
  sizes <- c(vapply(designs, ncol, 0L), theta = sum(vapply(blocks, function(block) block$blockNumTheta, 0)))
  if (any(table(factor(parameter_kinds(fit), names(sizes))) != sizes)) refuse("it holds some parameters fixed")
}

# A term with a diagonal covariance is a term for each of its effects.
uncorrelated <- function(term, block) {
  if (names(block$blockCode) != "diag") {
    return(list(term))
  }
  lapply(seq_along(term$names), function(j) utils::modifyList(term, list(z = term$z[, j], names = term$names[j])))
}

# The free entries of a covariance's Cholesky factor, from log standard deviations and then scaled correlations.
glmmtmb_root <- function(theta, block) {
  q <- block$blockSize
  sds <- exp(theta[seq_len(q)])
  if (length(theta) == q) {
    return(sds)
  }
  unit <- t(replace(diag(q), upper.tri(diag(q)), theta[-seq_len(q)]))
  (unit * sds / sqrt(rowSums(unit^2)))[lower.tri(unit, diag = TRUE)]
}

glmmtmb_proof <- function(fit, designs, blocks, terms) {
  estimate <- unname(fit$fit$par)
  kinds <- parameter_kinds(fit)
  owners <- rep(seq_along(blocks), vapply(blocks, function(block) block$blockNumTheta, 0))
  has_units <- fit$modelInfo$family$link %in% c("identity", "inverse")
  gain <- if (has_units) mean(abs(designs$beta %*% estimate[kinds == "beta"])) else 1
  # Each moves a linear predictor by about `size`. A theta is a logarithm, which for a variance near 0 must move far.
  steps_of <- function(size) {
    steps <- numeric(length(estimate))
    for (kind in names(designs)) {
      steps[kinds == kind] <- size * (if (kind == "beta") gain else 1) / apply(abs(designs[[kind]]), 2, max)
    }
    steps[kinds == "theta"] <- unlist(Map(function(theta, term) {
      q <- ncol(term$z)
      growth <- size + size * gain / sqrt(colMeans(term$z^2)) / exp(theta[seq_len(q)])
      c(log1p(growth), rep(5 * size, length(theta) - q))
    }, split(estimate[kinds == "theta"], owners), terms))
    steps
  }
  short <- diag(steps_of(0.02), length(estimate))
  points <- cbind(estimate, estimate + short, estimate + long_steps(fit, steps_of))
  deviances <- glmmtmb_deviances(fit, points)
  ours <- apply(points, 2, function(point) {
    roots <- Map(glmmtmb_root, split(point[kinds == "theta"], owners), blocks)
    c(unlist(roots), unlist(lapply(names(designs), function(kind) point[kinds == kind])))
  })
  list(
    points = ours, deviances = deviances, sigma = stats::sigma(fit), plain = TRUE, cause = "",
    is_peaked = function() is_peaked(fit, designs)
  )
}

glmmtmb_deviances <- function(fit, points) {
  # The objective notes its last and its best point, and the fit's methods read those.
  state <- fit$obj$env
  noted <- mget(c("last.par", "last.par.best", "value.best"), state, ifnotfound = list(NULL))
  on.exit(list2env(noted, state))
  evaluated(function(point) 2 * as.numeric(fit$obj$fn(point)), points)
}

# Each column moves one parameter by its standard error, and the others as they covary with it. Along it, a penalty
# changes by as much as it moves that estimate, in standard errors. NULL if the fit has no standard errors.
standard_steps <- function(covariance) {
  if (is.matrix(covariance) && all(is.finite(covariance)) && all(diag(covariance) > 0)) {
    unname(sweep(covariance, 2, sqrt(diag(covariance)), "/"))
  }
}

# Steps of two standard errors, on which a weak prior shows. An estimate near its limit has a huge standard error, so
# no parameter moves a linear predictor by more than about a half.
long_steps <- function(fit, steps_of) {
  steps <- standard_steps(fit$sdr$cov.fixed)
  if (is.null(steps)) {
    return(diag(steps_of(0.1), length(fit$fit$par)))
  }
  sweep(steps, 2, pmin(2, 1 / apply(abs(steps) / steps_of(0.5), 2, max)), "*")
}

# Whether the criterion has a peak in the fixed effects. Where one stands for infinity, some row's linear predictor has
# a standard error of thousands.
is_peaked <- function(fit, designs, largest_error = 300) {
  covariance <- fit$sdr$cov.fixed
  errors <- function(kind) {
    own <- parameter_kinds(fit) == kind
    sqrt(rowSums(designs[[kind]] %*% covariance[own, own, drop = FALSE] * designs[[kind]]))
  }
  !is.null(standard_steps(covariance)) && isTRUE(all(attempt(unlist(lapply(names(designs), errors))) < largest_error))
}
