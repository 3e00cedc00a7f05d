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

# Parameters under the names that fingerprint-rs promises, and the criterion.
lmer_params <- function(fit) {
  components <- Map(function(block, group) {
    at <- which(lower.tri(block, diag = TRUE), arr.ind = TRUE)
    a <- rownames(block)[at[, 1]]
    b <- rownames(block)[at[, 2]]
    setNames(block[at], paste0(ifelse(a == b, paste0("var_", a), paste0("cov_", a, ".", b)), "|", group))
  }, unname(VarCorr(fit)), names(getME(fit, "cnms")))
  scale <- if (attr(VarCorr(fit), "useSc")) c(sigma = sigma(fit))
  as.list(c(fixef(fit), unlist(components), scale, criterion = -2 * as.numeric(logLik(fit))))
}

# The resampled data, in which each drawn copy of a cluster is a cluster of its own, with `inner` levels of its own.
stack_clusters <- function(data, group, counts, inner = NULL) {
  rows <- split(seq_len(nrow(data)), factor(data[[group]], unique(data[[group]])))
  drawn <- rows[rep(seq_along(counts), counts)]
  resample <- data[unlist(drawn), ]
  resample[[group]] <- factor(rep(seq_along(drawn), lengths(drawn)))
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
