# The replicates of what emmeans estimates, which need not be linear in a fit's coefficients.

basis_of <- function(fit, asked) do.call(emmeans::emm_basis, c(list(fit), asked), quote = TRUE)

# The replicates of a basis's estimable `bhat`, which may be the fit's coefficients or functions of them.
basis_replicates <- function(basis, asked, fit, result) {
  own <- as_estimates(adapter_of(fit)$coefficients(fit))
  estimable <- !is.na(basis$bhat)
  used <- coefficient_names(basis$bhat[estimable], own)
  replicates_of <- function(names) {
    allowed <- result$table[names, "std_error"] + 1e-6 * abs(own[names])
    if (anyNA(match(names, names(result$t0))) || any(abs(result$t0[names] - own[names]) > allowed, na.rm = TRUE)) {
      stop("The fit's coefficients are not those that were bootstrapped.", call. = FALSE)
    }
    draws <- exact_replicates(result)[, names, drop = FALSE]
    if (any(is.infinite(draws))) {
      stop(
        "Some replicates are infinite, and emmeans can combine those only for a compiled model that the result still ",
        "has. Bootstrap again, with the contrast as derived.", call. = FALSE
      )
    }
    draws
  }
  if (!anyNA(used)) {
    return(replicates_of(used))
  }
  bhat_at <- attempt(bhat_function(fit, asked, own))
  if (!isTRUE(attempt(all.equal(bhat_at(own)[estimable], c(basis$bhat)[estimable], check.attributes = FALSE)))) {
    stop(
      "In this mode emmeans does not work from the fit's coefficients, so it cannot use their replicates. Choose a ",
      "mode that is linear in them and rescales nothing.", call. = FALSE
    )
  }
  draws <- replicates_of(names(own)[!is.na(own)])
  one <- function(i) bhat_at(replace(own, colnames(draws), draws[i, ]))[estimable]
  matrix(vapply(seq_len(nrow(draws)), one, numeric(sum(estimable))), nrow(draws), byrow = TRUE)
}

# emmeans has its own order for a fit's coefficients, and often no names, so they are known by their values. Any that
# is not one of them is NA.
coefficient_names <- function(values, own) {
  found <- character()
  for (i in seq_along(values)) {
    same <- setdiff(names(own)[which(abs(own - values[[i]]) <= 1e-12 * abs(own))], found)
    found[i] <- c(intersect(names(values)[i], same), same, NA)[1]
  }
  found
}

# A function from values of the fit's coefficients, `own`, to the `bhat` that emmeans would make of them.
bhat_function <- function(fit, asked, own) {
  if (inherits(fit, "glmmTMB")) {
    return(glmmtmb_means(fit, asked, own))
  }
  fields <- intersect(c("coefficients", "alpha", "beta", "zeta", "theta"), names(fit))
  places <- lapply(fit[fields], coefficient_places, own)
  function(values) {
    fit[names(places)] <- Map(with_values, fit[names(places)], places, list(values))
    as.vector(basis_of(fit, asked)$bhat)
  }
}

# Where among `own` each number of a fit's field is. The field may be a list of vectors.
coefficient_places <- function(field, own) {
  if (is.list(field)) lapply(field, coefficient_places, own) else match(coefficient_names(field, own), names(own))
}

with_values <- function(field, places, values) {
  if (is.list(field)) {
    return(Map(with_values, field, places, list(values)))
  }
  replace(field, !is.na(places), values[places[!is.na(places)]])
}

# glmmTMB predicts the means of its "response" and "cmean" components, which is too slow for each replicate.
glmmtmb_means <- function(fit, asked, own) {
  predictor <- function(component) {
    beta <- stats::na.omit(glmmTMB::fixef(fit)[[component]])
    terms <- stats::delete.response(stats::terms(fit, component = component))
    frame <- suppressWarnings(stats::model.frame(terms, asked$grid, xlev = asked$xlev))
    x <- suppressWarnings(stats::model.matrix(terms, frame, fit_contrasts(fit)))
    offset <- offset_of(frame)
    used <- coefficient_names(beta, own)
    function(values) c(x[, names(beta), drop = FALSE] %*% values[used]) + offset
  }
  conditional <- predictor("cond")
  inflated <- length(glmmTMB::fixef(fit)$zi) && startsWith("response", asked$component)
  extra_zeros <- if (inflated) predictor("zi") else function(values) -Inf
  function(values) stats::family(fit)$linkinv(conditional(values)) * stats::plogis(-extra_zeros(values))
}

# Some classes finish emmeans' grid by hooks, which may know only the estimate. This one, which takes the place of
# `finish`, carries the replicates through them as well.
hook_for_replicates <- function(finish) {
  force(finish)
  function(grid, ...) {
    if (!is.null(grid@misc$estHook)) grid <- with_estimates(grid)
    if (is.null(finish)) {
      return(grid)
    }
    finished <- emmeans_hook(finish)(grid, ...)
    at <- function(i) emmeans_hook(finish)(at_replicate(grid, i), ...)@bhat
    carried <- isTRUE(all.equal(finished@post.beta[1, ], at(1), check.attributes = FALSE))
    if (!carried) finished@post.beta <- by_replicate(grid, at, length(finished@bhat))
    finished
  }
}

emmeans_hook <- function(hook) if (is.character(hook)) get(hook, asNamespace("emmeans")) else hook

at_replicate <- function(grid, i) {
  grid@bhat[!is.na(grid@bhat)] <- grid@post.beta[i, ]
  grid@post.beta <- matrix(NA)
  grid
}

by_replicate <- function(grid, values_at, size) {
  n <- nrow(grid@post.beta)
  matrix(vapply(seq_len(n), values_at, numeric(size)), n, byrow = TRUE)
}

# The same grid, with its nonlinear estimates as its coefficients.
with_estimates <- function(grid) {
  estimates <- function(each) emmeans_hook(grid@misc$estHook)(each, do.se = FALSE)[, 1]
  bhat <- estimates(grid)
  estimable <- !is.na(bhat)
  draws <- by_replicate(grid, function(i) estimates(at_replicate(grid, i))[estimable], sum(estimable))
  grid@bhat <- bhat
  grid@linfct <- diag(length(bhat))
  grid@nbasis <- if (all(estimable)) matrix(NA) else grid@linfct[, !estimable, drop = FALSE]
  grid@post.beta <- draws
  grid@V <- stats::cov(draws)
  grid@grid$.offset. <- NULL
  grid@misc[c("estHook", "vcovHook", "offset.mult")] <- NULL
  grid
}
