# fp_mle(), which fits and bootstraps a log-likelihood that the user has written in R.
#
# The data and the user's functions stay in R. Python knows each row only by its number, and calls back to have the
# functions bound to the rows of a resample, so that they are functions of the parameters alone.

# Fits and bootstraps the log-likelihood, and returns a result of class fp_boot. ?fp_mle describes the arguments.
fp_mle <- function(loglik, data, start, nsim = 2000, seed = NULL, ..., lower = -Inf, upper = Inf, gradient = NULL,
                   clusters = NULL) {
  model <- describe_likelihood(loglik, data, start, lower, upper, gradient, clusters)
  # This gives every column, whichever are asked for.
  complete_rows <- function(names) as.data.frame(data)[model$complete, , drop = FALSE]
  bootstrap(model, nsim, seed, ..., .model_data = complete_rows)
}

# Returns the list from which Python builds the model. Its fields are:
#   kind              The text "mle".
#   bind              The function that likelihood_binder() makes.
#   start, names      The parameters' starting values and names. Without names they are theta0, theta1 and so on.
#   complete          Whether each row has no missing value.
#   lower, upper      The bounds of each parameter.
#   clusters, levels  The number of each row's cluster, and the clusters' labels. Both are NULL without clusters.
describe_likelihood <- function(loglik, data, start, lower, upper, gradient, clusters) {
  loglik <- match.fun(loglik)
  start <- unlist(start)
  if (is.list(data) && !is.data.frame(data)) {
    stop("data must be a data frame, a matrix or a vector.", call. = FALSE)
  }
  parameter_names <- names(start)
  if (is.null(parameter_names)) {
    parameter_names <- paste0("theta", seq_along(start) - 1)
  }
  row_clusters <- cluster_of_each_row(clusters, data)
  cluster_name <- NULL
  if (names_a_column(clusters) && is.data.frame(data)) {
    cluster_name <- clusters
  }
  list(
    kind = "mle",
    bind = likelihood_binder(loglik, gradient, data, parameter_names, cluster_name),
    start = start,
    names = parameter_names,
    complete = stats::complete.cases(data),
    lower = bound_of_each_parameter(lower, parameter_names, default = -Inf),
    upper = bound_of_each_parameter(upper, parameter_names, default = Inf),
    clusters = cluster_codes(row_clusters),
    levels = levels(row_clusters)
  )
}

# Returns the function by which Python binds `loglik` and `gradient` to some rows of `data`. `cluster_name` is the
# name of the data's column of clusters, or NULL.
#
# That function takes the numbers of the `rows`, and `copies`. In a resample, `copies` tells which drawn cluster each
# row belongs to, counting from 0. For the original data it is NULL. The function returns the pair that Python
# expects: the bound log-likelihood, and then the bound gradient or NULL.
likelihood_binder <- function(loglik, gradient, data, parameter_names, cluster_name) {
  function(rows, copies) {
    drawn <- take_rows(data, rows)
    is_resample <- !is.null(copies)
    if (!is.null(cluster_name) && is_resample) {
      # A cluster that is drawn twice must be two clusters to the user's function.
      drawn[[cluster_name]] <- relabelled(data[[cluster_name]], copies + 1)
    }
    bound_gradient <- NULL
    if (!is.null(gradient)) {
      bound_gradient <- bind_gradient(gradient, drawn, parameter_names)
    }
    bound_loglik <- bind_loglik(loglik, drawn, parameter_names)
    list(bound_loglik, bound_gradient)
  }
}

# Returns a bound for each parameter. The user's `bound` is one number for all, one for each, or some by name. A
# parameter that it does not name gets `default`.
bound_of_each_parameter <- function(bound, parameter_names, default) {
  bound <- unlist(bound)
  n_parameters <- length(parameter_names)
  has_names <- !is.null(names(bound))
  if (!has_names && length(bound) == 1) {
    return(rep(bound, n_parameters))
  }
  if (!has_names && length(bound) == n_parameters) {
    return(bound)
  }
  if (!has_names || !all(names(bound) %in% parameter_names)) {
    stop("A bound must be one number, one for each parameter, or named after the parameters.", call. = FALSE)
  }
  bounds <- rep(default, n_parameters)
  bounds[match(names(bound), parameter_names)] <- bound
  bounds
}
