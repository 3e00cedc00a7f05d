# The entry point for any fit: it decides how the fit is described to Python, which does the resampling.
#
# A *description* is a list of numbers, text and functions, of one of two kinds:
#   "mixed"     has a mixed model's matrices, from which Python builds a *compiled* model of its own (shared-parts.R)
#   "refitted"  has functions by which the fit's own call refits a resample (shared-refitted.R)
# Either may offer several ways to resample. Python takes the first that it can prove to give the fit's own results.
#
# A *refusal* is an error from refuse_fit(). It means that one way does not suit the fit, though another may.
#
# The *request* is a list of what the user asked for. It has describe_any()'s arguments `clusters`, `engine`, `caller`,
# `n_jobs` and `weights`; and `draws_units`, which is TRUE if resamples draw rows or clusters, and FALSE if they keep
# the rows and make new responses.

# The names of the schemes that keep the rows, and make new responses.
response_schemes <- c("parametric", "semiparametric", "residual", "wild", "responses")

# Returns the description of any fit.
#   clusters  what to draw: a column's name, a label for each row, or NULL for the fit's own grouping
#   engine    "auto" for the quickest way, "lme4" for lme4's deviance function, or "update" for the fit's own call
#   caller    where to look for the fit's data if its formula does not tell
#   n_jobs    the number of R processes that share the refits
#   weights   the user's word on what whole-number weights are: "frequency", "sampling" or NULL
#   scheme    the name of the resampling scheme if it is known, or "responses" if the user gives new responses
describe_any <- function(fit, clusters, engine, caller = globalenv(), n_jobs = 1, weights = NULL, scheme = NULL) {
  require_kind_of_weights(weights)
  request <- list(
    clusters = clusters,
    engine = engine,
    caller = caller,
    n_jobs = n_jobs,
    weights = weights,
    draws_units = !makes_new_responses(scheme)
  )
  fit <- unwrapped(fit)
  if (engine == "lme4" && !is_mixed_fit(fit)) {
    stop(
      "engine = \"lme4\" is for lme4's own fits, and this one's class is ", class(fit)[1], ". Leave out engine.",
      call. = FALSE
    )
  }
  if (engine == "update" || !is_mixed_fit(fit)) {
    return(describe_refitted(fit, request))
  }
  describe_compilable(fit, request)
}

# Tells whether a `scheme` is known to keep the rows and make new responses. `scheme` is NULL if none is chosen yet.
makes_new_responses <- function(scheme) {
  if (is.null(scheme)) {
    return(FALSE)
  }
  # The user may spell a scheme in several ways, such as "Semi-parametric".
  plain_scheme <- gsub("[-_ ]", "", tolower(scheme))
  any(plain_scheme %in% response_schemes)
}

# Stops unless the user's argument `weights` is NULL, "frequency" or "sampling".
require_kind_of_weights <- function(weights) {
  is_valid <- is.null(weights) || (length(weights) == 1 && weights %in% c("frequency", "sampling"))
  if (!is_valid) {
    stop("weights must be \"frequency\" or \"sampling\". It tells what the fit's own weights are.", call. = FALSE)
  }
}

# Tells whether a fit is of a class that may be compiled as a mixed model.
is_mixed_fit <- function(fit) {
  inherits(fit, c("merMod", "glmmTMB", "clmm"))
}

# Returns the lme4 fit of the full model within a result of afex::mixed(), and any other fit as it is. afex keeps either
# that fit, or a list that ends with it.
unwrapped <- function(fit) {
  if (!inherits(fit, "mixed") || !is.list(fit) || is.null(fit$full_model)) {
    return(fit)
  }
  full_model <- fit$full_model
  if (is.list(full_model)) {
    return(full_model[[length(full_model)]])
  }
  full_model
}

# Returns the matrices of a fit by lme4, glmmTMB or clmm, with the points at which Python can prove that it has the same
# model. It refuses a fit that no compiled model could match.
describe_fit <- function(fit) {
  if (inherits(fit, "glmmTMB")) {
    describe_glmmtmb(fit)
  } else if (inherits(fit, "clmm")) {
    describe_clmm(fit)
  } else {
    describe_mermod(fit)
  }
}

# Returns the description of a mixed model: "mixed" where that suits, and otherwise "refitted". If describe_fit()
# refused the fit, the field `why` has its reason.
describe_compilable <- function(fit, request) {
  # A compiled model holds the fit's matrices, so it suits only a call that computes nothing from the whole data.
  computed <- silently(computed_parts_of_mixed(fit, request))
  if (length(computed$recomputed_terms) > 0) {
    if (request$engine == "lme4") {
      stop(
        "engine = \"lme4\" holds the fit's matrices, but its call computes ", toString(computed$recomputed_terms),
        " from the whole data. Leave out engine to compute that again in each resample, or store it in a column to ",
        "hold it.",
        call. = FALSE
      )
    }
    return(describe_refitted(fit, request))
  }
  outcome <- tryCatch(list(matrices = describe_fit(fit)), fp_refusal = function(refusal) list(refusal = refusal))
  if (!is.null(outcome$refusal)) {
    if (request$engine == "lme4") {
      stop(outcome$refusal)
    }
    description <- describe_refitted(fit, request)
    return(c(description, list(why = conditionMessage(outcome$refusal))))
  }
  mixed_or_refitted(fit, outcome$matrices, computed$held_terms, request)
}

# Returns a "mixed" description if a compiled model can draw the units that are wanted, and otherwise a "refitted" one.
# The former has the `matrices` from describe_fit(), and:
#   kind          the text "mixed"
#   held_terms    the text of what the call computes from the whole data, and resamples keep as it is
#   through_lme4  whether lme4 must compute the deviance
#   drawn         the name of the grouping factor to draw, or NULL for the default
#   fallback      a function that returns the "refitted" description, which Python falls back on if it cannot prove its
#                 model. It is NULL if the user chose the engine
mixed_or_refitted <- function(fit, matrices, held_terms, request) {
  clusters <- request$clusters
  factor_names <- vapply(matrices$terms, function(term) term$group, character(1))
  # A compiled model draws only its own grouping factors, or else whole rows.
  names_own_factor <- names_a_column(clusters) && any(is_same_factor(factor_names, clusters))
  if (!is.null(clusters) && !names_own_factor) {
    return(describe_refitted(fit, request))
  }
  # The weights of independent rows may be frequencies, which only a "refitted" description can tell.
  if (length(factor_names) == 0 && !is.null(fit$call$weights)) {
    refitted <- tryCatch(describe_refitted(fit, request), fp_refusal = function(refusal) NULL)
    if (!is.null(refitted)) {
      return(refitted)
    }
  }
  fallback <- NULL
  if (request$engine == "auto") {
    fallback <- function() describe_refitted(fit, request)
  }
  c(matrices, list(
    held_terms = held_terms,
    kind = "mixed",
    through_lme4 = request$engine == "lme4",
    drawn = clusters,
    fallback = fallback
  ))
}
