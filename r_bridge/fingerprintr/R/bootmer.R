# lme4's bootMer, with the refits done by compiled code.

# The names of the function and its arguments are lme4's.
# nolint start: object_name_linter.
fp_bootMer <- function(x, FUN, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA,
                       type = c("parametric", "semiparametric"), verbose = FALSE, .progress = "none", PBargs = list(),
                       parallel = c("no", "multicore", "snow", "future"), ncpus = getOption("boot.ncpus", 1L),
                       cl = NULL) {
  # nolint end
  require_package("lme4")
  call <- match.call()
  if (!inherits(x, c("merMod", "glmmTMB"))) {
    given <- mget(as.character(names(call)[-1]))
    return(replace(do.call(lme4::bootMer, given), "call", list(call)))
  }
  if (!is.numeric(nsim) || !isTRUE(nsim[1] >= 1)) stop("nsim must be a whole number from 1 up.", call. = FALSE)
  nsim <- as.integer(nsim[1])
  statistic <- match.fun(FUN)
  parallel <- if (missing(parallel)) getOption("boot.parallel", "no") else match.arg(parallel)
  if (parallel == "future") require_package("future.apply")
  if (!is.null(seed)) set.seed(seed)
  t0 <- statistic(x)
  if (!is.numeric(t0)) stop("FUN must return a numeric vector, not a ", class(t0)[1], ".", call. = FALSE)
  conditioning <- if (missing(re.form)) list(use.u = use.u) else list(re.form = re.form)
  responses <- new_responses(x, nsim, match.arg(type), conditioning)
  refits <- if (inherits(x, "glmmTMB")) glmmtmb_refitter(x, responses, parent.frame()) else refitter(x, responses)
  one <- function(i) noting(statistic(refits$of(i)), length(t0))
  found <- each_replicate(one, nsim, verbose, progress_setter(.progress, PBargs), parallel, ncpus, cl)
  mle <- list(beta = lme4::getME(x, "beta"), theta = lme4::getME(x, "theta"))
  if (lme4::isLMM(x)) mle$sigma <- stats::sigma(x)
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
    simulate <- if (inherits(x, "glmmTMB")) glmmtmb_responses else mermod_responses
    return(simulate(x, nsim, conditioning))
  }
  if (!isTRUE(conditioning$use.u)) {
    stop("type = \"semiparametric\" needs use.u = TRUE, and takes no re.form.", call. = FALSE)
  }
  if (stats::family(x)$family != "gaussian") {
    stop(
      "The residuals of a generalised model differ in distribution, so they cannot be exchanged. Use ",
      "type = \"parametric\".", call. = FALSE
    )
  }
  fitted <- stats::na.omit(stats::fitted(x))
  residuals <- stats::na.omit(stats::residuals(x, "response"))
  lapply(seq_len(nsim), function(i) c(fitted) + sample(c(residuals), replace = TRUE))
}

# Whether bootMer's `use.u` or `re.form` keeps the modes of every random effect, or of none.
keeps_all_modes <- function(conditioning) {
  if ("re.form" %in% names(conditioning)) is.null(conditioning$re.form) else isTRUE(conditioning$use.u)
}

keeps_no_modes <- function(conditioning) !keeps_all_modes(conditioning) && !"|" %in% all.names(conditioning$re.form)

mermod_responses <- function(x, nsim, conditioning) {
  if (!keeps_all_modes(conditioning)) refuse_simulation(x)
  if (is_dispersed(x) && stats::family(x)$family != "gaussian") {
    return(dispersed_responses(x, nsim))
  }
  do.call(stats::simulate, c(list(as_if_unscaled(x), nsim = nsim, na.action = stats::na.exclude), conditioning))
}

# About the fitted means. Some releases of lme4 take sigma itself for the shape or the dispersion, where it is a root.
dispersed_responses <- function(x, nsim) {
  means <- rep(x@resp$mu, nsim)
  shape <- x@resp$weights / stats::sigma(x)^2
  if (stats::family(x)$family == "Gamma") {
    values <- stats::rgamma(length(means), shape = shape, rate = shape / means)
  } else {
    require_package("statmod")
    values <- getExportedValue("statmod", "rinvgauss")(length(means), mean = means, shape = shape)
  }
  as.data.frame(matrix(values, ncol = nsim))
}

# simulate() multiplies a scaled fit's columns by the coefficients of the user's. This copy takes them for the user's.
as_if_unscaled <- function(fit) {
  x <- fit@pp$X
  if (is_scaled(x)) {
    attributes(x)[c("scaled:scale", "scaled:center")] <- NULL
    fit@pp <- copier(fit@pp, c("X", "Zt", "Lind"))(list(X = x))
  }
  fit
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
    again <- lme4::refit(x, structure(y, na.action = dropped), control = control)
    if (anyNA(again@beta)) again <- within_limits(again)
    if (estimates_size(x)) with_best_size(again, control) else again
  }
  list(of = of, engine = if (is.null(found)) "lme4" else "compiled")
}

# refit() holds a negative binomial's theta. This is the search for it that glmer.nb makes.
with_best_size <- function(fit, control) {
  search <- get("optTheta", asNamespace("lme4"))
  search(fit, interval = log(size_of(stats::family(fit))) + c(-3, 3), tol = 5e-5, control = control)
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
    return(on_workers(seq_len(nsim), one, ncpus, list(env = globalenv())))
  }
  if (parallel == "future") {
    packages <- intersect(c("lme4", "glmmTMB"), loadedNamespaces())
    return(future.apply::future_lapply(seq_len(nsim), one, future.seed = TRUE, future.packages = packages))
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
