# fp_boot beside boot::boot, a line of JSON for each class.
# Arguments: the library that holds fingerprintr, and any of the examples' names.
library(fingerprintr, lib.loc = commandArgs(TRUE)[1])
source("benchmarks/any_fit_models.R")
quietly <- function(expression) suppressWarnings(suppressMessages(expression))
seconds <- function(expression) system.time(quietly(expression))[["elapsed"]]

# The resample that draws these rows, individuals or clusters.
resampler <- function(case) {
  data <- case$data
  if (!is.null(case$frequencies)) {
    people <- rep(seq_len(nrow(data)), data[[case$frequencies]])
    return(list(n = length(people), of = function(i) replace(data, case$frequencies, tabulate(people[i], nrow(data)))))
  }
  if (is.null(case$clusters)) {
    return(list(n = nrow(data), of = function(i) data[i, ]))
  }
  rows <- split(seq_len(nrow(data)), match(data[[case$clusters]], unique(data[[case$clusters]])))
  list(n = length(rows), of = function(i) {
    replace(data[unlist(rows[i]), ], case$clusters, factor(rep(seq_along(i), lengths(rows[i]))))
  })
}

# The fit's call, as update() gives it, for the resample of those units.
refitter <- function(name, case, fit, units) {
  plain <- if (name == "afex") lme4::lmer(formula(fit$full_model), fit$data) else fit
  own <- case$coefficients(plain)
  function(all, i) {
    data <- units$of(i)
    if (name == "afex") contrasts(data$Machine) <- "contr.sum"
    call <- replace(if (name == "lavaan") plain@call else update(plain, evaluate = FALSE), "data", list(quote(data)))
    call[names(case$arguments)] <- case$arguments
    found <- tryCatch(case$coefficients(eval(call)), error = function(e) NA * own)
    if (length(found) == length(own)) c(found) else NA * c(own)
  }
}

# The loop is run for about 10 s, and scaled.
timings <- function(fit, engine, refit, n_units) {
  each <- seconds(for (i in 1:5) refit(NULL, sample(n_units, replace = TRUE))) / 5
  n_loop <- min(2000, 50 * ceiling(10 / each / 50))
  if (engine == "update") {
    return(paired_timings(fit, refit, n_units, max(n_loop, 200), if (each < 0.15) 7 else 3))
  }
  quietly(fp_boot(fit, 2000, seed = 1))
  times <- replicate(3, c(
    loop = seconds(boot::boot(seq_len(n_units), refit, n_loop)) * 2000 / n_loop,
    ours = seconds(confint(fp_boot(fit, 2000, type = "percentile"))), default = seconds(confint(fp_boot(fit, 2000))),
    refit = seconds(confint(fp_boot(fit, 2000, type = "percentile", method = "refit")))
  ))
  c(as.list(apply(times, 1, median)), resamples = 2000)
}

# Where we run the same loop the gap is less than the noise, so both have the same resamples, and the turn with the
# median ratio counts.
paired_timings <- function(fit, refit, n_units, n, turns) {
  times <- replicate(turns, {
    loop <- seconds(looped <- boot::boot(seq_len(n_units), refit, n))
    counts <- boot::boot.array(looped)
    c(loop = loop, ours = seconds(confint(fp_boot(fit, counts = counts, type = "percentile"))))
  })
  middle <- times[, order(times["loop", ] / times["ours", ])[(turns + 1) / 2]]
  taken <- seconds(default <- fp_boot(fit, n, seed = 1))
  c(as.list(middle), default = taken, calls = default$n_evaluations / n, resamples = n)
}

# The replicates are those of the first twenty resamples that the package itself can fit.
errors <- function(fit, n, refit, n_units) {
  b <- quietly(fp_boot(fit, n, seed = 1))
  exact <- quietly(fp_boot(fit, n, seed = 1, method = "refit"))
  spread <- exact$table$std_error
  set.seed(1)
  drawn <- t(rmultinom(100, n_units, rep(1, n_units)))
  counts <- theirs <- NULL
  for (tried in seq_len(nrow(drawn))) {
    found <- quietly(refit(NULL, rep(seq_len(n_units), drawn[tried, ])))
    if (anyNA(found)) next
    counts <- rbind(counts, drawn[tried, ])
    theirs <- cbind(theirs, found)
    if (nrow(counts) == 20) break
  }
  stopifnot(nrow(counts) == 20)
  own <- seq_len(nrow(theirs))
  gaps <- abs(t(quietly(fp_boot(fit, counts = counts, type = "percentile"))$t)[own, ] - theirs) / spread[own]
  ends <- ifelse(confint(b) == confint(exact), 0, abs(confint(b) - confint(exact)) / spread)
  list(unfitted = tried - 20, endpoints = max(ends), replicates = min(max(replace(gaps, is.na(gaps), Inf)), 1e9))
}

for (name in if (length(commandArgs(TRUE)) > 1) commandArgs(TRUE)[-1] else names(examples)) {
  case <- examples[[name]]
  data <- case$data
  fit <- quietly(eval(case$call))
  units <- resampler(case)
  refit <- refitter(name, case, fit, units)
  engine <- quietly(fp_boot(fit, 2, seed = 1))$engine
  found <- c(timings(fit, engine, refit, units$n), errors(fit, if (engine == "update") 50 else 2000, refit, units$n))
  cat(jsonlite::toJSON(c(list(name = name, engine = engine), found), auto_unbox = TRUE, digits = 8), "\n")
}
