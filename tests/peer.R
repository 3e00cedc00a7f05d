# The R side of real_r.py: helpers for the tests, and a loop that answers one request for each line of input.
suppressMessages({
  library(lme4)
  library(evd)
  library(splines)
  library(jsonlite)
})

tight <- lmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5), calc.derivs = FALSE,
  check.nobs.vs.nRE = "ignore"
)

# glmer's deviance is only as exact as its inner iteration, which must be tightened as well.
tight_glmer <- glmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-7, maxfun = 1e5), calc.derivs = FALSE, tolPwrss = 1e-13
)

covariance_entries <- function(block, group) {
  at <- which(lower.tri(block, diag = TRUE), arr.ind = TRUE)
  a <- rownames(block)[at[, 1]]
  b <- rownames(block)[at[, 2]]
  setNames(block[at], paste0(ifelse(a == b, paste0("var_", a), paste0("cov_", a, ".", b)), "|", group))
}

# Parameters under the names that fingerprint-rs promises, and the criterion.
lmer_params <- function(fit) {
  scale <- if (fit@devcomp$dims[["useSc"]]) c(sigma = sigma(fit))
  groups <- sub("^(\\w+):(\\w+:\\w+)$", "\\1:(\\2)", names(getME(fit, "cnms"))) # Newer ones write c:b:a for c:(b:a).
  components <- Map(covariance_entries, unname(VarCorr(fit)), groups)
  as.list(c(fixef(fit), unlist(components), scale, criterion = -2 * as.numeric(logLik(fit))))
}

# The argument of a fit's deviance function that stands for parameters named as above.
deviance_point <- function(fit, params) {
  scale <- if (attr(VarCorr(fit), "useSc")) params[["sigma"]] else 1 # Newer releases leave it out for glmer.
  sizes <- lengths(getME(fit, "cnms"))
  entries <- sizes * (sizes + 1) / 2
  components <- split(params[length(fixef(fit)) + seq_len(sum(entries))], rep(seq_along(sizes), entries))
  theta <- Map(function(values, size) {
    lower <- lower.tri(diag(size), diag = TRUE)
    upper <- t(replace(diag(size), lower, values / scale^2))
    t(chol(upper + diag(1e-12 * diag(upper) + 1e-24, size)))[lower]
  }, components, sizes)
  c(unlist(theta), if (isGLMM(fit) && fit@devcomp$dims[["nAGQ"]] > 0) params[seq_along(fixef(fit))])
}

# How `ours` compares with the fit that `call` made.
judge <- function(fit, call, ours, allowed, variables) {
  theirs <- head(unlist(lmer_params(fit)), -1)
  if (isTRUE(all(abs(ours - theirs[names(ours)]) < allowed))) {
    return("same")
  }
  call$devFunOnly <- TRUE
  deviance <- eval(call, variables)
  gain <- deviance(deviance_point(fit, theirs)) - deviance(deviance_point(fit, ours[names(theirs)]))
  if (gain > 0) "ours is better" else paste("ours is worse by", -gain)
}

# As lmer_params, for glmmTMB and clmm.
other_params <- function(fit) {
  blocks <- if (inherits(fit, "clmm")) ordinal::VarCorr(fit) else VarCorr(fit)$cond
  components <- unlist(unname(Map(covariance_entries, blocks, names(blocks))))
  if (inherits(fit, "clmm")) {
    return(as.list(c(fit$beta, components, fit$alpha, criterion = -2 * fit$logLik)))
  }
  beta <- fixef(fit)
  prefixed <- function(prefix, values) setNames(values, sprintf("%s_%s", prefix, names(values)))
  dispersion <- if (length(beta$disp) == 1) c(dispersion = sigma(fit)) else prefixed("disp", beta$disp)
  as.list(c(beta$cond, components, dispersion, prefixed("zi", beta$zi), criterion = 2 * fit$fit$objective))
}

tight_tmb <- function() glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 1e4, eval.max = 1e4, rel.tol = 1e-13))

# The resampled data, in which each drawn copy of a cluster is a cluster of its own, with `inner` levels of its own.
stack_clusters <- function(data, group, counts, inner = NULL) {
  rows <- split(seq_len(nrow(data)), match(data[[group]], unique(data[[group]])))
  drawn <- rows[rep(seq_along(counts), counts)]
  resample <- list2DF(lapply(data, `[`, unlist(drawn, use.names = FALSE))) # Unique row names are slow to make.
  resample[[group]] <- rep(factor(seq_along(drawn)), lengths(drawn))
  for (name in inner) resample[[name]] <- factor(paste(resample[[group]], resample[[name]]))
  resample
}

describe_columns <- function(data) {
  lapply(as.data.frame(data), function(x) {
    if (!is.factor(x)) {
      return(list(values = as.numeric(x)))
    }
    list(values = as.character(x), levels = levels(x), ordered = is.ordered(x))
  })
}

decode <- function(value) {
  if (is.null(value$columns)) {
    return(value$plain)
  }
  columns <- lapply(value$columns, function(x) {
    if (is.null(x$levels)) x$values else factor(x$values, x$levels, ordered = x$ordered)
  })
  data.frame(columns, check.names = FALSE)
}

answer <- function(request) {
  variables <- list2env(lapply(request$values, decode), parent = globalenv())
  list(value = suppressMessages(suppressWarnings(eval(parse(text = request$code), variables))))
}

input <- file("stdin", "r")
cat("ready\n")
while (length(readLines(input, 1))) {
  reply <- tryCatch(answer(fromJSON(commandArgs(TRUE))), error = function(e) list(error = conditionMessage(e)))
  cat(toJSON(reply, digits = I(17), auto_unbox = TRUE, na = "null"), "\n")
  flush(stdout())
}
