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
  if (engine == "lme4" && !is_mixed_fit(fit)) {
    stop("engine = \"lme4\" is for lme4's own fits, and this one's class is ", class(fit)[1], ".", call. = FALSE)
  }
  if (engine == "update" || !is_mixed_fit(fit)) describe_refitted(fit, asked) else describe_compilable(fit, asked)
}

# A compiled model holds the fit's matrices, so it suits only a call that computes nothing from the whole data.
describe_compilable <- function(fit, asked) {
  lower <- function() describe_refitted(fit, asked)
  computed <- silently(computed_parts_of_mixed(fit, asked))
  if (length(computed$again) && asked$engine == "lme4") {
    stop(
      "engine = \"lme4\" holds the fit's matrices, but its call computes ", toString(computed$again), " from the ",
      "whole data. Leave out engine to compute that again in each resample, or store it in a column to hold it.",
      call. = FALSE
    )
  }
  if (length(computed$again)) {
    return(lower())
  }
  own <- if (asked$engine == "lme4") describe_fit(fit) else tryCatch(describe_fit(fit), fp_refusal = conditionMessage)
  if (is.character(own)) {
    return(c(lower(), list(why = own)))
  }
  mixed_or_lower(fit, c(own, list(held_terms = computed$held)), asked$clusters, asked$engine, lower)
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

describe_refitted <- function(fit, asked, adapter = adapter_of(fit)) {
  if (is.null(adapter$plainer)) {
    return(describe_by_adapter(fit, asked, adapter))
  }
  tryCatch(describe_by_adapter(fit, asked, adapter), fp_refusal = function(refusal) {
    describe_refitted(fit, asked, adapter_of(fit, adapter$plainer))
  })
}

describe_by_adapter <- function(fit, asked, adapter) {
  estimate <- estimate_of(fit, adapter)
  held <- with_groups(recover_table(fit, adapter, asked$caller), adapter)
  if (!asked$draws_units) require_simulated_groups(fit, held)
  again <- reproduced(fit, adapter, held, estimate)
  units <- drawn_units(fit, held, asked$clusters)
  if (asked$draws_units && !has_known_groupings(fit)) units <- proven_units(units, held, adapter, again)
  computed <- computed_parts(held$holder, units$all_labels, asked$draws_units && is.null(units$crossed))
  if (!is.null(adapter$plainer)) require_recipes_used(held, computed)
  drawn <- drawn_rows(held, units, computed, adapter)
  column <- whole_weights(held, units, computed)
  counts <- !is.null(column) && are_frequencies(again$fit, adapter, held, column, asked$weights)
  by_call <- refit_by_call(adapter, held, again, units$apart, column, computed, drawn)
  batches <- function(refit) in_batches(refit, held, again, asked$n_jobs)
  is_as_fitted <- length(drawn) == length(held$rows)
  c(
    described_estimates(fit, adapter, estimate, again, held), described_units(units, drawn),
    list(
      kind = "refitted", n_rows = length(drawn), dropped = if (is_as_fitted) held$dropped else integer(),
      frequencies = if (counts) pmax(held$holder$data[[column]][drawn], 0, na.rm = TRUE),
      other_weights = !is.null(column) && !counts, is_series = isTRUE(adapter$is_series),
      drawn_data = if (!is_as_fitted) function(names) as.data.frame(held$data)[drawn, , drop = FALSE],
      held_terms = computed$held, computed_terms = computed$again,
      warnings = again$warnings, seconds = again$seconds, n_jobs = asked$n_jobs, refit = batches(by_call),
      simulator = function() if (simulates_groups(fit, held)) batches(refit_simulated(adapter, held, again)),
      noise = if (is_as_fitted) described_noise(adapter, held, again, batches),
      ways = if (!length(computed$recipes)) quicker_ways(held, again, by_call, units, asked)
    )
  )
}

# A class that inherits lm's simulate() has its rows simulated as independent.
simulates_groups <- function(fit, held) !inherits(fit, "lm") || !length(held$groups)

require_simulated_groups <- function(fit, held) {
  if (!simulates_groups(fit, held)) {
    stop(
      "New responses for this ", class(fit)[1], " fit would leave out how the levels of ", toString(names(held$groups)),
      " vary. Use scheme = \"case\", which draws them.", call. = FALSE
    )
  }
}

# An adapter that rewrites the call may have put a basis in place of some column.
require_recipes_used <- function(held, computed) {
  if (!all(intersect(names(computed$recipes), held$holder$held) %in% all.vars(held$call))) {
    refuse_fit("A basis cannot be held where its variable is computed again.")
  }
}

estimate_of <- function(fit, adapter) {
  tryCatch(as_estimates(adapter$coefficients(fit)), error = function(e) {
    refuse_fit(
      "The fit must be a model with coef() and update(), or a method of fp_adapter(), but for this ", class(fit)[1],
      " there are no estimates: ", trimws(conditionMessage(e)), "."
    )
  })
}

# Those that are `rebuilt` belong to a basis which the fitter makes anew in each resample.
described_estimates <- function(fit, adapter, estimate, again, held) {
  known <- !is.na(estimate)
  formula <- formula_of(fit, adapter)
  label <- if (!is.null(adapter$formula)) deparse1(formula) else if (inherits(formula, "formula")) model_label(fit)
  makers <- sub("^(.*::)?([^(]*)[(].*", "\\2", c(held$holder$rebuilt, adapter$rebuilt))
  list(
    class = class(fit)[1], label = c(label, "")[1], shown = names(estimate), names = names(estimate)[known],
    held_names = names(again$values)[known], estimate = estimate[known],
    unbounded = function() names(estimate)[silently(unbounded_estimates(adapter, held, again))],
    covariance = function() reported_covariance(adapter, held, again)[known, known],
    loglik = c(attempt(as.numeric(stats::logLik(fit))), NaN)[1],
    rebuilt = names(estimate)[known & sub("([.][0-9]+)?[(].*", "", names(estimate)) %in% makers]
  )
}

# That of the estimates, as vcov() has it. It is NaN for those that it lacks.
reported_covariance <- function(adapter, held, again) {
  covariance <- attempt(silently(covariance_by_call(adapter, held, again$fit, held$table)))
  if (is.null(covariance)) covariance <- matrix(NaN)
  places <- match(names(again$values), rownames(covariance))
  covariance <- covariance[places, places, drop = FALSE]
  unname(replace(covariance, is.na(covariance), NaN))
}

described_units <- function(units, drawn) {
  labels <- units$all_labels[drawn]
  list(
    clusters = if (!is.null(labels)) match(labels, unique(labels)), levels = as.character(unique(labels)),
    crossed = units$crossed, shared = units$shared
  )
}

# Each row's response, mean and spread, and the function that refits to new responses. NULL if there are none.
described_noise <- function(adapter, held, again, batches) {
  y <- if (!is.null(held$response)) held$table[[held$response]]
  noise <- if (!is.null(adapter$noise) && is.numeric(y)) lapply(adapter$noise(again$fit), as.double)
  if (length(noise) && length(noise$mean) == length(y) && all(is.finite(noise$spread) & noise$spread > 0)) {
    refit <- batches(refit_response(adapter, held, again))
    list(y = y, mean = noise$mean, spread = rep_len(noise$spread, length(y)), refit = refit)
  }
}

# Each is a function that gives its description when Python asks. They read the fit to the table, whose rows are known.
quicker_ways <- function(held, again, by_call, units, asked) {
  if (asked$engine == "update") {
    return(NULL)
  }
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
  ways[names(ways) %in% names(adapter) & (asked$draws_units | names(ways) == "compiled")]
}

described_equations <- function(equations, estimate, n_rows) {
  at <- if (is.null(equations$at)) estimate else equations$at
  report <- if (!is.null(equations$report)) function(thetas) apply(matrix(thetas, length(at)), 2, equations$report)
  if (!is.null(equations$groups)) {
    return(list(at = at, report = report, groups = equations$groups, reported = equations$reported))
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
