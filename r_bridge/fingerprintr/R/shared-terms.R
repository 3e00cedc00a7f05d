# Rewriting a formula so that each of its variables is a column of one table.
#
# To *hold* an expression is to compute it once from the original data and store it as a new column. For example,
# log(y) ~ poly(x, 2) + z + (1 | g) becomes held.1. ~ held.2. + z + (1 | held.3.). The columns are collected in the
# `holder` (shared-holder.R), each with a *recipe* by which it could be computed again. Each hold_*() function changes
# the holder in place, and returns the expression that takes the place of the one that it was given.
#
# A *node* is any part of an expression, and its *head* is the name of the function or operator that it calls. A *bar*
# is a call of | or ||. The argument `is_term` is TRUE for a term of the model itself, and FALSE within some function's
# arguments, as for the x of s(x).

# These operators join the terms of a formula, and are no arithmetic there.
formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "%in%", "|", "||")

# A call of one of these functions around a bar is a random term, though R could also evaluate it.
covariance_structures <- c("(", "diag", "exp")

# A *special* is a function that fitters look for by name, so it stays in the formula and its arguments become columns.
# These specials have a grouping factor as their first argument.
grouping_specials <- c("cluster", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
# These are the remaining specials. hold_special() tells how each one's arguments are held.
other_specials <- c("offset", "strata", "tt", "Error", "pspline")

# Holds the response and the terms of a model's own formula.
hold_main_formula <- function(holder, formula) {
  if (has_single_response(formula)) {
    left_side(formula) <- hold_variable(holder, left_side(formula), is_term = FALSE, role = "response")
  }
  hold_terms(holder, formula)
}

# Tells whether a formula's left side is one expression, whose operators are arithmetic. That is not so in nlmer, where
# it is a formula itself, nor in the packages that join several responses by + or |.
has_single_response <- function(formula) {
  if (!is_two_sided(formula)) {
    return(FALSE)
  }
  response <- left_side(formula)
  is.language(response) && !head_of(response) %in% c("~", "+", "|")
}

# Holds every variable within a formula or a part of one. Constants are left as they are.
hold_terms <- function(holder, node, is_term = TRUE) {
  head <- head_of(node)
  if (is_random_term(holder, node)) {
    hold_random_term(holder, node)
  } else if (is_grouping_bar(holder, node)) {
    hold_bar(holder, node)
  } else if (head %in% c(formula_operators, "(")) {
    rewrite_arguments(node, function(operand) hold_terms(holder, operand, is_term = is_term))
  } else if (head %in% c(grouping_specials, other_specials)) {
    hold_special(holder, node)
  } else if (!is_term && deparse1(node) %in% holder$inner_factors) {
    hold_inner_factor(holder, node)
  } else if (is.language(node)) {
    hold_variable(holder, node, is_term = is_term)
  } else {
    node
  }
}

# Holds the variables in the arguments of the call `node`, and leaves the call itself for the fitter to evaluate.
hold_within_call <- function(holder, node) {
  rewrite_arguments(node, function(argument) hold_terms(holder, argument, is_term = FALSE))
}

# Tells whether a node is a bar in brackets or in a covariance structure, as (1 | g) and ar1(time | g) are. A function
# of a bar counts as a structure whatever its name, unless it has a value for each row, as I(a | b) has.
is_random_term <- function(holder, node) {
  head <- head_of(node)
  if (!is.call(node) || head %in% formula_operators) {
    return(FALSE)
  }
  has_bar <- any(vapply(arguments_of(node), is_bar, logical(1)))
  if (!has_bar) {
    return(FALSE)
  }
  head %in% covariance_structures || !has_rows(holder, value_of(holder, node))
}

# Holds both sides of the bar in a random term. A structure's other arguments are left as they are.
hold_random_term <- function(holder, node) {
  hold_if_bar <- function(argument) {
    if (is_bar(argument)) hold_bar(holder, argument) else argument
  }
  rewrite_arguments(node, hold_if_bar)
}

# Tells whether a node is a bar that has a grouping factor on its right, though it is not in brackets. In other models
# such a bar parts two lists of predictors.
is_grouping_bar <- function(holder, node) {
  if (!is_bar(node)) {
    return(FALSE)
  }
  holder$bars || all(all.vars(right_side(node)) %in% holder$adapter_groups)
}

# Holds the effects on a bar's left, and the grouping factor on its right. A grouping column that the fit's adapter has
# named keeps that name.
hold_bar <- function(holder, bar) {
  left_side(bar) <- hold_terms(holder, left_side(bar))
  grouping <- right_side(bar)
  if (!any(all.vars(grouping) %in% holder$adapter_groups)) {
    right_side(bar) <- hold_group(holder, grouping)
  }
  bar
}

# Holds a grouping factor that is named within a term, as in Error(g). It refuses a fit in which that is a number.
hold_inner_factor <- function(holder, node) {
  if (is.numeric(value_of(holder, node))) {
    refuse_fit("This fit takes ", deparse1(node), " for a number. To group by it, make it a factor.")
  }
  hold_group(holder, node)
}

# Holds a grouping factor as a column of its own, in which a resample can give each copy of a cluster a new label.
#
# An interaction a:b becomes one column. A nesting a/b becomes two: a, and b within a. `outer` is a list of the
# variables within which `node` is nested.
hold_group <- function(holder, node, outer = list()) {
  if (head_of(node) == "(") {
    return(hold_group(holder, first_argument(node), outer))
  }
  if (head_of(node) == "/") {
    enclosing_variables <- c(outer, interacting_variables(left_side(node)))
    inner_column <- hold_group(holder, right_side(node), enclosing_variables)
    outer_column <- hold_group(holder, left_side(node), outer)
    return(call("/", outer_column, inner_column))
  }
  variables <- c(interacting_variables(node), outer)
  values <- lapply(variables, function(variable) value_of(holder, variable))
  are_columns <- vapply(values, function(value) has_rows(holder, value), logical(1))
  if (length(values) == 0 || !all(are_columns)) {
    return(node)
  }
  if (length(values) == 1) {
    labels <- values[[1]]
  } else {
    labels <- interaction(values, drop = TRUE)
  }
  variable_names <- vapply(variables, deparse1, character(1))
  factor_name <- paste(variable_names, collapse = ":")
  column <- hold_column(holder, paste("group", factor_name), labels)
  holder$groups[[factor_name]] <- as.character(column)
  column
}

# Returns a list of the expressions that a node joins by : or /, without any constants.
interacting_variables <- function(node) {
  if (head_of(node) %in% c(":", "/")) {
    return(unlist(lapply(arguments_of(node), interacting_variables)))
  }
  if (is.language(node)) list(node) else list()
}

# Holds a name or a call that stands for a variable. `role` is that of its recipe.
#
# A call that has no value for each row, such as mgcv's s(x), stays in the formula, and the variables within it are
# held. So does a call that involves a nonlinear model's parameters.
hold_variable <- function(holder, node, is_term, role = "predictor") {
  if (any(all.vars(node) %in% holder$parameters)) {
    return(hold_within_call(holder, node))
  }
  value <- value_as_fitted(holder, node)
  if (is.name(node)) {
    return(hold_name(holder, node, value))
  }
  if (has_rows(holder, value)) {
    return(hold_with_recipe(holder, node, value, role))
  }
  if (is.numeric(value)) {
    return(hold_constant(holder, node, value))
  }
  if (is_term) {
    holder$rebuilt <- c(holder$rebuilt, deparse1(node))
  }
  hold_within_call(holder, node)
}

# Holds a plain name that has this `value`. If it has a value for each row, it becomes a column under the same name,
# even if it came from outside the data.
hold_name <- function(holder, name, value) {
  if (!has_rows(holder, value)) {
    return(name)
  }
  # A grouping column is relabelled in each resample, so any other use of it gets a copy.
  if (as.character(name) %in% holder$adapter_groups) {
    return(hold_column(holder, deparse1(name), value))
  }
  holder$columns[[as.character(name)]] <- value
  name
}

# Holds a call whose `value` is some numbers, but not one for each row. In a nonlinear formula, a summary of the data
# such as max(x) becomes a column. Anything else is a setting, such as a basis's knots, and its value takes its place.
hold_constant <- function(holder, node, value) {
  is_nonlinear <- length(holder$parameters) > 0
  is_summary <- length(value) == 1 && any(all.vars(node) %in% names(holder$data_columns))
  if (is_nonlinear && is_summary) {
    return(hold_with_recipe(holder, node, rep(value, holder$n_rows), role = "summary"))
  }
  value
}

# Holds the arguments of a special.
hold_special <- function(holder, node) {
  head <- head_of(node)
  if (head %in% grouping_specials) {
    first_argument(node) <- hold_group(holder, first_argument(node))
    return(node)
  }
  if (head == "offset") {
    hold_offset <- function(argument) hold_variable(holder, argument, is_term = FALSE, role = "other")
    return(rewrite_arguments(node, hold_offset))
  }
  if (head == "strata") {
    return(hold_strata(holder, node))
  }
  if (head == "pspline") {
    # A spline's knots follow from its boundary, so with that written into the call every resample has the same basis.
    holder$bases <- c(holder$bases, deparse1(node))
    node$Boundary.knots <- attr(value_of(holder, node), "Boundary.knots")
  }
  hold_within_call(holder, node)
}

# Holds a term such as strata(a, b) as one column of labels, and returns strata() of that column.
hold_strata <- function(holder, node) {
  labels <- value_of(holder, node)
  if (!has_rows(holder, labels)) {
    return(hold_within_call(holder, node))
  }
  column <- hold_with_recipe(holder, node, labels, role = "predictor")
  holder$strata[[deparse1(node)]] <- as.character(column)
  as.call(list(called_function(node), column))
}

# Returns a formula as a bare call of `~`, with any dot on its right spelt out as the sum of those `column_names` that
# are not in the response. A dot would otherwise take in the held columns too.
without_dot <- function(formula, column_names) {
  formula <- as_bare_call(formula)
  if (!"." %in% all.vars(right_side(formula))) {
    return(formula)
  }
  response_names <- character()
  if (is_two_sided(formula)) {
    response_names <- all.vars(left_side(formula))
  }
  predictors <- lapply(setdiff(column_names, response_names), as.name)
  predictor_sum <- Reduce(function(left, predictor) call("+", left, predictor), predictors)
  replacements <- list(. = call("(", predictor_sum))
  # substitute() does not evaluate its first argument, so do.call() is needed to give it the right side itself.
  right_side(formula) <- do.call(substitute, list(right_side(formula), replacements))
  formula
}

# Returns a formula without its class and its environment. It gets a new environment wherever it is next evaluated.
as_bare_call <- function(formula) {
  as.call(as.list(formula))
}
