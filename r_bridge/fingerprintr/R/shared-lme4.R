# A mixed model's matrices for Python, and lme4's deviance function for matrices that come back.
# Matrices cross as vectors, column by column.

describe_fit <- function(fit) {
  if (inherits(fit, "glmmTMB")) {
    return(describe_glmmtmb(fit))
  }
  if (inherits(fit, "clmm")) describe_clmm(fit) else describe_mermod(fit)
}

describe_mermod <- function(fit) {
  if (!inherits(fit, "merMod") || lme4::isNLMM(fit)) {
    refuse_fit(
      "Only fits by lmer(), glmer(), glmer.nb(), glmmTMB() or clmm() are compiled as mixed models, and the class is ",
      class(fit)[1], "."
    )
  }
  family <- if (lme4::isGLMM(fit)) stats::family(fit)
  parts <- lme4::getME(fit, c("X", "Zt", "cnms", "flist", "theta", "beta"))
  refuse_structures(stats::formula(fit), lengths(parts$cnms), length(parts$theta))
  x <- unscaled(parts$X)
  proof <- describe_proof(fit, parts, x)
  if (estimates_size(fit) && fit@devcomp$dims[["nAGQ"]] > 1) proof$deviances <- with_saturated(proof$deviances, fit)
  if (nzchar(proof$cause)) proof$is_peaked <- function() TRUE # Whatever its class adds, its own call has.
  c(
    describe_parts(stats::formula(fit), stats::model.frame(fit), x, parts, fit@resp, family),
    list(
      reml = lme4::isREML(fit), n_agq = if (is.null(family)) 1 else fit@devcomp$dims[["nAGQ"]],
      package = "lme4", proof = proof, estimated_size = estimates_size(fit)
    )
  )
}

# With quadrature, lme4's deviance leaves out the saturated model's, and that depends on a negative binomial's size.
# The proof's last point has nine tenths of the size.
with_saturated <- function(deviances, fit) {
  saturated <- function(size) -2 * sum(fit@resp$weights * stats::dnbinom(fit@resp$y, size, mu = fit@resp$y, log = TRUE))
  sizes <- size_of(stats::family(fit)) * c(rep(1, length(deviances) - 1), 0.9)
  deviances + vapply(sizes, saturated, 0)
}

# What lme4's fits tell of themselves. glmer.nb records a call of glmer that holds theta, and so is given its own.
mermod_adapter <- function(fit) {
  found <- list(coefficients = mermod_coefficients, bars = TRUE)
  if (estimates_size(fit)) {
    found$call <- stats::getCall(fit)
    found$call[[1]] <- quote(lme4::glmer.nb)
    found$call$family <- NULL
  }
  found
}

mermod_coefficients <- function(fit) {
  if (anyNA(fit@beta)) fit <- within_limits(fit)
  covariances <- lapply(lme4::VarCorr(fit), function(psi) structure(psi, free = !inherits(psi, "vcmat_diag")))
  names(covariances) <- names(fit@cnms)
  c(
    own_fixed_effects(fit), named_covariances(covariances),
    if (fit@devcomp$dims[["useSc"]]) c(sigma = stats::sigma(fit)),
    if (estimates_size(fit)) c(dispersion = size_of(stats::family(fit)))
  )
}

# Where a structure's correlation reaches its limit, lmer gives NaN throughout. This is the optimum just inside.
within_limits <- function(fit, margin = 1e-8) {
  if (!lme4::isLMM(fit) || is.null(attr(fit, "upper"))) stop("lme4 gave NaN for them")
  terms <- lme4::getME(unshared(fit), c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "Gp"))
  terms <- c(terms, list(lower = fit@lower), attributes(fit)[c("upper", "reCovs")])
  is_correlation <- is.finite(terms$upper)
  start <- as.double(terms$lower == 0 & !is_correlation)
  terms$theta[] <- 1
  terms$Lambdat@x[] <- 1
  deviance <- lme4::mkLmerDevfun(unshared(fit@frame), fit@pp$X, terms, lme4::isREML(fit), start)
  optimum <- stats::nlminb(start, deviance, lower = terms$lower + margin * is_correlation, upper = terms$upper - margin)
  optimum <- list(par = optimum$par, fval = deviance(optimum$par), conv = optimum$convergence)
  lme4::mkMerMod(environment(deviance), optimum, terms, fit@frame, fit@call)
}

