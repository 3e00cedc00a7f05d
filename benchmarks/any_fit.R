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

for (name in if (length(commandArgs(TRUE)) > 1) commandArgs(TRUE)[-1] else names(examples)) {
  case <- examples[[name]]
  data <- case$data
  fit <- quietly(eval(case$call))
  plain <- if (name == "afex") lme4::lmer(formula(fit$full_model), fit$data) else fit
  own <- case$coefficients(plain)
  units <- resampler(case)
  refit <- function(all, i) {
    data <- units$of(i)
    if (name == "afex") contrasts(data$Machine) <- "contr.sum"
    call <- replace(if (name == "lavaan") plain@call else update(plain, evaluate = FALSE), "data", list(quote(data)))
    call[names(case$arguments)] <- case$arguments
    found <- tryCatch(case$coefficients(eval(call)), error = function(e) NA * own)
    if (length(found) == length(own)) c(found) else NA * c(own)
  }
  engine <- quietly(fp_boot(fit, 2, seed = 1))$engine
  each <- seconds(for (i in 1:5) refit(NULL, sample(units$n, replace = TRUE))) / 5
  # The loop is run for about 10 s, and scaled. Where we run the same loop, both do that many, or 200.
  n_loop <- min(2000, max(50 * ceiling(10 / each / 50), if (engine == "update") 200))
  n <- if (engine == "update") n_loop else 2000
  quietly(fp_boot(fit, if (engine == "update") 2 else n, seed = 1))
  times <- replicate(3, c(
    loop = seconds(boot::boot(seq_len(units$n), refit, n_loop)) * n / n_loop,
    ours = seconds(confint(fp_boot(fit, n))),
    refit = if (engine == "update") NA else seconds(confint(fp_boot(fit, n, method = "refit")))
  ))
  b <- quietly(fp_boot(fit, if (engine == "update") 50 else n, seed = 1))
  exact <- quietly(fp_boot(fit, b$R, seed = 1, method = "refit"))
  spread <- exact$table$std_error
  set.seed(1)
  counts <- t(rmultinom(20, units$n, rep(1, units$n)))
  mine <- quietly(fp_boot(fit, counts = counts))$t[, seq_along(own), drop = FALSE]
  theirs <- quietly(t(apply(counts, 1, function(row) refit(NULL, rep(seq_along(row), row)))))
  compared <- complete.cases(theirs)
  gaps <- abs(t(mine - theirs))[, compared] / spread[seq_along(own)]
  ends <- ifelse(confint(b) == confint(exact), 0, abs(confint(b) - confint(exact)) / spread)
  cat(jsonlite::toJSON(auto_unbox = TRUE, digits = 8, c(as.list(apply(times, 1, median)), list(
    name = name, engine = engine, resamples = n, compared = sum(compared), endpoints = max(ends),
    replicates = min(max(replace(gaps, is.na(gaps), Inf)), 1e9)
  ))), "\n")
}
