# Recovering from a fit a *table* of the rows that it used, and a call that fits the same model to any such table.
#
# The table has a column for all that the fit's call reads row by row. An expression such as poly(x, 2) is *held*: it is
# computed once, and becomes a column. The `holder` collects those columns, each with a *recipe* by which it could be
# computed again (shared-holder.R). The `origin` tells how the fit was made (origin_of), and the `adapter` is what its
# class tells about itself (shared-adapters.R).

# Returns what is needed to refit a fit, which the other files call `recovered`. `caller` is where to look for its data
# if its formula does not tell. The result is a list of:
#   rows              the numbers of the rows of the data that the fit used
#   dropped           the positions of the rows that it dropped, among those that its `subset` chose
#   table             the table, which has those `rows`
#   response          the name of the table's column that is the response, or NULL if there is no such one column
#   call              the rewritten call, whose data is named .resample
#   env               the environment in which that call is evaluated
#   argument_columns  the names of the held columns that are whole arguments of the call, as weights are
#   holder            the holder, whose columns have all the rows of the data
#   origin            the fit's origin
#   data              the user's data, or NULL if the call names none
recover_table <- function(fit, adapter, caller) {
  origin <- origin_of(fit, adapter, caller)
  data <- find_data(origin$call, origin, adapter)
  holder <- holder_of_data(fit, data, origin, adapter)
  used <- used_rows(fit, adapter, origin$call$subset, holder, data)
  # Such a fitter computes its terms from the used rows alone.
  if (adapter$drops_first) {
    holder$late_rows <- used$rows
  }
  if (is.data.frame(data)) {
    note_data_recipes(holder, origin$call, origin$formula)
  }
  note_subset_recipe(holder, origin)

  call <- call_on_held_columns(holder, origin, adapter, names(data))
  response <- response_name_in(call, origin$formula_position)
  if (!is.null(adapter$rewrite)) {
    call <- adapter$rewrite(call, holder, used$rows)
  }
  if (!is.null(data) || !is.null(origin$formula_position)) {
    call$data <- quote(.resample)
  }
  call$subset <- NULL
  call <- with_recorded_settings(call, fit, holder)
  call <- with_recorded_contrasts(call, fit, origin$fitter, holder)
  if (!is.null(adapter$skip_errors)) {
    call[names(adapter$skip_errors)] <- adapter$skip_errors
  }

  whole_table <- as_frame(holder$columns, holder$n_rows, data)
  list(
    rows = used$rows,
    dropped = used$dropped,
    table = take_rows(whole_table, used$rows),
    response = response,
    call = call,
    env = environment_for_refits(call, origin$fitter, holder),
    argument_columns = intersect(holder$new_names, plain_names_in(call)),
    holder = holder,
    origin = origin,
    data = data
  )
}

# Returns a new holder for a fit's `data`. That may be a list that has constants beside its columns, and the constants
# go into the holder's scope.
holder_of_data <- function(fit, data, origin, adapter) {
  n_rows <- count_data_rows(fit, data, origin)
  entries <- as.list(data)
  is_column <- vapply(entries, NROW, integer(1)) == n_rows
  scope <- list2env(entries[!is_column], parent = origin$home)
  coefficient_names <- intersect(names(adapter$coefficients(fit)), all.vars(origin$formula))
  new_holder(entries[is_column], n_rows, scope, adapter, coefficient_names)
}

# Returns the number of rows of a fit's data. Without a data frame, it is the length of the first thing in the formula
# that has several values, or else nobs(). If there is neither, the fit is refused.
count_data_rows <- function(fit, data, origin) {
  if (is.data.frame(data)) {
    return(nrow(data))
  }
  formula <- origin$formula
  if (!is.null(formula)) {
    nodes <- c(first_argument(formula), lapply(all.vars(formula), as.name))
    for (node in nodes) {
      n_values <- NROW(attempt(eval(node, data, origin$home)))
      if (n_values > 1) {
        return(n_values)
      }
    }
  }
  n_observations <- attempt(stats::nobs(fit)[1]) # A class may give several counts, and then the first is taken.
  if (is.null(n_observations) || is.na(n_observations)) {
    refuse_fit("The data of this ", class(fit)[1], " fit is gone, or is not named by its call. Fit it with data = .")
  }
  n_observations
}

