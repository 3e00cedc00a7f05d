# The description, for Python, of a fit that its own call can refit. r_bridge/_shared/ways.py reads it.
#
# These lists are passed about. The function that is named with each gives its fields.
#   request    what the user asked for (describe_any)
#   adapter    what the fit's class tells about itself (adapter_of)
#   recovered  a table of the rows that the fit used, and a call that fits any such table (grouped_table)
#   reference  that call's fit to the whole table, which has been checked to be the user's fit (reference_fit)
#   plan       what a resample draws, and what it computes again (resampling_plan)
#
# A *refit function* returns the estimates of one resample (shared-refits.R), and a *batch function* those of many
# (shared-batches.R). An estimate is *known* unless it is NA in the original fit, as an aliased coefficient is. A field
# that is a function of no arguments is work that is put off until Python asks for it.

# Returns the description of a fit. If it is refused, and its adapter names a plainer one, that is tried instead.
describe_refitted <- function(fit, request, adapter = adapter_of(fit)) {
  if (is.null(adapter$plainer)) {
    return(describe_by_adapter(fit, request, adapter))
  }
  try_plainer <- function(refusal) {
    describe_refitted(fit, request, adapter_of(fit, adapter$plainer))
  }
  tryCatch(describe_by_adapter(fit, request, adapter), fp_refusal = try_plainer)
}

# Returns the description of a fit by one adapter. It has the fields of the four described_*() functions that it calls,
# and:
#   kind            "refitted"
#   is_series       whether the rows are one correlated series
#   held_terms      the text of what the call computes from the whole data, and resamples keep as it is
#   computed_terms  the text of what each resample computes again
#   warnings        the warnings that the reference fit gave
#   seconds         the time that the reference fit took
#   n_jobs          the number of processes that share the refits
describe_by_adapter <- function(fit, request, adapter) {
  estimates <- estimates_or_refusal(fit, adapter)
  recovered <- grouped_table(fit, adapter, request$caller)
  if (!request$draws_units) {
    require_simulated_groups(fit, recovered)
  }
  reference <- reference_fit(fit, adapter, recovered, estimates)
  plan <- resampling_plan(fit, adapter, recovered, reference, request)
  c(
    described_estimates(fit, adapter, recovered, reference, estimates),
    described_units(plan),
    described_drawn_rows(plan, recovered),
    described_refits(fit, adapter, recovered, reference, plan, request),
    list(
      kind = "refitted",
      is_series = isTRUE(adapter$is_series),
      held_terms = plan$computed$held_terms,
      computed_terms = plan$computed$recomputed_terms,
      warnings = reference$warnings,
      seconds = reference$seconds,
      n_jobs = request$n_jobs
    )
  )
}

# Decides what a resample draws and computes. It returns a list of:
#   units            the rows or clusters that are drawn (drawn_units)
#   computed         what the call computes from the whole data (computed_parts)
#   rows             the rows of the data from which a resample is drawn
#   are_fitted_rows  whether those are just the rows that the fit used
#   weights_column   the name of the table's column of whole-number weights, or NULL
#   has_frequencies  whether those weights count individuals
resampling_plan <- function(fit, adapter, recovered, reference, request) {
  units <- drawn_units(fit, recovered, request$clusters)
  if (request$draws_units && !has_known_groupings(fit)) {
    units <- proven_units(units, adapter, recovered, reference)
  }
  computed <- computed_parts(recovered$holder, units, request)
  # If the adapter's changes to the call have lost a recipe, describe_refitted() turns to its plainer adapter.
  if (!is.null(adapter$plainer)) {
    require_recipes_used(recovered, computed)
  }
  rows <- drawn_rows(recovered, units, computed, adapter)
  weights_column <- whole_weights_column(recovered, units, computed)
  has_frequencies <- FALSE
  if (!is.null(weights_column)) {
    has_frequencies <- are_frequencies(reference$fit, adapter, recovered, weights_column, request$weights)
  }
  list(
    units = units,
    computed = computed,
    rows = rows,
    are_fitted_rows = length(rows) == length(recovered$rows),
    weights_column = weights_column,
    has_frequencies = has_frequencies
  )
}

# Tells whether simulate() would give a fit's groups their variation. A class that inherits lm's method has its rows
# simulated as independent, which is right only if it has no groups.
simulates_groups <- function(fit, recovered) {
  !inherits(fit, "lm") || length(recovered$groups) == 0
}

