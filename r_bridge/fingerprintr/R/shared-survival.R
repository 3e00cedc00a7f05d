# Fits by the survival package.

# A frailty's effects belong to its clusters, and are no estimates of the model's.
cox_coefficients <- function(fit) {
  found <- stats::coef(fit)
  if (any(grepl("frailty", attr(fit$terms, "term.labels")))) found[!grepl("^(gamma|gauss|t):", names(found))] else found
}

# A partial likelihood is no sum over rows, so each resample goes to the fitter that coxph() itself calls.
cox_fitter <- function(fit) {
  if (!fit$method %in% c("efron", "breslow")) stop("its ties are treated exactly")
  if (inherits(fit, c("coxph.penal", "coxphms"))) stop("it has a penalty or several states")
  if (length(attr(fit$terms, "specials")$tt)) stop("it has a term that changes with time")
  frame <- stats::model.frame(fit)
  x <- unname(used_columns(fit))
  y <- if (is.null(fit$y)) survival::aeqSurv(stats::model.response(frame)) else fit$y
  columns <- frame[attr(fit$terms, "specials")$strata]
  strata <- if (length(columns)) as.integer(interaction(columns, drop = TRUE))
  offset <- offset_of(frame)
  offset <- offset - mean(offset)
  prior <- prior_weights(frame)
  fitter <- if (ncol(y) == 2) survival::coxph.fit else survival::agreg.fit
  y <- unname(unclass(y)[, , drop = FALSE])
  start <- unname(stats::na.omit(stats::coef(fit)))
  control <- survival::coxph.control()
  known <- !is.na(stats::coef(fit))
  list(
    influence = function() {
      as.matrix(stats::residuals(fit, "dfbeta", collapse = seq_len(nrow(x)), weighted = TRUE))[, known]
    },
    refit = function(rows, copies, weights) {
      own <- if (is.null(copies)) strata[rows] else as.integer(copy_numbers(strata[rows], copies))
      fitter(
        x[rows, , drop = FALSE], y[rows, , drop = FALSE], own, offset[rows], start, control,
        if (length(weights)) weights else prior[rows], fit$method, NULL, resid = FALSE
      )$coefficients
    }
  )
}

# With the logarithm of each scale that was estimated.
survreg_coefficients <- function(fit) {
  estimated <- nrow(fit$var) > length(stats::coef(fit))
  c(stats::coef(fit), if (estimated) stats::setNames(log(fit$scale), trimws(paste("Log(scale)", names(fit$scale)))))
}

survreg_equations <- function(fit) {
  if (length(fit$scale) > 1 || inherits(fit, "survreg.penal")) stop("it has strata or a penalty")
  named <- if (is.character(fit$dist)) survival::survreg.distributions[[fit$dist]] else fit$dist
  standard <- if (is.null(named$dist)) named else survival::survreg.distributions[[named$dist]]
  frame <- stats::model.frame(fit)
  y <- stats::model.response(frame)
  times <- unclass(y)[, -ncol(y), drop = FALSE]
  if (!is.null(named$trans)) times <- named$trans(times)
  # 0 is censored on the right, 1 seen, 2 censored on the left, and 3 within an interval.
  status <- if (attr(y, "type") == "left") 2 - y[, ncol(y)] else y[, ncol(y)]
  within <- which(status == 3)
  column <- cbind(seq_along(status), c(2, 3, 1, 1)[status + 1])
  loglik <- function(location, log_scale = rep(log(fit$scale), length(location))) {
    found <- standard$density((times[, 1] - location) / exp(log_scale), fit$parms)[column]
    if (length(within)) {
      upper <- ((times[, 2] - location) / exp(log_scale))[within]
      found[within] <- standard$density(upper, fit$parms)[, 1] - found[within]
    }
    log(found) - log_scale * (status == 1)
  }
  estimated <- nrow(fit$var) > length(stats::coef(fit))
  designs <- side_designs(used_columns(fit), matrix(1, nrow(y), estimated))[seq_len(1 + estimated)]
  offsets <- list(offset_of(frame), 0)[seq_along(designs)]
  list(scores = predictor_scores(designs, offsets, prior_weights(frame), loglik, c(fit$scale, 1)))
}
