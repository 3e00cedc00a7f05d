# New responses for a glmmTMB fit, and its refits to them. glmmTMB's own refit() writes a response into the data under
# the text of the formula's left side, which has no effect where that is an expression such as log(y).

glmmtmb_responses <- function(fit, nsim, conditioning) {
  if (!keeps_no_modes(conditioning)) {
    stop("glmmTMB simulates every random effect anew, so it takes neither use.u = TRUE nor re.form.", call. = FALSE)
  }
  stats::simulate(fit, nsim = nsim)
}

# `of` gives the fit to the i-th response. The fit's call builds the model once, and only its response is replaced.
glmmtmb_refitter <- function(fit, responses, caller) {
  unfitted <- unfitted_glmmtmb(fit, caller)
  column <- attr(attr(fit$frame, "terms"), "response")
  of <- function(i) {
    y <- responses[[i]]
    model <- unfitted
    model$data.tmb$yobs <- as.double(successes(y))
    model$fr[[column]] <- in_form_of(fit$frame[[column]], y)
    glmmTMB::fitTMB(model)
  }
  list(of = of, engine = "glmmTMB")
}

unfitted_glmmtmb <- function(fit, caller) {
  call <- stats::getCall(fit)
  call[[1]] <- quote(glmmTMB::glmmTMB)
  call$doFit <- FALSE
  for (home in list(environment(stats::formula(fit)), caller)) {
    model <- attempt(suppressMessages(eval(call, home)))
    if (!is.null(model) && isTRUE(all.equal(model$fr, fit$frame, check.attributes = FALSE))) {
      model$call <- stats::getCall(fit)
      return(model)
    }
  }
  stop(
    "This fit's data, or something else that its call names, is gone or has changed since the fit. Fit the model ",
    "again.", call. = FALSE
  )
}

# simulate() gives a binomial response as successes and failures, whatever the `original` was.
in_form_of <- function(original, y) {
  if (!is.matrix(y)) {
    return(y)
  }
  if (is.matrix(original)) {
    return(`dimnames<-`(y, dimnames(original)))
  }
  if (is.factor(original)) factor(levels(original)[1 + y[, 1]], levels(original)) else y[, 1] / pmax(rowSums(y), 1)
}