# Finds the rows of the data that a fit used. `subset` is that argument of its call, or NULL. It returns a list of:
#   rows     their numbers in the data
#   dropped  the positions of the rows that the fit dropped, among those that `subset` chose
used_rows <- function(fit, adapter, subset, holder, data) {
  # The data may be the fit's own model frame, from which the other rows are gone already.
  is_fits_frame <- !is.null(attr(data, "terms")) && nrow(data) == NROW(attempt(stats::model.frame(fit)))
  if (is_fits_frame) {
    return(list(rows = seq_len(holder$n_rows), dropped = as.integer(attr(data, "na.action"))))
  }
  chosen <- value_of(holder, subset)
  if (inherits(chosen, "formula")) {
    chosen <- value_of(holder, first_argument(chosen)) # nlme takes a subset such as ~ age > 20.
  }
  # The rows' numbers get names, since a subset may choose rows by name.
  rows <- stats::setNames(seq_len(holder$n_rows), rownames(data))
  if (!is.null(chosen)) {
    rows <- rows[chosen]
  }
  # Where the subset is NA, so is the row's number.
  dropped <- union(dropped_positions(fit, adapter, rows), which(is.na(rows)))
  is_kept <- !seq_along(rows) %in% dropped
  list(rows = unname(rows[is_kept]), dropped = sort(dropped))
}

# Returns the positions among `rows`, the numbers of the rows that a fit's subset chose, of those that it then dropped.
dropped_positions <- function(fit, adapter, rows) {
  if (!is.null(adapter$rows)) {
    return(as.integer(which(!rows %in% adapter$rows)))
  }
  dropped <- attempt(stats::na.action(fit))
  if (is.null(dropped) && !inherits(fit, "lm")) {
    frame <- attempt(stats::model.frame(fit))
    dropped <- attr(frame, "na.action")
  }
  as.integer(dropped)
}

# Notes a recipe for each column that a call uses, if the call computes its data, as in data = transform(d, w = ...).
#
# Data such as d[d$age > 20, ] has other rows than any object that it names, so it cannot be computed again from a
# resample. It is noted as the holder's `data_node`, and is itself the source of any recipe that repeats it.
note_data_recipes <- function(holder, call, formula) {
  data_node <- with_named_frames(call$data, holder$scope)
  has_same_rows <- function(name) has_rows(holder, attempt(get0(name, holder$scope)))
  if (!any(vapply(all.vars(data_node), has_same_rows, logical(1)))) {
    holder$data_node <- call$data
  } else if (!is_plainly_by_row(data_node)) {
    for (name in columns_read_by(call, formula, names(holder$data_columns))) {
      column_node <- base::call("[[", call$data, name)
      note_recipe(holder, name, column_node, role_in_formula(formula, name), shown = as.name(name))
    }
  }
}

# Returns those `column_names` that a call reads from its data. With a dot, or with no formula, it may read them all.
columns_read_by <- function(call, formula, column_names) {
  call$data <- NULL
  names_in_call <- c(all.vars(formula), all.vars(call))
  if (is.null(formula) || "." %in% names_in_call) {
    return(column_names)
  }
  intersect(column_names, names_in_call)
}

# Returns the role of the column `name` in a formula: "response", "predictor" or "other".
role_in_formula <- function(formula, name) {
  if (is_two_sided(formula) && name %in% all.vars(left_side(formula))) {
    return("response")
  }
  if (any(c(name, ".") %in% all.vars(formula))) "predictor" else "other"
}

# Notes in the holder how a call chooses its rows, whether by its `subset` or by its data (shared-chosen-rows.R).
note_subset_recipe <- function(holder, origin) {
  holder$fixed_choice <- origin$fixed_choice
  subset <- origin$call$subset
  if (!is.null(origin$choice)) {
    note_recipe(holder, argument_key("subset"), subset, role = "subset", shown = origin$choice, argument = "data")
  } else if (is.call(subset)) {
    note_recipe(holder, argument_key("subset"), subset, role = "subset", argument = "subset")
  }
}