# Whether it is a glmer whose family has a dispersion, such as the Gamma.
is_dispersed <- function(fit) inherits(fit, "glmerMod") && describe_family(stats::family(fit))$has_sigma

# Whether this release of lme4 reports such a model's covariances times sigma^2, as it does a linear model's.
scales_covariances <- function() {
  fit <- suppressMessages(lme4::glmer(size ~ (1 | herd), lme4::cbpp, stats::Gamma("log"), nAGQ = 0))
  attr(lme4::VarCorr(fit), "useSc")
}

refuse_simulation <- function(fit) {
  if (is_dispersed(fit)) {
    stop(
      "New clusters cannot be simulated from a glmer with the ", stats::family(fit)$family, " family, since lme4's ",
      "variances are not estimates of what it simulates from. Draw clusters by fp_boot(), or fit it by glmmTMB().",
      call. = FALSE
    )
  }
}

# Only glmer.nb leaves this mark. Any other negative binomial was given its size.
estimates_size <- function(fit) !is.null(attr(fit, "nevals")) && !is.null(size_of(stats::family(fit)))

size_of <- function(family) {
  if (startsWith(family$family, "Negative Binomial")) get0(".Theta", environment(family$variance))
}

# lme4 may centre and scale the columns of `x`. The user's columns are `x` times this matrix. With no intercept to take
# up the centres, they stay centred.
unscaling <- function(x) {
  scale <- attr(x, "scaled:scale")
  centre <- attr(x, "scaled:center")
  intercept <- colnames(x) == "(Intercept)"
  columns <- if (is.null(names(scale))) which(!intercept)[seq_along(scale)] else match(names(scale), colnames(x))
  change <- diag(ncol(x))
  dimnames(change) <- list(colnames(x), colnames(x))
  change[cbind(columns, columns)] <- as.double(scale)
  if (!is.null(centre)) change[intercept, columns] <- centre
  change
}

is_scaled <- function(x) !is.null(attr(x, "scaled:scale"))

unscaled <- function(x) if (is_scaled(x)) x %*% unscaling(x) else x

# Those of the user's own columns, which fixef() does not give after every kind of scaling.
own_fixed_effects <- function(fit) {
  x <- lme4::getME(fit, "X")
  if (is_scaled(x)) solve(unscaling(x), fit@beta, tol = 0) else lme4::fixef(fit)
}

# Newer releases of lme4 take their formula functions from reformulas, and warn if they are asked for them.
formula_function <- function(name) {
  getExportedValue(if ("reformulas" %in% names(getNamespaceImports("lme4"))) "reformulas" else "lme4", name)
}

# The calls such as diag(x | g) in a formula, by which lme4 2 gives a covariance a structure.
structures <- function(node) {
  if (!is.call(node)) {
    return(NULL)
  }
  head <- deparse1(node[[1]])
  if (head %in% c("~", "+", "-", "(")) {
    return(unlist(lapply(as.list(node)[-1], structures)))
  }
  bar <- length(node) > 1 && is.call(node[[2]]) && deparse1(node[[2]][[1]]) %in% c("|", "||")
  if (bar && head %in% c("diag", "cs", "ar1", "homdiag", "homcs", "hetar1", "toep", "rr")) deparse1(node)
}

refuse_structures <- function(formula, sizes = NULL, n_parameters = 0) {
  found <- structures(formula)
  if (length(found) || sum(sizes * (sizes + 1) / 2) != n_parameters) {
    refuse_fit(
      "The covariance of ", c(found, "the random effects")[1], " is structured, and only unstructured ones are ",
      "compiled. For uncorrelated effects, write (1 | g) + (0 + x | g)."
    )
  }
}

