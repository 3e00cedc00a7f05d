# A fit by ordinal's clmm, described as describe_mermod describes lme4's.

describe_clmm <- function(fit) {
  require_package("ordinal")
  parts <- describe_ordered(fit)
  bars <- formula_function("findbars")(stats::formula(fit))
  effects <- lapply(bars, function(bar) stats::model.matrix(stats::as.formula(call("~", bar[[2]])), parts$frame))
  groups <- attr(fit$gfList, "assign")
  parts$terms <- lapply(seq_along(fit$ST), function(i) {
    names <- colnames(fit$ST[[i]])
    group <- fit$gfList[[groups[i]]]
    z <- Find(function(z) identical(colnames(z), names), effects)
    list(group = names(fit$gfList)[groups[i]], codes = as.integer(group), levels = levels(group), z = z, names = names)
  })
  parts$frame <- NULL
  c(parts, list(package = "ordinal", reml = FALSE, n_agq = max(fit$nAGQ, 1), proof = clmm_proof(fit, parts)))
}

describe_clm <- function(fit) replace(describe_ordered(fit), "frame", NULL)

# What a clm has too. Both leave out the rows with no weight.
describe_ordered <- function(fit) {
  plain <- fit$threshold == "flexible" && length(fit$alpha) == length(fit$y.levels) - 1 && !length(fit$zeta)
  if (is.null(fit$model) || !plain) {
    refuse_fit(
      "A fit from ordinal is compiled only with flexible thresholds, no nominal or scale effects, and model = TRUE."
    )
  }
  weights <- stats::model.weights(fit$model)
  if (is.null(weights)) weights <- rep(1, nrow(fit$model))
  x <- stats::model.matrix(fit$terms, fit$model, fit$contrasts)
  x <- cbind("(Intercept)" = 1, x[, names(stats::na.omit(fit$beta)), drop = FALSE])[weights > 0, , drop = FALSE]
  frame <- droplevels(fit$model[weights > 0, , drop = FALSE])
  y <- factor(frame[[1]])
  response <- list(y = as.integer(y) - 1, weights = weights[weights > 0])
  parts <- describe_parts(stats::formula(fit), frame, x, list(), response, NULL)
  rows <- seq_len(length(weights) + length(attr(fit$model, "na.action")))
  parts$dropped <- setdiff(rows, setdiff(rows, attr(fit$model, "na.action"))[weights > 0])
  parts$family <- list(name = "cumulative", link = fit$link)
  c(parts, list(levels = levels(y), frame = frame))
}

clmm_coefficients <- function(fit) c(stats::coef(fit), named_covariances(ordinal::VarCorr(fit)))

clmm_proof <- function(fit, parts) {
  n_fixed <- length(fit$coefficients)
  owners <- rep(seq_along(fit$ST), vapply(fit$ST, function(root) sum(lower.tri(root, diag = TRUE)), 0))
  estimate <- unname(c(fit$coefficients, unlist(lapply(fit$ST, function(root) root[lower.tri(root, diag = TRUE)]))))
  sizes <- unlist(lapply(parts$terms, function(term) {
    sqrt(colMeans(term$z^2))[row(diag(ncol(term$z)))[lower.tri(diag(ncol(term$z)), diag = TRUE)]]
  }))
  gap <- min(diff(fit$alpha), 0.1)
  steps <- c(rep(gap / 2, length(fit$alpha)), 0.05 / c(apply(abs(parts$x), 2, max)[-1], sizes))
  points <- cbind(estimate, estimate + diag(steps))
  deviances <- evaluated(clmm_deviance(fit, owners), points)
  # Its call gives its criterion, unless the data has changed or gone.
  if (!isTRUE(abs(deviances[1] + 2 * fit$logLik) < 1e-3)) deviances <- c(-2 * fit$logLik, NaN * steps)
  alpha <- seq_along(fit$alpha)
  order <- c(n_fixed + seq_along(owners), setdiff(seq_len(n_fixed), alpha), alpha)
  swapped <- "With one random intercept, clmm may fit loglog for cloglog. Use control = clmm.control(useMatrix = TRUE)"
  cause <- if (fit$link == "cloglog" && length(owners) == 1 && !isTRUE(fit$control$useMatrix)) swapped else ""
  list(points = points[order, ], deviances = deviances, plain = fit$nAGQ >= 0, cause = cause)
}

clmm_deviance <- function(fit, owners) {
  call <- fit$call
  call[[1]] <- quote(ordinal::clmm)
  call$doFit <- FALSE
  state <- tryCatch(suppressWarnings(eval(call, environment(stats::formula(fit)))), error = function(e) NULL)
  fixed <- seq_along(fit$coefficients)
  function(point) {
    internal <- function(name) get(name, asNamespace("ordinal"))
    if (!is.null(state$grFac)) { # With one random intercept, it has other functions and a logarithm.
      criterion <- internal(if (fit$nAGQ > 1) "getNAGQ.ssr" else if (fit$nAGQ < 0) "getNGHQ.ssr" else "getNLA.ssr")
      return(2 * criterion(state, c(point[fixed], log(point[-fixed]))))
    }
    filled <- function(root, own) replace(root, lower.tri(root, diag = TRUE), own)
    roots <- Map(filled, fit$ST, split(point[-fixed], owners))
    2 * internal("getNLA")(state, c(point[fixed], internal("ST2par")(roots)))
  }
}
