# The replicates of what the package emmeans estimates from a fit.
#
# emmeans describes a fit by a basis, whose field `bhat` has the estimates that it works from. One that it cannot
# estimate is NA. Mostly `bhat` is the fit's coefficients, but in some of emmeans' modes it is a nonlinear function of
# them, such as probabilities. A replicate is the same quantity from one resample. Throughout, `coefficients` is the
# named vector of the fit's own estimates, `result` is its bootstrap, and `basis_arguments` is the list of the arguments
# with which emmeans asked for the basis.

# Two numbers that differ by no more than this share are taken for the same coefficient. It allows for rounding.
same_coefficient_share <- 1e-12
# A fit's estimate may differ from the result's by this share of itself, even where its standard error is 0.
estimate_rounding_share <- 1e-6

# Returns the named vector of the estimates of `fit`, under the names that a result gives them.
named_coefficients <- function(fit) {
  adapter <- adapter_of(fit)
  as_estimates(adapter$coefficients(fit))
}

# Returns a matrix with a row for each replicate, and a column for each estimable entry of the basis's `bhat`.
bhat_replicates <- function(basis, basis_arguments, fit, result) {
  coefficients <- named_coefficients(fit)
  is_estimable <- !is.na(basis$bhat)
  bhat <- c(basis$bhat)[is_estimable]
  bhat_names <- names_by_value(bhat, coefficients)
  if (!anyNA(bhat_names)) {
    return(coefficient_replicates(result, coefficients[bhat_names]))
  }

  # So `bhat` is some function of the coefficients. Our version of that is trusted only if it gives `bhat` again.
  bhat_at <- attempt(bhat_function(fit, basis_arguments, coefficients))
  gives_bhat_again <- FALSE
  if (!is.null(bhat_at)) {
    our_bhat <- attempt(bhat_at(coefficients)[is_estimable])
    gives_bhat_again <- !is.null(our_bhat) && isTRUE(all.equal(our_bhat, bhat, check.attributes = FALSE))
  }
  if (!gives_bhat_again) {
    stop(
      "In this mode emmeans does not work from the fit's coefficients, so it cannot use their replicates. Choose a ",
      "mode that is linear in them and rescales nothing.", call. = FALSE
    )
  }
  replicates <- coefficient_replicates(result, coefficients[!is.na(coefficients)])
  bhat_of_replicate <- function(i) {
    values <- replace(coefficients, colnames(replicates), replicates[i, ])
    bhat_at(values)[is_estimable]
  }
  stack_replicates(bhat_of_replicate, nrow(replicates), length(bhat))
}

# Returns a matrix of `n_replicates` rows and `n_values` columns, whose i-th row is `values_of(i)`.
stack_replicates <- function(values_of, n_replicates, n_values) {
  values <- vapply(seq_len(n_replicates), values_of, numeric(n_values))
  matrix(values, n_replicates, byrow = TRUE)
}

# Returns the matrix of the replicates of some `coefficients`. The user may give emmeans any fit, so it stops unless the
# result has estimates of these names, each within a standard error of the fit's. It also stops at infinite replicates.
coefficient_replicates <- function(result, coefficients) {
  wanted <- names(coefficients)
  allowed_distance <- result$table[wanted, "std_error"] + estimate_rounding_share * abs(coefficients)
  is_far <- abs(result$t0[wanted] - coefficients) > allowed_distance
  if (!all(wanted %in% names(result$t0)) || any(is_far, na.rm = TRUE)) {
    stop(
      "The fit's coefficients are not those that were bootstrapped. Give emmeans the fit that fp_boot() was given.",
      call. = FALSE
    )
  }
  replicates <- exact_replicates(result)[, wanted, drop = FALSE]
  if (any(is.infinite(replicates))) {
    stop(
      "Some replicates are infinite, and emmeans can combine those only for a compiled model that the result still ",
      "has. Bootstrap again, with the contrast as derived.", call. = FALSE
    )
  }
  replicates
}