describe_formula <- function(text, data, weights, family, link) {
  require_package("lme4")
  call <- list(formula = read_formula(text), data = data, na.action = stats::na.omit)
  refuse_structures(call$formula)
  call$weights <- weights
  checks <- list(check.rankX = "ignore", check.scaleX = "ignore")
  if (is.null(family)) {
    parts <- do.call(lme4::lFormula, c(call, list(control = do.call(lme4::lmerControl, checks))))
    if (!is.numeric(stats::model.response(parts$fr))) stop("The response must be numeric.")
    response <- lme4::mkRespMod(parts$fr, REML = 0L)
  } else {
    if (is.character(family)) family <- get(family, asNamespace("stats"), mode = "function")
    if (is.function(family)) family <- do.call(family, as.list(link))
    parts <- do.call(lme4::glFormula, c(call, list(family = family, control = do.call(lme4::glmerControl, checks))))
    response <- lme4::mkRespMod(parts$fr, family = family)
  }
  refuse_structures(NULL, lengths(parts$reTrms$cnms), length(parts$reTrms$theta))
  describe_parts(call$formula, parts$fr, parts$X, parts$reTrms, response, family)
}

read_formula <- function(text) {
  parsed <- str2lang(text)
  if (!is.call(parsed) || !identical(parsed[[1]], as.name("~"))) stop("A formula must be written as 'y ~ x'.")
  stats::as.formula(parsed, globalenv())
}

# The names in a formula, and those of them that R can supply without the data.
formula_variables <- function(text) {
  names <- all.vars(read_formula(text))
  known <- vapply(names, function(name) exists(name, globalenv()) && !is.function(get(name, globalenv())), NA)
  require_package("lme4")
  groups <- unlist(lapply(formula_function("findbars")(read_formula(text)), function(bar) all.vars(bar[[3]])))
  list(names = as.list(names), known = as.list(names[known]), groups = as.list(groups))
}

describe_parts <- function(formula, frame, x, random, response, family) {
  n <- nrow(x)
  factors <- random$flist[attr(random$flist, "assign")]
  ends <- cumsum(lengths(random$cnms) * vapply(factors, nlevels, 0L))
  zt <- random$Zt # Compressed by columns, with rows counted from 0.
  columns <- if (length(ends)) rep.int(seq_len(n), diff(zt@p))
  terms <- lapply(seq_along(ends), function(term) {
    q <- length(random$cnms[[term]])
    first <- c(0L, ends)[term]
    own <- which(zt@i >= first & zt@i < ends[term])
    z <- matrix(0, n, q)
    z[columns[own] + as.double(n) * ((zt@i[own] - first) %% q)] <- zt@x[own]
    group <- factors[[term]]
    list(group = names(factors)[term], codes = as.integer(group), levels = levels(group), z = z,
         names = random$cnms[[term]])
  })
  list(
    label = deparse1(formula), response_name = deparse1(formula[[2]]), y = response$y, weights = response$weights,
    trials = if (!is.null(family) && is.matrix(stats::model.response(frame))) response$n,
    offset = offset_of(frame),
    x = x, names = as.character(colnames(x)), terms = terms, dropped = as.integer(attr(frame, "na.action")),
    family = if (!is.null(family)) describe_family(family), build = deviance_builder(family)
  )
}

describe_family <- function(family) {
  force(family)
  list(
    name = family$family, link = family$link, mean = family$linkinv, size = size_of(family),
    has_sigma = !grepl("^(binomial|poisson|Negative Binomial)", family$family),
    scales_covariances = scales_covariances,
    saturated = function(y, weights, trials) -family$aic(y, trials, pmax(y, 1e-300), weights, 0) / 2,
    pilot = function(x, y, weights, offset) {
      fit <- suppressWarnings(stats::glm.fit(matrix(x, length(y)), y, weights, offset = offset, family = family))
      reach <- stats::median(abs(fit$fitted.values / family$mu.eta(fit$linear.predictors)))
      list(coefficients = fit$coefficients, information = mean(fit$weights), reach = reach)
    }
  )
}

