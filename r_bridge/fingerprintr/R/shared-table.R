# Finding the data of a fit, and making of it a table of the rows that were used and a call that fits to such a table.

refuse_fit <- function(...) stop(errorCondition(paste0(...), class = "fp_refusal"))

# `caller` stands in for the formula's environment where there is none.
recover_table <- function(fit, adapter, caller) {
  made <- making_of(fit, adapter, caller)
  call <- made$call
  data <- find_data(call, made$home, adapter, made$at_home)
  holder <- table_holder(fit, data, made$formula, made$home, adapter)
  rows <- used_rows(fit, adapter, call$subset, holder, rownames(data))
  for (i in setdiff(seq_along(call)[-1], made$main)) call[i] <- list(hold_argument(holder, call[[i]], c(names(call)[i], "")[1]))
  response <- NULL
  if (length(made$main)) {
    columns <- grep("^[(]", names(data), value = TRUE, invert = TRUE) # A model frame has "(weights)".
    formula <- call[[made$main]] <- hold_terms(holder, without_dot(made$formula, columns))
    if (length(formula) == 3 && is.name(formula[[2]])) response <- as.character(formula[[2]])
  }
  if (!is.null(data) || length(made$main)) call$data <- quote(.resample)
  call$subset <- NULL
  table <- take_rows(as_frame(holder$data, holder$n, data), rows$rows)
  c(rows, held_call(call, made$fitter, holder), list(table = table, holder = holder, source = made$call$data, response = response))
}

# The fit's `call` and `fitter`; its `formula`, which is the call's argument `main`; and where to look for what they
# name. That `home` is known to be the place of the call, `at_home`, only if the formula was written in it.
making_of <- function(fit, adapter, caller) {
  call <- if (is.null(adapter$call)) attempt(stats::getCall(fit)) else adapter$call
  if (!is.call(call)) call <- as.call(list(function(data) stats::update(fit, data = data)))
  formula <- attempt(stats::formula(fit))
  # These fitters do not keep the formula's environment.
  kept <- inherits(formula, "formula") && !inherits(fit, c("gam", "nlmerMod", "nlme", "gnls"))
  home <- if (kept && is.environment(environment(formula))) environment(formula) else caller
  fitter <- find_fitter(call[[1]], home, fit)
  if (!is.null(matched <- attempt(match.call(fitter, call)))) call <- matched
  main <- if (inherits(formula, "formula")) main_argument(call)
  written <- length(main) && head_of(call[[main]]) == "~" && !inherits(call[[main]], "formula")
  formula <- if (written) call[[main]] else if (length(main)) formula
  list(call = call, fitter = fitter, formula = formula, main = main, home = home, at_home = kept && written)
}

# A package need not be attached, and may record a method that it does not export. Under lapply(), the name is FUN.
find_fitter <- function(name, home, fit) {
  found <- if (is.name(name)) get0(as.character(name), home, mode = "function") else attempt(eval(name, home))
  for (wanted in c(if (is.name(name)) as.character(name), class(fit)[1])) {
    for (package in loadedNamespaces()) {
      if (is.null(found)) found <- get0(wanted, asNamespace(package), mode = "function", inherits = FALSE)
    }
  }
  if (!is.function(found)) {
    refuse_fit("This ", class(fit)[1], " fit was made by ", deparse1(name), "(), which is not loaded. Load its package.")
  }
  found
}

main_argument <- function(call) {
  named <- which(names(call) %in% c("formula", "fixed", "model", "form"))
  utils::head(c(named, which(vapply(as.list(call), head_of, "") == "~")), 1)
}

# Away from home the data may only be out of sight, and then the fit's own copy serves.
find_data <- function(call, home, adapter, at_home) {
  if (is.null(call$data)) {
    return(if (is.function(call[[1]])) attempt(adapter$own_data()))
  }
  data <- attempt(eval(call$data, home))
  if (is.function(data)) data <- NULL
  if (is.null(data) && !at_home) data <- attempt(adapter$own_data())
  if (is.null(data)) {
    refuse_fit(
      "The data of this fit, ", shortened(call$data), ", is gone: it is no longer where the fit was made. Restore it, ",
      "or fit the model again."
    )
  }
  if (is.list(data)) data else if (is.environment(data)) as.list(data) else as.data.frame(data)
}

shortened <- function(node) if (nchar(deparse1(node)) < 60) deparse1(node) else "as given in its call"

# A list in place of a data frame may hold constants too.
table_holder <- function(fit, data, formula, home, adapter) {
  variables <- if (!is.null(formula)) c(formula[[2]], lapply(all.vars(formula), as.name))
  sizes <- vapply(variables, function(node) NROW(attempt(eval(node, data, home))), 0L)
  n <- if (is.data.frame(data)) nrow(data) else c(sizes[sizes > 1], attempt(stats::nobs(fit)))[1]
  if (is.null(n) || is.na(n)) {
    refuse_fit("The data of this ", class(fit)[1], " fit is gone, or is not named by its call. Fit it with data = .")
  }
  by_row <- vapply(as.list(data), NROW, 0L) == n
  others <- list2env(as.list(data)[!by_row], parent = home)
  coefficients <- intersect(names(adapter$coefficients(fit)), all.vars(formula))
  new_holder(as.list(data)[by_row], n, others, adapter, coefficients)
}

# `rows` are positions in the data, and `dropped` among those that `subset` chose.
used_rows <- function(fit, adapter, subset, holder, row_names) {
  chosen <- value_of(holder, subset)
  if (inherits(chosen, "formula")) chosen <- value_of(holder, chosen[[2]])
  rows <- stats::setNames(seq_len(holder$n), row_names)
  if (!is.null(chosen)) rows <- rows[chosen]
  dropped <- if (!is.null(adapter$rows)) which(!rows %in% adapter$rows) else attempt(stats::na.action(fit))
  if (is.null(dropped) && !inherits(fit, "lm")) dropped <- attr(attempt(stats::model.frame(fit)), "na.action")
  dropped <- union(as.integer(dropped), which(is.na(rows)))
  list(rows = unname(rows[!seq_along(rows) %in% dropped]), dropped = sort(dropped))
}

# nlme reads a model's defaults from the attributes of grouped data.
as_frame <- function(columns, n, original) {
  own <- if (inherits(original, "groupedData")) attributes(original) else list(class = "data.frame")
  own[c("names", "row.names")] <- list(as.character(names(columns)), c(NA, -n))
  `attributes<-`(columns, own)
}

# Indexing a data frame would spend most of its time on making the repeated rows' names unique.
take_rows <- function(data, rows) {
  if (is.data.frame(data)) {
    return(as_frame(lapply(unclass(data), take_rows, rows), length(rows), data))
  }
  if (is.null(dim(data))) data[rows] else data[rows, , drop = FALSE]
}

# Refits may come long after, so the call gets its own copy of every other object that it names.
held_call <- function(call, fitter, holder) {
  env <- new.env(parent = holder$others)
  for (name in setdiff(all.vars(call), names(holder$data))) {
    if (!is.null(value <- attempt(get0(name, holder$others)))) env[[name]] <- value
  }
  if (is.name(call[[1]])) env[[as.character(call[[1]])]] <- fitter
  list(call = call, env = env, loose = intersect(holder$held, vapply(Filter(is.name, as.list(call)), as.character, "")))
}

# Some fitters look for their data, or for weights, where the formula was made.
fit_table <- function(held, table) {
  expose(held, table)
  eval(held$call, held$env)
}

expose <- function(held, table) list2env(c(list(.resample = table), .subset(table, held$loose)), held$env)
