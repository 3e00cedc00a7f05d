# lme4's bootMer, with the refits done by compiled code.

# The names of the function and its arguments are lme4's.
# nolint start: object_name_linter.
fp_bootMer <- function(x, FUN, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA,
                       type = c("parametric", "semiparametric"), verbose = FALSE, .progress = "none", PBargs = list(),
                       parallel = c("no", "multicore", "snow"), ncpus = getOption("boot.ncpus", 1L), cl = NULL) {
  # nolint end
  require_package("lme4")
  call <- match.call()
  if (!inherits(x, "merMod")) {
    given <- mget(as.character(names(call)[-1]))
    return(replace(do.call(lme4::bootMer, given), "call", list(call)))
  }
  if (!is.numeric(nsim) || !isTRUE(nsim[1] >= 1)) stop("nsim must be a whole number from 1 up.", call. = FALSE)
  nsim <- as.integer(nsim[1])
  statistic <- match.fun(FUN)
  parallel <- if (missing(parallel)) getOption("boot.parallel", "no") else match.arg(parallel)
  if (!is.null(seed)) set.seed(seed)
  t0 <- statistic(x)
  if (!is.numeric(t0)) stop("FUN must return a numeric vector, not a ", class(t0)[1], ".", call. = FALSE)
  conditioning <- if (missing(re.form)) list(use.u = use.u) else list(re.form = re.form)
  responses <- new_responses(x, nsim, match.arg(type), conditioning)
  refits <- refitter(x, responses)
  one <- function(i) noting(statistic(refits$of(i)), length(t0))
  found <- each_replicate(one, nsim, verbose, progress_setter(.progress, PBargs), parallel, ncpus, cl)
  mle <- c(lme4::getME(x, c("beta", "theta")), if (lme4::isLMM(x)) list(sigma = stats::sigma(x)))
  values <- matrix(unlist(lapply(found, `[[`, "value")), nsim, byrow = TRUE, dimnames = list(NULL, names(t0)))
  result <- list(
    t0 = t0, t = values, R = nsim, data = stats::model.frame(x), seed = get0(".Random.seed", globalenv()),
    statistic = statistic, sim = "parametric", call = call, ran.gen = "simulate(<lmerMod>, 1, *)", mle = mle
  )
  as_bootmer(result, found, refits$engine)
}

# Drawn as bootMer draws them, so that a seed gives the same.
new_responses <- function(x, nsim, type, conditioning) {
  if (type == "parametric") {
    return(do.call(stats::simulate, c(list(x, nsim = nsim, na.action = stats::na.exclude), conditioning)))
  }
  if (!isTRUE(conditioning$use.u)) {
    stop("type = \"semiparametric\" needs use.u = TRUE, and takes no re.form.", call. = FALSE)
  }
  if (lme4::isGLMM(x)) warning("Residuals of a generalised model are not alike in distribution.", call. = FALSE)
  fitted <- stats::na.omit(stats::fitted(x))
  residuals <- stats::na.omit(stats::residuals(x, "response"))
  lapply(seq_len(nsim), function(i) c(fitted) + sample(c(residuals), replace = TRUE))
}

# `of` gives the fit to the i-th response. lme4 refits whichever we cannot.
refitter <- function(x, responses) {
  model <- attempt(describe_mixed(x, "auto"))
  assemble <- if (!is.null(model)) attempt(assembler(x))
  table <- if (!is.null(assemble)) attempt(response_matrix(responses, model))
  found <- if (!is.null(table)) call_python("estimates", model = model, responses = table)
  if (is.null(found)) message("This model is not compiled, so lme4 refits it, no sooner than in bootMer.")
  values <- if (!is.null(found)) matrix(found$values, ncol = length(responses))
  dropped <- attr(x@frame, "na.action")
  process <- Sys.getpid()
  control <- attempt(eval(x@call$control, environment(stats::formula(x))))
  of <- function(i) {
    y <- responses[[i]]
    if (NROW(y) > nrow(x@frame)) y <- take_rows(y, -dropped)
    if (!is.null(found) && !found$failed[i]) {
      if (process != Sys.getpid()) { # lme4's pointers do not survive the way to a worker.
        assemble <<- assembler(x)
        process <<- Sys.getpid()
      }
      return(assemble(y, values[, i]))
    }
    lme4::refit(x, structure(y, na.action = dropped), control = control)
  }
  list(of = of, engine = if (is.null(found)) "lme4" else "compiled")
}

# The value, or NA; and the text of each kind of condition.
noting <- function(expression, size) {
  notes <- list()
  note <- function(kind, restart) {
    function(condition) {
      notes[[kind]] <<- c(notes[[kind]], trimws(conditionMessage(condition)))
      if (!is.null(restart)) invokeRestart(restart) else rep(NA_real_, size)
    }
  }
  checked <- function(value) {
    if (length(value) != size) stop("FUN gave ", length(value), " values, not ", size)
    if (!is.numeric(value) && !is.logical(value)) stop("FUN gave a ", class(value)[1], ", not numbers")
    value
  }
  value <- tryCatch(
    withCallingHandlers(
      checked(expression), message = note("message", "muffleMessage"), warning = note("warning", "muffleWarning")
    ),
    error = note("error", NULL)
  )
  list(value = value, notes = notes)
}

progress_setter <- function(kind, arguments) {
  if (kind == "none") {
    return(function(share) NULL)
  }
  find <- function(name) if (kind == "txt") getExportedValue("utils", name) else get(name, globalenv())
  bar <- do.call(find(paste0(kind, "ProgressBar")), arguments)
  set <- find(paste0("set", toupper(substr(kind, 1, 1)), substring(kind, 2), "ProgressBar"))
  function(share) set(bar, share)
}

each_replicate <- function(one, nsim, verbose, advance, parallel, ncpus, cl) {
  if (parallel == "multicore" && ncpus > 1) {
    return(on_workers(seq_len(nsim), one, ncpus))
  }
  if (parallel == "snow" && (ncpus > 1 || !is.null(cl))) {
    if (is.null(cl)) {
      cl <- parallel::makePSOCKcluster(ncpus)
      on.exit(parallel::stopCluster(cl))
      parallel::clusterCall(cl, eval, bquote(.libPaths(.(.libPaths()))), globalenv())
      parallel::clusterCall(cl, library, "lme4", character.only = TRUE)
    }
    return(parallel::parLapply(cl, seq_len(nsim), one))
  }
  lapply(seq_len(nsim), function(i) {
    found <- one(i)
    if (verbose) cat(sprintf("%5d :", i), format(found$value), "\n")
    advance(i / nsim)
    found
  })
}

# With the attributes that lme4's methods read.
as_bootmer <- function(result, found, engine) {
  kinds <- c("factory-message" = "message", "factory-warning" = "warning", "factory-error" = "error")
  notes <- lapply(kinds, function(kind) table(unlist(lapply(found, function(each) each$notes[[kind]])), dnn = NULL))
  errors <- notes[["factory-error"]]
  if (sum(errors)) {
    commonest <- names(which.max(errors))
    warning(sum(errors), " of ", result$R, " replicates failed, most often with: ", commonest, call. = FALSE)
  }
  structure(
    result, class = c("bootMer", "boot"), bootFail = sum(errors), boot.fail.msgs = if (sum(errors)) errors,
    boot.all.msgs = notes, boot_type = "boot", engine = engine
  )
}