# Stops if new responses for a fit would leave out the variation between its groups.
require_simulated_groups <- function(fit, recovered) {
  if (!simulates_groups(fit, recovered)) {
    stop(
      "New responses for this ", class(fit)[1], " fit would leave out how the levels of ",
      toString(names(recovered$groups)), " vary. Use scheme = \"case\", which draws them.",
      call. = FALSE
    )
  }
}

# Refuses a fit whose call no longer reads a column that each resample computes again. That happens where the adapter
# has rewritten the call with a fixed basis in place of the column. No user sees the refusal, since a plainer adapter
# is then tried.
require_recipes_used <- function(recovered, computed) {
  recomputed_columns <- intersect(names(computed$recipes), recovered$holder$new_names)
  if (!all(recomputed_columns %in% all.vars(recovered$call))) {
    refuse_fit("A basis cannot be held where its variable is computed again.")
  }
}

# Returns the part of a description that is about the user's fit and its `estimates`:
#   class       the fit's class
#   label       the text of its formula, or ""
#   shown       the names of all the estimates
#   names       the names of the known estimates
#   held_names  their names in the reference fit, in which a term such as log(x) has become a column with a new name
#   estimate    their values
#   unbounded   a function that returns the names of the estimates that stand for infinite ones
#   covariance  a function that returns the covariance that the fit reports for the known estimates
#   loglik      the log-likelihood, or NaN
#   rebuilt     the names of the known estimates that belong to a basis which the fitter makes anew in each resample
described_estimates <- function(fit, adapter, recovered, reference, estimates) {
  is_known <- !is.na(estimates)
  is_rebuilt <- is_of_rebuilt_basis(names(estimates), c(recovered$holder$rebuilt, adapter$rebuilt))
  logliks <- loglik_or_null(fit) # A class may give several, and then the first is reported.
  loglik <- if (length(logliks) == 0) NaN else logliks[1]
  unbounded_names <- function() {
    positions <- silently(unbounded_estimates(adapter, recovered, reference))
    names(estimates)[positions]
  }
  known_covariance <- function() {
    reported_covariance(adapter, recovered, reference)[is_known, is_known]
  }
  list(
    class = class(fit)[1],
    label = formula_label(fit, adapter),
    shown = names(estimates),
    names = names(estimates)[is_known],
    held_names = names(reference$estimates)[is_known],
    estimate = estimates[is_known],
    unbounded = unbounded_names,
    covariance = known_covariance,
    loglik = loglik,
    rebuilt = names(estimates)[is_known & is_rebuilt]
  )
}

# Returns the text of a fit's formula, or "" if it has none.
formula_label <- function(fit, adapter) {
  if (!is.null(adapter$formula)) {
    return(deparse1(adapter$formula))
  }
  has_formula <- inherits(formula_of(fit, adapter), "formula")
  if (has_formula) model_label(fit) else ""
}

# Tells for each of some coefficients' names whether it starts with the function of one of the `rebuilt_terms`. Each of
# those is the text of a term, such as "mgcv::s(x)", or just its function's name.
is_of_rebuilt_basis <- function(coefficient_names, rebuilt_terms) {
  # From "mgcv::s(x)" this keeps "s".
  rebuilt_functions <- sub("^(.*::)?([^(]*)[(].*", "\\2", rebuilt_terms)
  # From "s(x).3" or "s.1(x).3" this keeps "s".
  coefficient_functions <- sub("([.][0-9]+)?[(].*", "", coefficient_names)
  coefficient_functions %in% rebuilt_functions
}

# Returns the covariance of the reference fit's estimates, as vcov() has it. It is NaN for those that vcov() lacks.
reported_covariance <- function(adapter, recovered, reference) {
  n_estimates <- length(reference$estimates)
  covariance <- attempt(silently(covariance_by_call(adapter, recovered, reference$fit, recovered$table)))
  if (is.null(covariance)) {
    return(matrix(NaN, n_estimates, n_estimates))
  }
  positions <- match(names(reference$estimates), rownames(covariance))
  covariance <- covariance[positions, positions, drop = FALSE]
  covariance[is.na(covariance)] <- NaN
  unname(covariance)
}

