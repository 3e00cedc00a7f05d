# fp_bootMer(), which stands in for lme4's bootMer() with the refits done by compiled code.
#
# It simulates new responses from a fit (bootmer-responses.R), gets a fit to each (bootmer-lme4.R, bootmer-glmmtmb.R),
# and applies the user's statistic FUN to that. A replicate is the outcome for one response, as record_replicate() gives
# it. A refitter is a list of `fit_to`, a function of i that returns the fit to the i-th response; and `engine`, which
# names what does the refits.

# Bootstraps the statistic FUN of the fit `x`, and returns an object of lme4's class bootMer. A fit that is by neither
# lme4 nor glmmTMB is handed to bootMer() itself. The arguments are bootMer()'s, and ?fp_bootMer describes them.
# nolint start: object_name_linter.
fp_bootMer <- function(x, FUN, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA,
                       type = c("parametric", "semiparametric"), verbose = FALSE, .progress = "none", PBargs = list(),
                       parallel = c("no", "multicore", "snow", "future"), ncpus = getOption("boot.ncpus", 1L),
                       cl = NULL) {
  # nolint end
  require_package("lme4")
  call <- match.call()
  if (!inherits(x, c("merMod", "glmmTMB"))) {
    # bootMer() tells which arguments were left out, so it is passed the values of only those that the call names.
    argument_names <- names(arguments_of(call))
    arguments <- mget(argument_names, envir = environment())
    result <- do.call(lme4::bootMer, arguments)
    result$call <- call
    return(result)
  }
  nsim <- checked_bootmer_nsim(nsim)
  statistic <- match.fun(FUN)
  parallel <- if (missing(parallel)) getOption("boot.parallel", "no") else match.arg(parallel)
  if (parallel == "future") {
    require_package("future.apply")
  }
  if (!is.null(seed)) {
    set.seed(seed)
  }
  t0 <- statistic(x)
  if (!is.numeric(t0)) {
    stop("FUN must return a numeric vector, not a ", class(t0)[1], ".", call. = FALSE)
  }

  # This tells which random effects keep their fitted values, and are not drawn anew.
  conditioning <- if (missing(re.form)) list(use.u = use.u) else list(re.form = re.form)
  responses <- bootmer_responses(x, nsim, match.arg(type), conditioning)
  if (inherits(x, "glmmTMB")) {
    refitter <- glmmtmb_refitter(x, responses, caller = parent.frame())
  } else {
    refitter <- mermod_refitter(x, responses)
  }

  run_replicate <- function(i) {
    statistic_of_refit <- function() statistic(refitter$fit_to(i))
    record_replicate(statistic_of_refit, n_values = length(t0))
  }
  if (runs_in_parallel(parallel, ncpus, cl)) {
    replicates <- replicates_in_parallel(run_replicate, nsim, parallel, ncpus, cl)
  } else {
    set_progress <- progress_setter(.progress, PBargs)
    replicates <- replicates_in_turn(run_replicate, nsim, verbose = verbose, set_progress = set_progress)
  }
  new_bootmer(x, t0, replicates, statistic, call, refitter$engine)
}

# Returns the number of replicates as an integer. Like bootMer(), it takes the first of several and drops a fraction.
checked_bootmer_nsim <- function(nsim) {
  if (!is.numeric(nsim) || is.na(nsim[1]) || nsim[1] < 1) {
    stop("nsim must be a whole number from 1 up.", call. = FALSE)
  }
  as.integer(nsim[1])
}

# Returns an object of class bootMer, with the fields and attributes that lme4's and boot's methods read, and with the
# attribute `engine`. `t0` is the `statistic` of the original `fit`. It warns if any of the `replicates` failed.
new_bootmer <- function(fit, t0, replicates, statistic, call, engine) {
  nsim <- length(replicates)
  values <- unlist(lapply(replicates, function(replicate) replicate$value))
  estimates <- list(beta = lme4::getME(fit, "beta"), theta = lme4::getME(fit, "theta"))
  if (lme4::isLMM(fit)) {
    estimates$sigma <- stats::sigma(fit)
  }
  result <- list(
    t0 = t0,
    t = matrix(values, nsim, byrow = TRUE, dimnames = list(NULL, names(t0))),
    R = nsim,
    data = stats::model.frame(fit),
    seed = get0(".Random.seed", globalenv()),
    statistic = statistic,
    sim = "parametric",
    call = call,
    ran.gen = "simulate(<lmerMod>, 1, *)",
    mle = estimates
  )

  error_counts <- count_conditions(replicates, "error")
  condition_counts <- list(
    "factory-message" = count_conditions(replicates, "message"),
    "factory-warning" = count_conditions(replicates, "warning"),
    "factory-error" = error_counts
  )
  n_failed <- sum(error_counts)
  failure_counts <- NULL
  if (n_failed > 0) {
    failure_counts <- error_counts
    commonest <- names(which.max(error_counts))
    warning(
      n_failed, " of ", nsim, " replicates failed, most often with: ", commonest,
      "\nSee the result's attribute boot.fail.msgs for all the errors.", call. = FALSE
    )
  }
  structure(
    result,
    class = c("bootMer", "boot"), bootFail = n_failed, boot.fail.msgs = failure_counts,
    boot.all.msgs = condition_counts, boot_type = "boot", engine = engine
  )
}

# Returns a table of how often the `replicates` gave each text as a `kind` of condition: "message", "warning" or
# "error".
count_conditions <- function(replicates, kind) {
  texts <- lapply(replicates, function(replicate) replicate$conditions[[kind]])
  table(unlist(texts), dnn = NULL)
}