deviance_builder <- function(family) {
  force(family)
  function(model) {
    require_package("lme4")
    n <- length(model$y)
    frame <- stats::model.frame(y ~ 1, list(y = model$y))
    frame[c("(weights)", "(offset)")] <- model[c("weights", "offset")]
    bars <- list()
    for (term in seq_along(model$terms)) {
      names <- paste0(c("z", "g"), term)
      frame[[names[1]]] <- matrix(model$terms[[term]]$z, n)
      frame[[names[2]]] <- factor(as.integer(model$terms[[term]]$codes))
      bars[[term]] <- call("|", call("+", 0, as.name(names[1])), as.name(names[2]))
    }
    random <- formula_function("mkReTrms")(bars, frame, reorder.terms = FALSE)
    upgrade <- get0("upReTrms", asNamespace("lme4"), inherits = FALSE) # lme4 2 wants each term's structure.
    if (!is.null(upgrade)) random <- upgrade(random, lapply(bars, function(bar) call("us", bar)))
    x <- matrix(model$x, n)
    if (is.null(family)) linear_terms(frame, x, random, model$reml) else general_terms(frame, x, random, family, model)
  }
}

# Each of these returns a function of the parameters and, if it has changed, the response. That calls lme4's deviance
# function, and reads from its environment the terms of each row and each random effect. A generalised model's also
# takes, for one call, other offsets, weights and predictors to start from.
linear_terms <- function(frame, x, random, reml) {
  deviance <- lme4::mkLmerDevfun(frame, x, random, REML = reml, start = random$theta)
  state <- environment(deviance)
  function(theta, y) {
    if (!is.null(y)) state$resp$setResp(y)
    value <- deviance(theta)
    c(factor_terms(state$pp), list(deviance = value, residuals = state$resp$wtres, rzx = state$pp$RZX))
  }
}

general_terms <- function(frame, x, random, family, model) {
  random$theta <- model$theta
  frame[["(etastart)"]] <- 0 # lme4 adds the offset, which holds a fit without random effects.
  # The deviance function looks for lme4's own functions in the frame that made it.
  arguments <- list(frame, x, random, family, maxit = 300L)
  deviance <- suppressWarnings(do.call(lme4::mkGlmerDevfun, arguments, envir = asNamespace("lme4")))
  if (model$n_agq > 0) deviance <- lme4::updateGlmerDevfun(deviance, random, model$n_agq)
  state <- environment(deviance)
  state$maxit <- 300L
  # At lme4's own tolerance for the modes, the deviance is too rough for differences. Building the model keeps that
  # tolerance, since its first fit of a separated response would go on until it failed.
  state$tolPwrss <- 1e-13
  has_sigma <- describe_family(family)$has_sigma
  # lme4 writes into its own vector of weights, so this is a copy.
  own_rows <- list(offset = state$baseOffset, weights = state$resp$weights + 0, start = state$lp0)
  set_rows <- function(given) {
    state$baseOffset <- given$offset
    state$resp$setWeights(given$weights)
    state$lp0 <- given$start
  }
  function(parameters, y, other_rows = NULL) {
    if (!is.null(y)) state$resp$setResp(y)
    if (!is.null(other_rows)) {
      on.exit(set_rows(own_rows))
      set_rows(other_rows)
    }
    value <- deviance(parameters)
    rows <- list(residuals = state$resp$devResid(), squares = if (has_sigma) state$resp$wtres^2)
    c(factor_terms(state$pp), list(deviance = value), rows)
  }
}

factor_terms <- function(predictor) {
  factor <- predictor$L()
  if (inherits(factor, "dCHMsimpl")) {
    pivots <- factor@x[factor@p[-length(factor@p)] + 1]^(1 + (factor@type[2] != 0))
  } else {
    pivots <- Matrix::diag(methods::as(factor, "sparseMatrix"))^2
  }
  list(pivots = pivots, order = factor@perm, u = predictor$u(1), beta = predictor$beta(1))
}
