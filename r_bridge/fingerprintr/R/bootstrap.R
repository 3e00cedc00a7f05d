# fp_boot(), and the run of a bootstrap that it shares with fp_mle(), fp_gev() and fp_gpd().
#
# Each of those makes a description of its model: a plain list of numbers, text and R functions, from which Python
# builds a model of its own. Its field `shown`, if it has one, names the fit's coefficients in the order of the result.
# Python draws the resamples and finds their estimates, which are the replicates. The scheme is the way of drawing, such
# as "case" or "parametric". ?fp_boot describes the arguments for users.

# Bootstraps a fitted model, and returns a result of class fp_boot.
fp_boot <- function(fit, nsim = 2000, seed = NULL, ..., clusters = NULL, engine = c("auto", "lme4", "update"),
                    weights = NULL) {
  # The fit's data is looked for in the user's environment if the fit does not record where it was made.
  caller <- parent.frame()
  clusters <- without_cluster_formula(clusters)
  engine <- match.arg(engine)

  # bootstrap() takes the options in `...`, but the description depends on some of them too.
  options <- list(...)
  scheme <- options[["scheme"]]
  if (!is.null(options[["responses"]])) {
    scheme <- "responses"
  }
  if (identical(scheme, "parametric")) {
    require_simulable(fit)
  }
  n_jobs <- worker_count(options[["n_jobs"]])
  model <- describe_any(fit, clusters, engine, caller, n_jobs, weights, scheme)

  # A description has `drawn_data` if the rows that are drawn are not just those that the fit used.
  model_data <- model$drawn_data
  if (is.null(model_data)) {
    model_data <- function(names) data_of_fit(fit, names, caller)
  }
  result <- bootstrap(model, nsim, seed, ..., .model_data = model_data)
  remember_model(result, fit = unwrapped(fit))
  result
}

# Returns the description of a fit by lme4, glmmTMB or clmm(), for a caller that takes only a mixed model. With the
# `engine` "lme4", Python has lme4 compute the deviance, and does not use its own compiled code.
describe_mixed <- function(fit, engine) {
  c(describe_fit(fit), list(kind = "mixed", through_lme4 = engine == "lme4"))
}

# Has Python bootstrap the model with the description `model`, and returns the result of class fp_boot.
#
# The arguments from `scheme` to `checkpoint` are the user's options, and `...` has those of run_settings(). They are
# many because the public functions pass their `...` here, where R matches the options by name and gives the defaults.
# `.model_data` is a function of some column names. It returns a data frame of the model's rows, which has those columns
# if the data does. The dot keeps the name apart from the user's options.
bootstrap <- function(model, nsim, seed, scheme = NULL, level = 0.95, type = NULL, derived = NULL,
                      strata = NULL, block_length = NULL, counts = NULL, responses = NULL, checkpoint = NULL, ...,
                      .model_data) {
  settings <- run_settings(nsim, seed, chosen_scheme(scheme, strata, block_length), ...)
  if (is.null(seed) && !needs_seed(counts, responses, checkpoint)) {
    settings <- utils::modifyList(settings, list(rng = NULL), keep.null = TRUE)
  }

  if (!is.null(responses)) {
    responses <- response_matrix(responses, compiled_description(model))
  }
  if (!is.null(strata)) {
    strata <- strata_codes(strata, .model_data)
  }
  check_single(block_length, "block_length")
  if (!is.null(counts)) {
    counts <- as.matrix(counts)
  }
  if (!is.null(derived)) {
    derived <- match.fun(derived)
    derived <- derived_callback(derived, model$shown)
  }
  if (!is.null(checkpoint)) {
    checkpoint <- path.expand(checkpoint)
  }

  # Python asks for these if it must match the columns of `counts` to rows. They are NULL if the data is gone.
  row_names <- function() {
    data <- attempt(.model_data(names = character()))
    rownames(data)
  }
  # A matrix crosses as a plain vector, so its number of rows goes with it: `n_rows` for `counts`, and
  # `n_response_rows` for `responses`.
  options <- list(
    strata = strata,
    block_length = block_length,
    counts = counts,
    n_rows = NROW(counts),
    count_names = colnames(counts),
    row_names = row_names,
    responses = responses,
    n_response_rows = NROW(responses),
    derived = derived,
    checkpoint = checkpoint
  )
  request <- interval_request(level, type)
  reply <- call_python("bootstrap", model = model, settings = c(settings, options), request = request)
  new_result(reply, level, model$shown)
}

# Returns the name of the scheme, which the user may give or may imply by `strata` or `block_length`. Returns NULL if
# they did neither, and stops if the three arguments disagree.
chosen_scheme <- function(scheme, strata, block_length) {
  asked_for <- scheme
  if (!is.null(strata)) {
    asked_for <- c(asked_for, "stratified")
  }
  if (!is.null(block_length)) {
    asked_for <- c(asked_for, "moving-block")
  }
  asked_for <- unique(asked_for)
  lacks_strata <- identical(scheme, "stratified") && is.null(strata)
  if (length(asked_for) > 1 || lacks_strata) {
    stop(
      "strata goes with scheme = \"stratified\", and block_length with \"moving-block\". Give the arguments of one ",
      "scheme.", call. = FALSE
    )
  }
  asked_for
}

# Tells whether a run needs a seed. It does not if the user gives the resamples, as `counts` or as `responses`; nor if
# it resumes from a checkpoint, which remembers its own.
needs_seed <- function(counts, responses, checkpoint) {
  resumes <- length(checkpoint) == 1 && file.exists(as.character(checkpoint))
  is.null(counts) && is.null(responses) && !resumes
}