# Returns the name of the coefficient that each of the `values` equals, or NA if there is none. emmeans has its own
# order for a fit's coefficients, and often no names, so they are known by their values. No name is used twice. Among
# equal coefficients a value takes the one with its own name, or else the first.
names_by_value <- function(values, coefficients) {
  matched_names <- rep(NA_character_, length(values))
  for (i in seq_along(values)) {
    is_equal <- abs(coefficients - values[[i]]) <= same_coefficient_share * abs(coefficients)
    equal_names <- names(coefficients)[!is.na(is_equal) & is_equal]
    candidates <- setdiff(equal_names, matched_names)
    own_name <- names(values)[i]
    if (!is.null(own_name) && own_name %in% candidates) {
      matched_names[i] <- own_name
    } else if (length(candidates) > 0) {
      matched_names[i] <- candidates[1]
    }
  }
  matched_names
}

# Returns a function from other values of the `coefficients` to the `bhat` that emmeans would make of them. That writes
# the values into a copy of the fit, and asks emmeans for the basis again.
bhat_function <- function(fit, basis_arguments, coefficients) {
  if (inherits(fit, "glmmTMB")) {
    return(glmmtmb_means_function(fit, basis_arguments, coefficients))
  }
  # These are the fields in which a fit may keep its coefficients.
  fields <- intersect(c("coefficients", "alpha", "beta", "zeta", "theta"), names(fit))
  positions <- lapply(fit[fields], coefficient_positions, coefficients)
  function(values) {
    changed_fit <- fit
    changed_fit[fields] <- with_coefficient_values(fit[fields], positions, values)
    as.vector(basis_of_fit(changed_fit, basis_arguments)$bhat)
  }
}

# Returns the position among the `coefficients` of each number in a fit's `field`, or NA for one that is no coefficient.
# If the field is a list of vectors, it returns a list of their positions.
coefficient_positions <- function(field, coefficients) {
  if (is.list(field)) {
    return(lapply(field, coefficient_positions, coefficients))
  }
  match(names_by_value(field, coefficients), names(coefficients))
}

# Returns a fit's `field` with new `values` in place of its coefficients. `positions` is what coefficient_positions()
# gives for that field.
with_coefficient_values <- function(field, positions, values) {
  if (is.list(field)) {
    return(Map(with_coefficient_values, field, positions, MoreArgs = list(values = values)))
  }
  is_coefficient <- !is.na(positions)
  replace(field, is_coefficient, values[positions[is_coefficient]])
}

# Returns a function from other values of the `coefficients` to a glmmTMB fit's means on emmeans' grid. Those are the
# `bhat` of the components "cmean" and "response", of which only the second allows for a zero-inflation. glmmTMB has
# predict() find them, which is too slow for each replicate.
glmmtmb_means_function <- function(fit, basis_arguments, coefficients) {
  inverse_link <- stats::family(fit)$linkinv
  conditional_predictor <- glmmtmb_grid_predictor(fit, "cond", basis_arguments, coefficients)
  conditional_means <- function(values) inverse_link(conditional_predictor(values))
  has_zero_inflation <- length(glmmTMB::fixef(fit)$zi) > 0
  # The user may abbreviate the component's name.
  is_inflated <- has_zero_inflation && startsWith("response", basis_arguments$component)
  if (!is_inflated) {
    return(conditional_means)
  }
  inflation_predictor <- glmmtmb_grid_predictor(fit, "zi", basis_arguments, coefficients)
  function(values) {
    chance_of_no_extra_zero <- stats::plogis(-inflation_predictor(values))
    conditional_means(values) * chance_of_no_extra_zero
  }
}

# Returns a function from other values of the `coefficients` to a linear predictor of a glmmTMB fit, at each row of
# emmeans' grid. `component` is "cond" for that of the conditional mean, or "zi" for that of the zero-inflation.
glmmtmb_grid_predictor <- function(fit, component, basis_arguments, coefficients) {
  beta <- stats::na.omit(glmmTMB::fixef(fit)[[component]])
  terms <- stats::delete.response(stats::terms(fit, component = component))
  # The levels and the contrasts are those of the whole fit, and R warns of any that this component does not use.
  frame <- suppressWarnings(stats::model.frame(terms, basis_arguments$grid, xlev = basis_arguments$xlev))
  x <- suppressWarnings(stats::model.matrix(terms, frame, fit_contrasts(fit)))
  x <- x[, names(beta), drop = FALSE]
  offset <- offset_of(frame)
  beta_names <- names_by_value(beta, coefficients)
  function(values) as.vector(x %*% values[beta_names]) + offset
}
