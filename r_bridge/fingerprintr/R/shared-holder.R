# The *holder*: the state that is built up while a fit's call is rewritten to read all its rows from one table.
#
# To *hold* an expression, such as poly(x, 2) or a call's weights, is to compute it once from the original data, store
# it as a new column, and put that column's name in its place. A resample of the table then keeps the same basis, and
# weights or variables from outside the data stay with their rows. shared-terms.R and shared-arguments.R do that.
#
# A *node* is any part of an unevaluated expression. A *recipe* records how a column or an argument was made, so that a
# resample can compute it again if it depends on the other rows (shared-computed.R).

# The most characters in the text of a recipe, so that a message can quote it on one line.
longest_recipe_text <- 70

# Returns a new holder. It is an environment, so the functions that are given it change it in place.
#
# These are its arguments and its first fields:
#   columns         a list of the data's columns, with all their rows. The held ones are added to it
#   n_rows          the number of rows of the data
#   scope           the environment in which anything else that the call names is found
# `adapter` is what the fit's class tells about itself (shared-adapters.R). `coefficient_names` are the names in the
# formula that are also names of coefficients.
#
# These fields do not change:
#   data_columns    the data's own columns
#   parameters      the names in a nonlinear formula that are not variables
#   bars            whether every | in a formula has a grouping factor on its right
#   adapter_groups  the grouping columns that the adapter names. They keep their names in the call
#   inner_factors   the grouping factors that the adapter names within terms, as in s(g, bs = "re")
#
# These are filled as the call is rewritten:
#   new_names       the name of each held column, under a key made of its expression's text
#   groups          the names of the held columns that are grouping factors, under the names that the user knows
#   strata          the names of the held columns that are strata or other labels, under the names that the user knows
#   bases           the text of the terms whose bases are fixed in some other way, such as by their knots
#   rebuilt         the text of the terms that could not be held, and whose bases the fitter makes anew
#   recipes         the recipes, as note_recipe() makes them
#
# recover_table() may set these:
#   late_rows       the rows that the fit used, if its fitter computes terms only from those
#   data_node       the call's argument `data`, if no object that it names has the same rows, as with d[d$age > 20, ]
#   fixed_choice    the text of data whose rows a resample could not choose again (shared-chosen-rows.R)
new_holder <- function(columns, n_rows, scope, adapter, coefficient_names) {
  holder <- list2env(list(
    columns = columns,
    n_rows = n_rows,
    scope = scope,
    data_columns = columns,
    bars = adapter$bars,
    adapter_groups = adapter$groups,
    inner_factors = adapter$factors,
    new_names = character(),
    groups = character(),
    strata = character(),
    bases = character(),
    rebuilt = character(),
    recipes = list()
  ))
  # A name that is a coefficient's, and no variable's, is a nonlinear model's parameter.
  is_no_variable <- function(name) !has_rows(holder, value_of(holder, as.name(name)))
  holder$parameters <- c(adapter$parameters, Filter(is_no_variable, coefficient_names))
  holder
}

# Returns the value of a node for all the rows of the data, or NULL if it cannot be evaluated.
value_of <- function(holder, node) {
  # The data may be a model frame, whose columns have names such as "log(x)".
  column <- holder$columns[[deparse1(node)]]
  if (!is.null(column)) {
    return(column)
  }
  attempt(eval(node, holder$columns, holder$scope))
}

# Returns the value of a node as the fitter computed it. That is value_of(), unless the fitter drops rows first. Then a
# call is computed from the holder's `late_rows` alone, and the other rows get NA.
value_as_fitted <- function(holder, node) {
  if (is.null(holder$late_rows) || !is.call(node)) {
    return(value_of(holder, node))
  }
  used_columns <- lapply(holder$columns, take_rows, holder$late_rows)
  value <- attempt(eval(node, used_columns, holder$scope))
  if (NROW(value) != length(holder$late_rows)) {
    return(value)
  }
  positions_among_used <- match(seq_len(holder$n_rows), holder$late_rows)
  take_rows(value, positions_among_used)
}

# Tells whether `value` is a vector, a matrix or a data frame with an entry for each row of the data.
has_rows <- function(holder, value) {
  (is.atomic(value) || is.data.frame(value)) && NROW(value) == holder$n_rows
}

# Stores `value` as a held column, and returns the column's name as a symbol: held.1., held.2. and so on. `key` is text
# that tells the column from the others. One key has one column, however often it is held.
hold_column <- function(holder, key, value) {
  if (!key %in% names(holder$new_names)) {
    name <- paste0("held.", length(holder$new_names) + 1, ".")
    holder$new_names[[key]] <- name
    holder$columns[[name]] <- value
  }
  as.name(holder$new_names[[key]])
}

# Holds `value` as the column for the expression `node`, with a recipe in the given `role`. It returns the column's name
# as a symbol.
hold_with_recipe <- function(holder, node, value, role) {
  column <- hold_column(holder, deparse1(node), value)
  note_recipe(holder, as.character(column), node, role)
  column
}

# Returns the name under which the holder keeps the recipe for an argument of the call. The "=" keeps it apart from the
# recipe for a column of the same name.
argument_key <- function(argument_name) {
  paste0("=", argument_name)
}

# Returns the name of the argument that has each of the `keys`. It undoes argument_key().
argument_of_key <- function(keys) {
  sub("^=", "", keys)
}

# Tells whether a recipe makes an argument of the call, and not a column.
makes_argument <- function(recipe) {
  recipe$role %in% c("argument", "subset")
}

# Adds a recipe to the holder. `name` is that of the column which it makes; or for an argument of the call that is no
# column, its argument_key(). The recipe is a list of:
#   node   the expression that computes it
#   role   "response"; "predictor"; "other", for a column such as weights or an offset; "summary", for one number that
#          is repeated in each row; "subset", for a choice of rows; or "argument", for a setting such as a family
#   shown  the expression by which the user knows it
#   text   the text by which messages show `shown`, after the name of any `argument` in which it was given
note_recipe <- function(holder, name, node, role, shown = node, argument = NULL) {
  text <- deparse1(shown)
  if (!is.null(argument)) {
    text <- paste(argument, "=", text)
  }
  if (nchar(text) > longest_recipe_text) {
    n_kept <- longest_recipe_text - nchar("...")
    text <- paste0(substr(text, 1, n_kept), "...")
  }
  named_node <- with_named_frames(node, holder$scope, data_node = holder$data_node)
  holder$recipes[[name]] <- list(node = named_node, role = role, shown = shown, text = text)
}