# Holds all that a fit's call reads row by row, and returns the call with the held columns' names in its arguments and
# its formula. `data_names` are the names of the data's columns.
call_on_held_columns <- function(holder, origin, adapter, data_names) {
  left_as_written <- which(names(origin$call) %in% adapter$as_written)
  call <- hold_arguments(holder, origin$call, skipped = c(origin$formula_position, left_as_written))
  if (!is.null(origin$formula_position)) {
    # A dot does not stand for a model frame's extra columns, such as "(weights)".
    variable_names <- grep("^[(]", data_names, value = TRUE, invert = TRUE)
    formula <- without_dot(origin$formula, variable_names)
    call[[origin$formula_position]] <- hold_main_formula(holder, formula)
  }
  call
}

# Returns the name on the left of the formula that is at `position` in a call. It returns NULL if `position` is NULL,
# or if the left side is no plain name.
response_name_in <- function(call, position) {
  if (is.null(position)) {
    return(NULL)
  }
  formula <- call[[position]]
  if (!is_two_sided(formula) || !is.name(left_side(formula))) {
    return(NULL)
  }
  as.character(left_side(formula))
}

# Returns the response of each row of the recovered table, or NULL if no one column is the response.
response_column <- function(recovered) {
  if (is.null(recovered$response)) {
    return(NULL)
  }
  recovered$table[[recovered$response]]
}

# Returns, as text, those entries of a call that are plain names.
plain_names_in <- function(call) {
  symbols <- Filter(is.name, as.list(call))
  vapply(symbols, as.character, character(1))
}

# Returns the environment in which a rewritten call is evaluated. Refits may come long after the fit, so it has its own
# copy of the function `fitter`, and of every object but the table's columns that the call names.
environment_for_refits <- function(call, fitter, holder) {
  env <- new.env(parent = holder$scope)
  for (name in setdiff(all.vars(call), names(holder$columns))) {
    value <- attempt(get0(name, holder$scope))
    if (!is.null(value)) {
      env[[name]] <- value
    }
  }
  if (is.name(called_function(call))) {
    fitter_name <- as.character(called_function(call))
    env[[fitter_name]] <- fitter
  }
  env
}

# Runs the recovered call on a `table`, with any further `arguments` in a named list, and returns the fit.
fit_table <- function(recovered, table, arguments = list()) {
  expose_table(recovered, table)
  call <- recovered$call
  call[names(arguments)] <- arguments
  eval(call, recovered$env)
}

# Makes `table` the one that the recovered call sees, as .resample. Some fitters look for their data or their weights
# where the formula was made, so the columns that are whole arguments become variables there too.
expose_table <- function(recovered, table) {
  env <- recovered$env
  env$.resample <- table
  columns <- unclass(table) # A plain list is much quicker to index than a data frame.
  for (name in recovered$argument_columns) {
    env[[name]] <- columns[[name]]
  }
}

# Makes a data frame of a named list of `columns` that have `n_rows` rows, with no checks and no copies. If the
# `original` data is nlme's grouped data, its attributes are kept, since nlme reads a model's defaults from them.
as_frame <- function(columns, n_rows, original) {
  frame_attributes <- list(class = "data.frame")
  if (inherits(original, "groupedData")) {
    frame_attributes <- attributes(original)
  }
  frame_attributes[["names"]] <- as.character(names(columns))
  frame_attributes[["row.names"]] <- .set_row_names(n_rows) # The rows are numbered from 1.
  attributes(columns) <- frame_attributes
  columns
}

# Returns some rows of a vector, a matrix or a data frame. A data frame is taken column by column, since indexing it
# would spend most of its time on making the repeated rows' names unique.
take_rows <- function(data, rows) {
  if (is.data.frame(data)) {
    columns <- lapply(unclass(data), take_rows, rows)
    return(as_frame(columns, length(rows), data))
  }
  if (is.null(dim(data))) data[rows] else data[rows, , drop = FALSE]
}