# Returns the part of a description that is about the units that are drawn:
#   clusters  the number of each row's cluster, in order of first appearance; or NULL if there are no clusters to draw
#   levels    the label of each cluster
#   crossed   the names of the grouping factors, if none of them contains all the others
#   shared    the names of the grouping factors whose levels span the clusters
described_units <- function(plan) {
  cluster_numbers <- NULL
  cluster_labels <- character()
  if (!is.null(plan$units$all_labels)) {
    row_labels <- plan$units$all_labels[plan$rows]
    cluster_numbers <- label_numbers(row_labels)
    cluster_labels <- as.character(unique(row_labels))
  }
  list(
    clusters = cluster_numbers,
    levels = cluster_labels,
    crossed = plan$units$crossed,
    shared = plan$units$shared
  )
}

# Returns the part of a description that is about the rows from which a resample is drawn:
#   n_rows         their number
#   dropped        the positions of the rows that the fit dropped, unless those are drawn too
#   drawn_data     a function that returns them as a data frame, or NULL if they are just the rows that the fit used
#   frequencies    the number of individuals in each, or NULL if the weights are no frequencies
#   other_weights  whether the weights are whole numbers that were not taken for frequencies
described_drawn_rows <- function(plan, recovered) {
  if (plan$are_fitted_rows) {
    dropped <- recovered$dropped
    drawn_data <- NULL
  } else {
    dropped <- integer()
    # bootstrap() passes the names of the columns that it wants. They are ignored, since every column is returned.
    drawn_data <- function(names) as.data.frame(recovered$data)[plan$rows, , drop = FALSE]
  }
  frequencies <- NULL
  if (plan$has_frequencies) {
    weights <- recovered$holder$columns[[plan$weights_column]]
    # A row that the fit left out may have a weight that is missing or negative. It counts no one.
    frequencies <- pmax(weights[plan$rows], 0, na.rm = TRUE)
  }
  list(
    n_rows = length(plan$rows),
    dropped = dropped,
    drawn_data = drawn_data,
    frequencies = frequencies,
    other_weights = !is.null(plan$weights_column) && !plan$has_frequencies
  )
}

# Returns the part of a description that refits resamples:
#   refit      the batch function for resamples of rows or clusters
#   simulator  a function that returns the batch function for responses from simulate(), or NULL if there can be none
#   noise      what described_noise() returns, or NULL
#   ways       what quicker_ways() returns, or NULL if only the fit's own call may be used
described_refits <- function(fit, adapter, recovered, reference, plan, request) {
  refit <- refit_by_call(adapter, recovered, reference, plan)
  simulator <- function() {
    if (!simulates_groups(fit, recovered)) {
      return(NULL)
    }
    refit_from_seed <- refit_simulated(adapter, recovered, reference)
    if (is.null(refit_from_seed)) {
      return(NULL)
    }
    in_batches(refit_from_seed, recovered, reference, request$n_jobs)
  }
  noise <- NULL
  if (plan$are_fitted_rows) {
    noise <- described_noise(adapter, recovered, reference, request$n_jobs)
  }
  ways <- NULL
  if (length(plan$computed$recipes) == 0 && request$engine != "update") {
    ways <- quicker_ways(recovered, reference, refit, plan$units, request)
  }
  list(
    refit = in_batches(refit, recovered, reference, request$n_jobs),
    simulator = simulator,
    noise = noise,
    ways = ways
  )
}

# Describes a fit whose response is a mean plus independent noise, so that Python can make new responses. It returns
# each row's response `y`, `mean` and `spread`, and the batch function `refit` for new responses; or NULL for any other
# fit.
described_noise <- function(adapter, recovered, reference, n_jobs) {
  y <- response_column(recovered)
  if (is.null(adapter$noise) || !is.numeric(y)) {
    return(NULL)
  }
  noise <- lapply(adapter$noise(reference$fit), as.double)
  has_spread <- all(is.finite(noise$spread) & noise$spread > 0)
  if (length(noise$mean) != length(y) || !has_spread) {
    return(NULL)
  }
  refit <- refit_response(adapter, recovered, reference)
  list(
    y = y,
    mean = noise$mean,
    spread = rep_len(noise$spread, length(y)),
    refit = in_batches(refit, recovered, reference, n_jobs)
  )
}
