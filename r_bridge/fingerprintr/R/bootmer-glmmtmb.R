# The refits of a glmmTMB fit to the new responses of fp_bootMer().
#
# glmmTMB's own refit() writes a response into the data under the text of the formula's left side, which has no effect
# where that is an expression such as log(y). So the fit's call is run once with doFit = FALSE, which gives the unfitted
# model: the list that glmmTMB::fitTMB() takes. For each refit only the response in that list is replaced. It is in two
# places: `data.tmb$yobs` is what the likelihood reads, and `fr` is the model frame that the fit's methods read.

# Returns a list of `fit_to`, a function of i that gives the fit to the i-th of the `responses`; and `engine`, which is
# "glmmTMB". `caller` is the environment of the user's call.
glmmtmb_refitter <- function(fit, responses, caller) {
  unfitted <- unfitted_glmmtmb(fit, caller)
  column <- response_position(fit$frame)
  fit_to <- function(i) {
    y <- responses[[i]]
    observed <- y
    if (is.matrix(y) || is.factor(y)) {
      # The response is binomial, and the likelihood reads only its successes.
      observed <- successes(y)
    }
    model <- unfitted
    model$data.tmb$yobs <- as.double(observed)
    model$fr[[column]] <- in_form_of_response(y, fit$frame[[column]])
    glmmTMB::fitTMB(model)
  }
  list(fit_to = fit_to, engine = "glmmTMB")
}

# Returns the unfitted model of `fit`. Its call is tried where its formula was written, and then in `caller`. It stops
# unless one of those gives the fit's own model frame again.
unfitted_glmmtmb <- function(fit, caller) {
  call <- stats::getCall(fit)
  called_function(call) <- quote(glmmTMB::glmmTMB) # The package need not be attached.
  call$doFit <- FALSE
  for (home in list(environment(stats::formula(fit)), caller)) {
    model <- attempt(suppressMessages(eval(call, home)))
    if (!is.null(model) && isTRUE(all.equal(model$fr, fit$frame, check.attributes = FALSE))) {
      model$call <- stats::getCall(fit) # Each refit then records the user's call, without doFit.
      return(model)
    }
  }
  stop(
    "This fit's data, or something else that its call names, is gone or has changed since the fit. Fit the model ",
    "again.", call. = FALSE
  )
}

# Returns the simulated response `y` in the form of the fit's `original` response. glmmTMB's simulate() gives a binomial
# response as a matrix of successes and failures, whether the original was that, a factor or shares.
in_form_of_response <- function(y, original) {
  if (!is.matrix(y)) {
    return(y)
  }
  if (is.matrix(original)) {
    dimnames(y) <- dimnames(original)
    return(y)
  }
  if (is.factor(original)) {
    # Each row has one trial. With no success it has the first level, and with one it has the second.
    level_numbers <- successes(y) + 1
    return(factor(levels(original)[level_numbers], levels(original)))
  }
  share_of_successes(y)
}
