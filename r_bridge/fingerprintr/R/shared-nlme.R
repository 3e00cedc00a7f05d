# Fits by nlme: lme and gls, and their nonlinear kin.

# A function that gives the fixed effects, covariances, sigma, and the parameters of the residuals' structure.
nlme_coefficients <- function(original) {
  force(original)
  function(fit) {
    parts <- fit$modelStruct
    covariances <- lapply(parts$reStruct, function(pd) structure(fit$sigma^2 * as.matrix(pd), free = correlated(pd)))
    variances <- variance_parameters(parts$varStruct, original$modelStruct$varStruct)
    correlations <- if (!is.null(parts$corStruct)) stats::coef(parts$corStruct, unconstrained = FALSE)
    # A single lag's parameter changes its name where a resample happens to have no gaps.
    if (length(correlations) == 1) names(correlations) <- NULL
    c(
      if (inherits(fit, "lme")) nlme::fixef(fit) else stats::coef(fit), named_covariances(covariances),
      sigma = fit$sigma * variances$unit, correlation = correlations, variance = variances$values
    )
  }
}

# varIdent measures each stratum against the first that it meets. Here that is always the original's, and `unit` is
# what that does to sigma.
variance_parameters <- function(part, original) {
  if (inherits(part, "varComb")) {
    found <- Map(variance_parameters, part, original)
    return(list(values = unlist(lapply(found, `[[`, "values")), unit = prod(vapply(found, `[[`, 0, "unit"))))
  }
  if (!inherits(part, "varIdent") || !length(part)) {
    return(list(values = if (length(part)) stats::coef(part, unconstrained = FALSE), unit = 1))
  }
  ratios <- stats::coef(part, unconstrained = FALSE, allCoef = TRUE)
  strata <- names(stats::coef(original, unconstrained = FALSE, allCoef = TRUE))
  list(values = stats::setNames(ratios[strata[-1]] / ratios[strata[1]], strata[-1]), unit = unname(ratios[strata[1]]))
}

correlated <- function(pd) outer(effect_blocks(pd), effect_blocks(pd), "==")

# A label for each effect. Those that share one may be correlated.
effect_blocks <- function(pd) {
  if (inherits(pd, "pdBlocked")) {
    return(unlist(lapply(seq_along(pd), function(i) paste(i, effect_blocks(pd[[i]])))))
  }
  q <- length(nlme::Names(pd))
  if (inherits(pd, c("pdDiag", "pdIdent"))) seq_len(q) else rep(1, q)
}

without_variances <- function(fit) {
  list(control = bquote(utils::modifyList(as.list(.(fit$call$control)), list(apVar = FALSE))))
}

gls_adapter <- function(fit) {
  found <- list(
    coefficients = nlme_coefficients(fit), parameters = names(fit$plist), late = TRUE, spare = without_variances(fit)
  )
  correlation <- fit$modelStruct$corStruct
  if (is.null(correlation)) {
    return(c(found, list(noise = function(fit) list(mean = stats::fitted(fit), spread = attr(fit$residuals, "std")))))
  }
  groups <- all.vars(nlme::getGroupsFormula(correlation))
  c(found, if (length(groups)) list(groups = groups) else series_adapter(correlation))
}

# All the rows are correlated with one another. If that is through their order or one time, blocks of them can be drawn.
series_adapter <- function(correlation) {
  covariate <- nlme::getCovariateFormula(correlation)[[2]]
  if (is.call(covariate) || inherits(correlation, c("corCompSymm", "corSymm"))) {
    refuse_fit(
      "The rows of this fit are all correlated with one another, so there are no independent units to draw. Give the ",
      "correlation a grouping factor, as in form = ~ 1 | subject; or for a series, one column of times."
    )
  }
  rewrite <- function(call, holder, rows) with_blocks(call, holder, rows, covariate)
  list(is_series = TRUE, as_written = "correlation", rewrite = rewrite)
}

# The call, with a correlation that holds within each block. Across their joins it would be biased towards 0.
with_blocks <- function(call, holder, rows, time) {
  if (is.name(time)) {
    holder$data[[as.character(time)]] <- times <- value_of(holder, time)
    if (is.unsorted(times[rows])) {
      refuse_fit("Only blocks of this series can be drawn, so sort its data by ", deparse1(time), " and fit it again.")
    }
  }
  holder$data$.block <- rep(1L, holder$n)
  grouped <- stats::as.formula(bquote(~ .(time) | .block), baseenv())
  call$correlation <- structure(eval(call$correlation, holder$others), formula = grouped)
  call
}

compiled_lme <- function(fit) {
  random <- fit$modelStruct$reStruct
  tied <- function(pd) length(stats::coef(pd)) != sum(correlated(pd) & lower.tri(correlated(pd), diag = TRUE))
  if (length(fit$modelStruct) > 1 || isTRUE(attr(fit$modelStruct, "fixedSigma")) || any(vapply(random, tied, NA))) {
    stop("its residuals or its covariances have a structure")
  }
  data <- droplevels(as.data.frame(nlme::getData(fit)))
  for (name in intersect(names(fit$contrasts), names(data))) {
    data[[name]] <- stats::`contrasts<-`(as.factor(data[[name]]), ncol(fit$contrasts[[name]]), fit$contrasts[[name]])
  }
  frame <- stats::model.frame(fit$terms, data)
  response <- list(y = stats::model.response(frame), weights = rep(1, nrow(frame)))
  parts <- describe_parts(stats::formula(fit), frame, stats::model.matrix(fit$terms, frame), list(), response, NULL)
  z <- stats::model.matrix(random, data)
  owners <- rep(names(attr(z, "ncols")), attr(z, "ncols"))
  parts$terms <- do.call(c, lapply(names(random), function(name) {
    group <- fit$groups[[name]]
    unname(lapply(split(seq_len(sum(owners == name)), effect_blocks(random[[name]])), function(own) {
      list(
        group = name, codes = as.integer(group), levels = levels(group), z = z[, which(owners == name)[own]],
        names = nlme::Names(random[[name]])[own]
      )
    }))
  }))
  c(parts, reml = fit$method == "REML")
}
