# Any fit, described for Python with each way in which it might be resampled. Python takes the first that it can prove.

# These keep the rows, and make new responses.
response_schemes <- c("parametric", "semiparametric", "residual", "wild", "responses")

is_mixed_fit <- function(fit) inherits(fit, c("merMod", "glmmTMB", "clmm"))

# afex keeps lme4's fit of the full model, or a list that ends with it.
unwrapped <- function(fit) {
  if (!inherits(fit, "mixed") || !is.list(fit) || is.null(fit$full_model)) {
    return(fit)
  }
  if (is.list(fit$full_model)) fit$full_model[[length(fit$full_model)]] else fit$full_model
}

# `weights` is the user's word on what whole-number weights are. `scheme` is its name, if known, or "responses".
describe_any <- function(fit, clusters, engine, caller = globalenv(), n_jobs = 1, weights = NULL, scheme = NULL) {
  if (!is.null(weights) && !(length(weights) == 1 && weights %in% c("frequency", "sampling"))) {
    stop("weights must be \"frequency\" or \"sampling\". It tells what the fit's own weights are.", call. = FALSE)
  }
  draws_units <- !any(gsub("[-_ ]", "", tolower(scheme)) %in% response_schemes)
  asked <- list(
    clusters = clusters, engine = engine, caller = caller, n_jobs = n_jobs, weights = weights, draws_units = draws_units
  )
  fit <- unwrapped(fit)
  lower <- function() describe_refitted(fit, asked)
  if (engine == "lme4" && !is_mixed_fit(fit)) {
    stop("engine = \"lme4\" is for lme4's own fits, and this one's class is ", class(fit)[1], ".", call. = FALSE)
  }
  if (engine == "update" || !is_mixed_fit(fit)) {
    return(lower())
  }
  own <- if (engine == "lme4") describe_fit(fit) else tryCatch(describe_fit(fit), fp_refusal = conditionMessage)
  if (is.character(own)) c(lower(), list(why = own)) else mixed_or_lower(fit, own, clusters, engine, lower)
}

# A mixed model of ours draws only its own factors, or else whole rows. `lower` describes the fit as any other.
mixed_or_lower <- function(fit, own, clusters, engine, lower) {
  factors <- vapply(own$terms, `[[`, "", "group")
  if (!is.null(clusters) && !(names_a_column(clusters) && any(same_factor(factors, clusters)))) {
    return(lower())
  }
  if (!length(factors) && !is.null(fit$call$weights)) { # They may be frequencies.
    counted <- tryCatch(lower(), fp_refusal = function(refusal) NULL)
    if (!is.null(counted)) {
      return(counted)
    }
  }
  c(own, list(kind = "mixed", through_lme4 = engine == "lme4", drawn = clusters, lower = if (engine == "auto") lower))
}

describe_refitted <- function(fit, asked) {
  n_jobs <- asked$n_jobs
  adapter <- adapter_of(fit)
  estimate <- tryCatch(as_estimates(adapter$coefficients(fit)), error = function(e) {
    refuse_fit(
      "The fit must be a model with coef() and update(), or a method of fp_adapter(), but for this ", class(fit)[1],
      " there are no estimates: ", trimws(conditionMessage(e)), "."
    )
  })
  held <- with_groups(recover_table(fit, adapter, asked$caller), adapter)
  again <- reproduced(fit, adapter, held, estimate)
  units <- drawn_units(fit, held, asked$clusters)
  column <- if (is.null(units$labels) && is.null(units$crossed)) whole_weights(held)
  counts <- !is.null(column) && are_frequencies(again$fit, adapter, held, column, asked$weights)
  frequencies <- if (counts) held$table[[column]]
  by_call <- refit_by_call(adapter, held, again, units$apart, column)
  known <- !is.na(estimate)
  formula <- attempt(stats::formula(fit))
  list(
    kind = "refitted", class = class(fit)[1], label = if (inherits(formula, "formula")) model_label(fit) else "",
    shown = names(estimate), names = names(estimate)[known], held_names = names(again$values)[known],
    estimate = estimate[known], loglik = c(attempt(as.numeric(stats::logLik(fit))), NaN)[1],
    n_rows = nrow(held$table), dropped = held$dropped, frequencies = frequencies,
    other_weights = !is.null(column) && is.null(frequencies), shared = units$shared, rebuilt = held$holder$rebuilt,
    clusters = if (!is.null(units$labels)) match(units$labels, unique(units$labels)),
    levels = as.character(unique(units$labels)), warnings = again$warnings, seconds = again$seconds, n_jobs = n_jobs,
    refit = in_batches(by_call, held, again, n_jobs), crossed = units$crossed,
    simulator = function() in_batches(refit_simulated(adapter, held, again), held, again, n_jobs),
    ways = if (asked$engine != "update") quicker_ways(held, again, by_call, units, asked$draws_units)
  )
}

# Each is a function that gives its description when Python asks. They read the fit to the table, whose rows are known.
quicker_ways <- function(held, again, by_call, units, draws_units) {
  adapter <- adapter_of(again$fit)
  known <- !is.na(again$values)
  ways <- list(
    compiled = function() {
      found <- adapter$compiled()
      stopifnot(length(found$y) == nrow(held$table))
      replace(found, "dropped", list(held$dropped))
    },
    equations = function() described_equations(adapter$equations(), again$values[known], nrow(held$table)),
    fitter = function() {
      found <- adapter$fitter()
      own_strata <- any(held$holder$strata %in% units$apart)
      refit <- function(rows, copies, weights) {
        values <- tryCatch(found$refit(rows, if (own_strata) copies, weights), condition = function(e) NA)
        if (anyNA(values)) by_call(rows, copies, weights) else values
      }
      list(influence = found$influence, refit = in_batches(refit, held, again, 1))
    }
  )
  ways[names(ways) %in% names(adapter) & (draws_units | names(ways) == "compiled")]
}

described_equations <- function(equations, estimate, n_rows) {
  at <- if (is.null(equations$at)) estimate else equations$at
  report <- if (!is.null(equations$report)) function(thetas) apply(matrix(thetas, length(at)), 2, equations$report)
  if (!is.null(equations$groups)) {
    return(list(at = at, report = report, groups = equations$groups))
  }
  scores <- function(theta) equations$scores(stats::setNames(theta, names(at)))
  if (!identical(dim(as.matrix(scores(at))), c(n_rows, length(at)))) {
    stop("the scores must have a row for each row of the fit, and a column for each estimate")
  }
  undefined <- rep(NaN, length(at))
  list(
    at = at, report = report, scores = scores,
    # For many resamples: parameters x resamples, from that and from rows x resamples.
    totals = function(thetas, weights) {
      thetas <- matrix(thetas, length(at))
      weights <- matrix(weights, n_rows)
      one <- function(i) c(weights[, i] %*% scores(thetas[, i]))
      careful <- function(i) tryCatch(one(i), error = function(e) undefined)
      found <- attempt(vapply(seq_len(ncol(thetas)), one, undefined))
      if (is.null(found)) suppressWarnings(vapply(seq_len(ncol(thetas)), careful, undefined)) else found
    }
  )
}
