# What Python needs to prove that a fit is its model: the fit's own criterion, at its estimate and at perturbed points.

describe_proof <- function(fit, parts, x) {
  theta <- unname(parts$theta)
  beta <- unname(parts$beta)
  with_beta <- lme4::isGLMM(fit) && fit@devcomp$dims[["nAGQ"]] > 0
  estimate <- c(theta, if (with_beta) beta)
  steps <- c(theta_steps(fit, parts), if (with_beta) 0.5 / sqrt(colSums(lme4::getME(fit, "RX")^2)))
  points <- cbind(estimate, estimate + diag(steps, length(steps)))
  # The classes of other packages inherit lme4's deviance, whatever they optimised. Only their own call gives that.
  foreign <- !class(fit)[1] %in% c("lmerMod", "glmerMod", "lmerModLmerTest")
  deviances <- if (foreign) by_its_call(fit, points) else by_its_parts(fit, points)
  fixed <- if (with_beta) points[-seq_along(theta), , drop = FALSE] else matrix(beta, length(beta), ncol(points))
  if (any(x != parts$X)) fixed <- qr.coef(qr(x), parts$X %*% fixed)
  points <- rbind(points[seq_along(theta), , drop = FALSE], fixed)
  if (estimates_size(fit) && with_beta) { # Its logarithm follows beta, and has a point of its own.
    size <- size_of(stats::family(fit))
    other <- MASS::negative.binomial(0.9 * size, stats::family(fit)$link)
    deviances <- c(deviances, by_its_parts(fit, matrix(estimate), other))
    points <- cbind(rbind(points, log(size)), c(points[, 1], log(0.9 * size)))
  }
  fitter <- sub(".*::", "", deparse1(stats::getCall(fit)[[1]]))
  list(
    points = points, deviances = deviances,
    plain = fitter != "mkMerMod" && !is.null(fit@optinfo$optimizer) && !identical(fit@optinfo$feval, 0L),
    cause = if (foreign) paste("Its class", class(fit)[1], "may add a prior or a penalty. Use lme4's own fit") else ""
  )
}

# Each moves its effect by a twentieth of the residual spread, or of its own if that is larger.
theta_steps <- function(fit, parts) {
  sizes <- lengths(parts$cnms)
  levels <- vapply(parts$flist[attr(parts$flist, "assign")], nlevels, 0L)
  effect <- rep(cumsum(sizes) - sizes, sizes * levels) + unlist(Map(function(q, n) rep(seq_len(q), n), sizes, levels))
  squares <- rowsum(as.vector(parts$Zt^2 %*% fit@resp$sqrtXwt^2), effect)[, 1] / rep(levels, sizes)
  rows <- unlist(Map(function(q, first) first + row(diag(q))[lower.tri(diag(q), TRUE)], sizes, cumsum(sizes) - sizes))
  0.05 * (abs(unname(parts$theta)) + 1 / sqrt(squares[rows]))
}

evaluated <- function(deviance, points) {
  quietly <- function(point) tryCatch(suppressWarnings(deviance(point)), error = function(e) NaN)
  vapply(seq_len(ncol(points)), function(i) quietly(points[, i]), 0)
}

by_its_call <- function(fit, points) {
  call <- stats::getCall(fit)
  call$devFunOnly <- TRUE
  found <- tryCatch(
    suppressMessages(suppressWarnings(eval(call, environment(stats::formula(fit))))),
    error = function(e) NULL
  )
  if (!is.function(found)) {
    return(rep(NaN, ncol(points)))
  }
  state <- environment(found) # Its offset may be the user's own column.
  on.exit(if (!is.null(state$baseOffset)) state$resp$setOffset(state$baseOffset))
  evaluated(found, points)
}

# lme4's deviance functions write into the vectors that they were made from, such as an offset.
unshared <- function(x) unserialize(serialize(x, NULL))

by_its_parts <- function(fit, points, family = stats::family(fit)) {
  if (!lme4::isGLMM(fit)) {
    deviance <- lme4::getME(fit, "devfun")
    # It works on the fit's own memory, so the estimate must be the last point that it sees.
    seen <- NULL
    on.exit(if (!identical(seen, points[, 1])) deviance(points[, 1]))
    # lme4::refit() may count one degree of freedom for all the fixed effects of a REML fit.
    uncounted <- if (lme4::isREML(fit)) length(fit@beta) - fit@resp$REML else 0
    restricted <- function(theta) {
      value <- deviance(theta)
      seen <<- theta
      state <- environment(deviance)
      value - uncounted * log(state$resp$wrss() + state$pp$sqrL(1))
    }
    return(rev(evaluated(restricted, points[, rev(seq_len(ncol(points))), drop = FALSE])))
  }
  # A generalised fit's is made anew, from copies. At lme4's own tolerance for the modes it is too rough to compare.
  random <- lme4::getME(fit, c("Zt", "theta", "Lambdat", "Lind", "flist", "cnms", "lower"))
  random <- unshared(random)
  if (exists("getReCovs", asNamespace("lme4"), inherits = FALSE)) {
    random$reCovs <- get("getReCovs", asNamespace("lme4"))(fit)
  }
  frame <- unshared(fit@frame)
  frame[["(mustart)"]] <- fit@resp$mu + 0
  arguments <- list(
    frame, lme4::getME(fit, "X"), random, family, control = lme4::glmerControl(tolPwrss = 1e-12)
  )
  n_agq <- fit@devcomp$dims[["nAGQ"]]
  deviance <- tryCatch(suppressWarnings({
    first <- do.call(lme4::mkGlmerDevfun, arguments, envir = asNamespace("lme4"))
    if (n_agq > 0) lme4::updateGlmerDevfun(first, random, n_agq) else first
  }), error = function(e) function(point) NaN)
  evaluated(deviance, points)
}
