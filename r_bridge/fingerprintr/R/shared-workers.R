# Sharing refits among processes: forks where the system has them, and otherwise a socket cluster.

# The socket cluster, and the work that it has been given.
pool <- new.env()

can_fork <- function() isTRUE(getOption("fingerprintr.fork", .Platform$OS.type == "unix"))

# The result of `work` for each item. `held` has the call that the work evaluates.
on_workers <- function(items, work, n_jobs, held) {
  if (n_jobs == 1 || length(items) == 1) {
    return(lapply(items, work))
  }
  found <- if (can_fork()) parallel::mclapply(items, work, mc.cores = n_jobs) else on_sockets(items, work, n_jobs, held)
  if (!all(vapply(found, is.list, NA))) stop("A worker ended without its refits. Try a smaller n_jobs.", call. = FALSE)
  found
}

on_sockets <- function(items, work, n_jobs, held) {
  finished <- FALSE
  on.exit(if (!finished) stop_workers()) # After an interrupt, they may still owe results.
  if (!identical(pool$work, work)) {
    stop_workers()
    pool$cluster <- parallel::makePSOCKcluster(n_jobs)
    session <- list(
      libraries = .libPaths(), attached = rev(.packages()), options = options("contrasts", "na.action"),
      generator = RNGkind()
    )
    parallel::clusterCall(pool$cluster, at_top(copy_session), session)
    parallel::clusterCall(pool$cluster, at_top(receive_work), work, needed_globals(held), own_methods())
    pool$work <- work
  }
  found <- parallel::parLapply(pool$cluster, items, at_top(function(item) get(".fingerprintr_work", globalenv())(item)))
  finished <- TRUE
  found
}

stop_workers <- function() {
  if (!is.null(pool$cluster)) attempt(parallel::stopCluster(pool$cluster))
  pool$cluster <- NULL
  pool$work <- NULL
}

# A function that takes nothing of this session with it to a worker.
at_top <- function(f) `environment<-`(f, baseenv())

copy_session <- function(session) {
  .libPaths(session$libraries)
  for (name in session$attached) suppressMessages(library(name, character.only = TRUE))
  options(session$options)
  do.call(RNGkind, as.list(session$generator))
  NULL
}

receive_work <- function(work, globals, methods) {
  list2env(c(globals, methods, list(.fingerprintr_work = work)), globalenv())
  list2env(methods, baseenv()[[".__S3MethodsTable__."]])
  NULL
}

# The global functions, which may be methods, and the global variables that they or the call may read.
needed_globals <- function(held) {
  globals <- as.list(globalenv(), all.names = TRUE)
  named_in <- function(value) {
    if (is.function(value) && !is.primitive(value)) unlist(lapply(c(formals(value), list(body(value))), all.names))
  }
  named <- c(all.names(held$call), unlist(lapply(held$holder$recipes, function(recipe) all.names(recipe$node))))
  functions <- c(Filter(is.function, globals), lapply(unique(named), function(name) attempt(get0(name, held$env))))
  globals[vapply(globals, is.function, NA) | names(globals) %in% c(named, unlist(lapply(functions, named_in)))]
}

# The S3 methods that this session, and no package, has registered for the generics of base and stats.
own_methods <- function() {
  tables <- lapply(c("base", "stats"), function(name) asNamespace(name)[[".__S3MethodsTable__."]])
  methods <- do.call(c, lapply(tables, as.list))
  is_own <- function(method) typeof(method) == "closure" && !isNamespace(topenv(environment(method)))
  Filter(is_own, methods)
}
