# A table of the rows that a fit used, and a call that fits to any such table.

# `caller` stands in for the formula's environment where there is none.
recover_table <- function(fit, adapter, caller) {
  made <- making_of(fit, adapter, caller)
  call <- made$call
  data <- find_data(call, made, adapter)
  holder <- table_holder(fit, data, made$formula, made$home, adapter)
  rows <- used_rows(fit, adapter, call$subset, holder, data)
  if (adapter$late) holder$late <- rows$rows
  if (is.data.frame(data)) note_data_recipes(holder, call, made$formula)
  holder$fixed_choice <- made$fixed_choice
  if (!is.null(made$choice)) {
    note_recipe(holder, "=subset", call$subset, "subset", made$choice, "data")
  } else if (is.call(call$subset)) {
    note_recipe(holder, "=subset", call$subset, "subset", argument = "subset")
  }
  for (i in setdiff(seq_along(call)[-1], c(made$main, which(names(call) %in% adapter$as_written)))) {
    call[i] <- list(hold_argument(holder, call[[i]], c(names(call)[i], "")[1]))
  }
  response <- NULL
  if (length(made$main)) {
    columns <- grep("^[(]", names(data), value = TRUE, invert = TRUE)
    formula <- call[[made$main]] <- hold_main(holder, without_dot(made$formula, columns))
    if (length(formula) == 3 && is.name(formula[[2]])) response <- as.character(formula[[2]])
  }
  if (!is.null(adapter$rewrite)) call <- adapter$rewrite(call, holder, rows$rows)
  if (!is.null(data) || length(made$main)) call$data <- quote(.resample)
  call$subset <- NULL
  call <- with_own_contrasts(with_own_arguments(call, fit, holder), fit, made$fitter, holder)
  call[names(adapter$spare)] <- adapter$spare
  table <- take_rows(as_frame(holder$data, holder$n, data), rows$rows)
  about <- list(table = table, holder = holder, source = made$call$data, response = response, made = made, data = data)
  c(rows, held_call(call, made$fitter, holder), about)
}

# The call may compute its data, as in data = transform(d, w = ...). Then each column that it uses has a recipe.
# Data that has rows of its own, as d[d$age > 20, ] has, is itself the source of any recipe that repeats it.
note_data_recipes <- function(holder, call, formula) {
  is_source <- function(name) has_rows(holder, attempt(get0(name, holder$others)))
  named <- with_named_frames(call$data, holder$others)
  if (!any(vapply(all.vars(named), is_source, NA))) {
    holder$own_rows <- call$data
    return()
  }
  if (is_plainly_by_row(named)) {
    return()
  }
  used <- c(all.vars(formula), all.vars(replace(call, "data", list(NULL))))
  columns <- if (is.null(formula) || "." %in% used) names(holder$given) else intersect(names(holder$given), used)
  for (name in columns) {
    note_recipe(holder, name, call("[[", call$data, name), role_in(formula, name), as.name(name))
  }
}

role_in <- function(formula, name) {
  if (length(formula) == 3 && name %in% all.vars(formula[[2]])) {
    return("response")
  }
  if (any(c(name, ".") %in% all.vars(formula))) "predictor" else "other"
}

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
used_rows <- function(fit, adapter, subset, holder, data) {
  if (!is.null(attr(data, "terms")) && nrow(data) == NROW(attempt(stats::model.frame(fit)))) { # It is the fit's frame.
    return(list(rows = seq_len(holder$n), dropped = as.integer(attr(data, "na.action"))))
  }
  chosen <- value_of(holder, subset)
  if (inherits(chosen, "formula")) chosen <- value_of(holder, chosen[[2]])
  rows <- stats::setNames(seq_len(holder$n), rownames(data))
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
fit_table <- function(held, table, arguments = list()) {
  expose(held, table)
  call <- held$call
  call[names(arguments)] <- arguments
  eval(call, held$env)
}

expose <- function(held, table) list2env(c(list(.resample = table), .subset(table, held$loose)), held$env)
