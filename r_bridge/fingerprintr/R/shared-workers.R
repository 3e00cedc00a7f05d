# Sharing refits among R processes, or *workers*.
#
# Where the system has forks, a worker starts with a copy of the whole session. Otherwise the workers are a *socket
# cluster* of new R sessions, which must be sent all that the work needs: packages, options, global variables and S3
# methods. `recovered` has the `call` that the work evaluates, its `env` and its `holder` (recover_table). They serve
# only to find those global variables, so all but `env` may be left out.

# This environment keeps the socket `cluster` from one batch to the next, with the `work` that it has been given.
socket_pool <- new.env()

# Tells whether workers are forks. The option "fingerprintr.fork" overrides what the system suggests.
can_fork <- function() {
  isTRUE(getOption("fingerprintr.fork", .Platform$OS.type == "unix"))
}

# Returns work(item) for each of the `items`, computed by `n_jobs` workers. `work` must return a list.
on_workers <- function(items, work, n_jobs, recovered) {
  if (n_jobs == 1 || length(items) == 1) {
    return(lapply(items, work))
  }
  if (can_fork()) {
    results <- parallel::mclapply(items, work, mc.cores = n_jobs)
  } else {
    results <- on_sockets(items, work, n_jobs, recovered)
  }
  # A fork that has failed or been killed leaves an error message or NULL in place of its results.
  if (!all(vapply(results, is.list, logical(1)))) {
    stop("A worker ended without its refits. Try a smaller n_jobs.", call. = FALSE)
  }
  results
}

# Returns work(item) for each of the `items`, computed by a socket cluster. The cluster is left running, and serves the
# next call if that has the same `work`.
on_sockets <- function(items, work, n_jobs, recovered) {
  # After an error or an interrupt the workers may still owe results, so they cannot be used again.
  finished <- FALSE
  on.exit(if (!finished) stop_workers())
  if (!identical(socket_pool$work, work)) {
    stop_workers()
    start_workers(work, n_jobs, recovered)
  }
  results <- parallel::parLapply(socket_pool$cluster, items, standalone(do_received_work))
  finished <- TRUE
  results
}

# Starts a socket cluster, makes its sessions like this one, and sends each the function `work`.
start_workers <- function(work, n_jobs, recovered) {
  socket_pool$cluster <- parallel::makePSOCKcluster(n_jobs)
  session <- list(
    libraries = .libPaths(),
    attached = rev(.packages()), # Attached in this order, they mask one another as they do here.
    options = options("contrasts", "na.action"),
    generator = RNGkind()
  )
  parallel::clusterCall(socket_pool$cluster, standalone(copy_session), session)
  globals <- needed_globals(recovered)
  methods <- users_methods()
  parallel::clusterCall(socket_pool$cluster, standalone(receive_work), work, globals, methods)
  socket_pool$work <- work
}

# Stops the socket cluster, if there is one.
stop_workers <- function() {
  if (!is.null(socket_pool$cluster)) {
    attempt(parallel::stopCluster(socket_pool$cluster))
  }
  socket_pool$cluster <- NULL
  socket_pool$work <- NULL
}

# Returns a copy of the function `f` that sees only base R. A function is sent to a worker with its environment, so this
# one takes nothing of this session with it.
standalone <- function(f) {
  environment(f) <- baseenv()
  f
}

# Runs on a worker, and gives it the libraries, packages, options and kind of random numbers of the main `session`.
copy_session <- function(session) {
  .libPaths(session$libraries)
  for (name in session$attached) {
    suppressMessages(library(name, character.only = TRUE))
  }
  options(session$options)
  do.call(RNGkind, as.list(session$generator))
  NULL
}

# Runs on a worker. It stores the function `work` and the named lists `globals` and `methods` as global variables, and
# enters the methods in base R's table of registered S3 methods.
receive_work <- function(work, globals, methods) {
  list2env(c(globals, methods), globalenv())
  list2env(list(.fingerprintr_work = work), globalenv())
  registered_methods <- baseenv()[[".__S3MethodsTable__."]]
  list2env(methods, registered_methods)
  NULL
}

# Runs on a worker, and applies to one item the function that receive_work() has stored.
do_received_work <- function(item) {
  work <- get(".fingerprintr_work", globalenv())
  work(item)
}

# Returns the global objects that a worker may need, as a named list. They are all the functions, since any may be an S3
# method; and each variable that is named in the call, in its recipes, in a function that those name, or in a global
# function.
needed_globals <- function(recovered) {
  globals <- as.list(globalenv(), all.names = TRUE)
  is_function <- vapply(globals, is.function, logical(1))
  recipe_names <- lapply(recovered$holder$recipes, function(recipe) all.names(recipe$node))
  direct_names <- unique(c(all.names(recovered$call), unlist(recipe_names)))
  named_objects <- lapply(direct_names, function(name) attempt(get0(name, recovered$env)))
  functions <- c(globals[is_function], Filter(is.function, named_objects))
  indirect_names <- unlist(lapply(functions, names_in_function))
  is_named <- names(globals) %in% c(direct_names, indirect_names)
  globals[is_function | is_named]
}

# Returns the S3 methods that this session, and no package, has registered for the generics of base and stats. R keeps
# the registered methods of a package's generics in the environment .__S3MethodsTable__. of its namespace.
users_methods <- function() {
  base_methods <- as.list(asNamespace("base")[[".__S3MethodsTable__."]])
  stats_methods <- as.list(asNamespace("stats")[[".__S3MethodsTable__."]])
  is_users <- function(method) typeof(method) == "closure" && !isNamespace(topenv(environment(method)))
  Filter(is_users, c(base_methods, stats_methods))
}
