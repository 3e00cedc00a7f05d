# Rewriting the arguments of a fit's call, other than its model's formula, so that the call can fit a resample.
#
# To *hold* an argument, such as weights = 1 / x, is to compute it once from the original data, store it as a new column
# of the table that is resampled, and put that column's name in its place. The columns are collected in the `holder`
# (shared-holder.R), each with a *recipe* by which it could be computed again. Each hold_*() function changes the holder
# in place, and returns the expression that takes the place of the one that it was given.
#
# A *node* is an unevaluated expression. A call that was made by do.call() may have values in place of expressions.

# The names of the arguments that give a grouping factor, if they have a value for each row.
grouping_arguments <- c("id", "cluster", "clusters", "random", "subject")

# The names of the arguments that are never held, even if they happen to have as many values as there are rows.
arguments_without_rows <- c(
  "data", "subset", "start", "init", "control", "na.action", "contrasts", "lower", "upper", "knots"
)

# The names of the arguments that give each row a starting value.
start_arguments <- c("mustart", "etastart")

# Holds the arguments of a call, but not those at the positions `skipped`. It returns the new call.
hold_arguments <- function(holder, call, skipped) {
  argument_names <- names(call)
  if (is.null(argument_names)) {
    argument_names <- rep("", length(call))
  }
  for (i in setdiff(argument_positions(call), skipped)) {
    # Assigning a list keeps an argument that is NULL, which call[[i]] <- NULL would delete.
    call[i] <- list(hold_argument(holder, call[[i]], argument_names[i]))
  }
  call
}

# Holds one argument, whose `name` is "" if it has none. It may have a value for each row, or be a setting, or be or
# contain a formula.
hold_argument <- function(holder, node, name) {
  is_constant <- !is.language(node) && !has_rows(holder, node)
  if (name %in% arguments_without_rows || is_constant) {
    return(node)
  }
  value <- value_of(holder, node)
  if (is.null(value)) {
    # The data may be a model frame, which has the weights as "(weights)".
    value <- holder$columns[[paste0("(", name, ")")]]
  }
  if (has_rows(holder, value)) {
    return(hold_row_values(holder, name, node, value))
  }
  if (is_setting(value) && nzchar(name)) {
    # It stays in the call, but gets a recipe in case it was computed from the data.
    note_recipe(holder, argument_key(name), node, role = "argument", argument = name)
    return(node)
  }
  if (inherits(value, "formula")) {
    return(hold_formulas(holder, value))
  }
  hold_formulas(holder, node)
}

# Tells whether an argument's value is a setting: a family, or some plain numbers, logicals or text.
is_setting <- function(value) {
  is_plain_vector <- is.atomic(value) && length(value) > 0 && !is.object(value)
  is_plain_vector || inherits(value, "family")
}

# Holds the argument `name`, whose expression `node` has this `value` for each row.
hold_row_values <- function(holder, name, node, value) {
  if (name %in% grouping_arguments) {
    return(hold_group(holder, node))
  }
  key <- paste0(name, "=", deparse1(node))
  column <- hold_column(holder, key, value)
  # Labels are treated as strata are: if each lies within one cluster, every copy of that cluster gets new ones.
  if (is.factor(value) || is.character(value)) {
    holder$strata[[name]] <- as.character(column)
  }
  # A start changes no estimate, so it needs no recipe.
  if (!name %in% start_arguments) {
    expression <- node
    if (!is.language(node)) {
      expression <- NULL # The call has the values themselves, and does not tell how they were made.
    }
    note_recipe(holder, as.character(column), expression, role = "other", argument = name)
  }
  column
}

# Holds the variables of every formula within a node, as in correlation = corAR1(form = ~ time | g).
hold_formulas <- function(holder, node) {
  if (head_of(node) == "~") {
    return(hold_terms(holder, as_bare_call(node), is_term = FALSE))
  }
  if (!is.call(node)) {
    return(node)
  }
  rewrite_arguments(node, function(argument) hold_formulas(holder, argument))
}

# Returns the call with the fit's own copy of any setting that the call gives by a name which can no longer be found.
with_recorded_settings <- function(call, fit, holder) {
  if (!is.list(fit)) {
    return(call)
  }
  for (name in intersect(names(call), c("family", "method", "dist", "link", "control"))) {
    is_lost <- is.name(call[[name]]) && is.null(value_of(holder, call[[name]]))
    if (is_lost && !is.null(fit[[name]])) {
      call[[name]] <- fit[[name]]
    }
  }
  call
}

# Returns the call with the contrasts that the fit recorded, if its function `fitter` takes them. The options may have
# changed since the fit, and a factor that has been held has a new name. An lme fit's call is left as it is.
with_recorded_contrasts <- function(call, fit, fitter, holder) {
  if (!is.list(fit) || inherits(fit, "lme")) {
    return(call)
  }
  contrasts <- fit[["contrasts"]]
  if (length(contrasts) == 0 || !takes_contrasts(call, fit, fitter) || are_default_contrasts(contrasts, call)) {
    return(call)
  }
  factor_names <- names(contrasts)
  is_held <- factor_names %in% names(holder$new_names)
  names(contrasts)[is_held] <- holder$new_names[factor_names[is_held]]
  call$contrasts <- contrasts
  call
}

# Tells whether a call may be given `contrasts`: it has them already, or the fit is a kind of lm whose fitter has such
# an argument.
takes_contrasts <- function(call, fit, fitter) {
  if ("contrasts" %in% names(call)) {
    return(TRUE)
  }
  inherits(fit, "lm") && "contrasts" %in% names(formals(fitter))
}

# Tells whether a fit's `contrasts` are R's defaults, which the call would use anyway. These are left unsaid, since some
# fitters cannot take the contrasts that they record.
are_default_contrasts <- function(contrasts, call) {
  defaults <- c("contr.treatment", "contr.poly")
  is_default <- function(contrast) is.character(contrast) && contrast %in% defaults
  are_defaults <- all(vapply(contrasts, is_default, logical(1)))
  are_defaults && is.null(call$contrasts) && identical(unname(getOption("contrasts")), defaults)
}
