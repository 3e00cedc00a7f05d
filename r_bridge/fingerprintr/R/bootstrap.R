# The verbs that users call, and the arguments that they share.

fp_boot <- function(fit, nsim = 2000, seed = NULL, ..., clusters = NULL, engine = c("auto", "lme4", "update"),
                    weights = NULL) {
  if (inherits(clusters, "formula")) clusters <- deparse1(clusters[[length(clusters)]])
  engine <- match.arg(engine, several.ok = TRUE)[1] # A wrapper may pass on a shorter list of the choices.
  given <- list(...)
  scheme <- if (is.null(given[["responses"]])) given[["scheme"]] else "responses"
  if (identical(scheme, "parametric")) refuse_simulation(fit)
  caller <- parent.frame()
  model <- describe_any(fit, clusters, engine, caller, worker_count(given[["n_jobs"]]), weights, scheme)
  columns <- if (is.null(model$drawn_data)) function(names) fit_columns(fit, names, caller) else model$drawn_data
  remembering(fit, bootstrap(model, nsim, seed, ..., .columns = columns))
}

worker_count <- function(n_jobs) {
  if (identical(as.numeric(n_jobs), -1)) n_jobs <- parallel::detectCores()
  if (is.null(single(n_jobs, "n_jobs"))) {
    return(1)
  }
  if (!is.numeric(n_jobs) || n_jobs < 1 || n_jobs != round(n_jobs)) {
    stop("n_jobs must be a whole number from 1 up, or -1 for every core.", call. = FALSE)
  }
  n_jobs
}

fp_mle <- function(loglik, data, start, nsim = 2000, seed = NULL, ..., lower = -Inf, upper = Inf, gradient = NULL,
                   clusters = NULL) {
  model <- describe_likelihood(loglik, data, start, lower, upper, gradient, clusters)
  bootstrap(model, nsim, seed, ..., .columns = function(names) as.data.frame(data)[model$complete, , drop = FALSE])
}

settings <- function(nsim, seed, scheme, method = "auto", n_jobs = NULL, progress = NULL) {
  for (name in c("nsim", "seed", "scheme", "method", "n_jobs", "progress")) single(get(name), name)
  if (is.null(seed)) seed <- sample.int(.Machine$integer.max, 1)
  list(n_resamples = nsim, rng = seed, scheme = scheme, method = method, n_jobs = n_jobs, progress = progress)
}

single <- function(value, name) {
  if (!is.null(value) && (length(value) != 1 || is.na(value))) stop(name, " must be a single value.", call. = FALSE)
  value
}

chosen_scheme <- function(scheme, strata, block_length) {
  implied <- c(if (!is.null(strata)) "stratified", if (!is.null(block_length)) "moving-block")
  if (length(unique(c(scheme, implied))) > 1 || (identical(scheme, "stratified") && is.null(strata))) {
    stop("strata goes with scheme = \"stratified\", and block_length with \"moving-block\".", call. = FALSE)
  }
  c(scheme, implied)[1]
}

# `.columns` gives a data frame of the model's rows that has the columns named, if the data has them.
bootstrap <- function(model, nsim, seed, scheme = NULL, level = 0.95, type = NULL, derived = NULL,
                      strata = NULL, block_length = NULL, counts = NULL, responses = NULL, checkpoint = NULL, ...,
                      .columns = function(names) NULL) {
  given <- settings(nsim, seed, chosen_scheme(scheme, strata, block_length), ...)
  # A checkpoint remembers its seed, and given resamples need none.
  seedless <- !is.null(counts) || !is.null(responses) || isTRUE(file.exists(as.character(checkpoint)))
  if (is.null(seed) && seedless) given["rng"] <- list(NULL)
  if (!is.null(responses)) responses <- response_matrix(responses, response_model(model))
  more <- list(
    strata = if (!is.null(strata)) strata_codes(strata, .columns),
    block_length = single(block_length, "block_length"),
    counts = if (!is.null(counts)) as.matrix(counts), n_rows = NROW(counts), count_names = colnames(counts),
    row_names = function() rownames(attempt(.columns(character()))),
    responses = responses, n_responses = NROW(responses),
    derived = if (!is.null(derived)) by_rows(match.fun(derived), model$shown),
    checkpoint = if (!is.null(checkpoint)) path.expand(checkpoint)
  )
  request <- as_request(level, type)
  found <- call_python("bootstrap", model = model, settings = c(given, more), request = request)
  new_result(found, level, model$shown)
}

refuse_derived <- function(error, names) {
  stop(
    "derived failed (", trimws(conditionMessage(error)), "). It is given the parameters as named numbers, and no fit: ",
    toString(names), ". For a function of a mixed model's fit use fp_bootMer(), and for predictions use predict() on ",
    "the result.", call. = FALSE
  )
}

# The user's function is given the parameters of one replicate: as a named vector or, if it uses $, as a list.
by_rows <- function(derived, shown) {
  force(derived)
  force(shown)
  function(values, names) {
    table <- matrix(values, ncol = length(names), dimnames = list(NULL, unlist(names)))
    table <- own_first(table, shown)
    takes_vector <- tryCatch(is.atomic(unlist(derived(table[1, ]))), error = function(e) FALSE)
    one <- function(i) unlist(derived(if (takes_vector) table[i, ] else as.list(table[i, ])))
    first <- tryCatch(one(1), error = function(e) refuse_derived(e, colnames(table)))
    if (!length(first) || is.character(first)) {
      stop("derived must return numbers. The parameters are: ", toString(colnames(table)), call. = FALSE)
    }
    found <- vapply(seq_len(nrow(table)), function(i) as.double(one(i)), as.double(first))
    columns <- stats::setNames(split(found, seq_along(first)), names(first))
    # R carries a parameter's name along through arithmetic, as in c(ratio = p["a"] / p["b"]).
    labels <- if (is.null(names(columns))) character(length(columns)) else names(columns)
    for (name in paste0(".", colnames(table))) {
      labels <- ifelse(endsWith(labels, name), substr(labels, 1, nchar(labels) - nchar(name)), labels)
    }
    unnamed <- labels %in% c("", colnames(table))
    labels[unnamed] <- paste0("derived", if (sum(unnamed) > 1) which(unnamed))
    stats::setNames(columns, make.unique(labels))
  }
}
