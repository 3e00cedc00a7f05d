# Reading a fit's formula, and coding rows of data by it.
#
# To code rows is to turn them into the numeric columns of a model matrix, as the fit did with its own. A frame is a
# model frame: a data frame with a column for each variable of a formula, where a variable may be an expression such as
# log(x). `fitted_frame` is the fit's own.

# Returns the formula `~ expression`. A variable that the data lacks is looked for in `env`.
one_sided_formula <- function(expression, env = baseenv()) {
  stats::as.formula(call("~", expression), env)
}

# Returns the right side of a mixed model's formula, without its random terms such as (1 | g).
fixed_right_side <- function(formula) {
  without_bars <- formula_function("nobars")
  right_side(without_bars(formula))
}

# Returns the position of the response among the columns of a frame.
response_position <- function(frame) {
  attr(attr(frame, "terms"), "response")
}

# Returns a fit's `values` for its rows, such as its residuals, for only those that it used. Under na.exclude they have
# NA for the others.
of_used_rows <- function(values) {
  used_values <- stats::na.omit(values)
  c(used_values) # This drops every attribute but the names, such as the record of the rows that were omitted.
}

# Returns a list of the expressions of the variables in a terms object. Each is named as its column in a frame is.
named_variables <- function(terms) {
  variables <- arguments_of(attr(terms, "variables")) # That attribute is a call such as list(y, log(x)).
  column_name <- function(variable) {
    if (is.name(variable)) as.character(variable) else deparse1(variable)
  }
  stats::setNames(variables, vapply(variables, column_name, character(1)))
}

# Returns the names of the variables in the term of `terms` that has this `label`.
variables_of_term <- function(terms, label) {
  # This matrix of variables x terms is positive where a term has a variable.
  membership <- attr(terms, "factors")
  rownames(membership)[membership[, label] > 0]
}

# Returns the list of the contrasts that a fit used, by the name of each factor, or NULL if it records none.
fit_contrasts <- function(fit) {
  if (inherits(fit, "merMod")) {
    return(attr(lme4::getME(fit, "X"), "contrasts"))
  }
  if (inherits(fit, "glmmTMB")) {
    return(fit$modelInfo$contrasts)
  }
  fit$contrasts
}

# Returns those of the `contrasts` that are for the variables named, since model.matrix() warns of any others. Returns
# NULL if there are none.
contrasts_of_variables <- function(contrasts, variable_names) {
  used <- contrasts[intersect(names(contrasts), variable_names)]
  if (length(used) == 0) {
    return(NULL)
  }
  used
}

# Codes the rows of `frame` by a one-sided `formula`, with the fit's `contrasts` and with the levels that its factors
# have in `fitted_frame`. Returns a list of the model matrix `x` and its columns' `names`.
coded_columns <- function(formula, fitted_frame, frame, contrasts) {
  terms <- stats::terms(formula)
  variable_names <- names(named_variables(terms))
  for (name in intersect(variable_names, names(frame))) {
    frame[[name]] <- like_fitted_column(frame[[name]], fitted_frame[[name]], name)
  }
  # With this attribute, model.matrix() takes the frame's columns by name, and does not evaluate the variables again.
  attr(frame, "terms") <- terms
  x <- stats::model.matrix(terms, frame, contrasts_of_variables(contrasts, variable_names))
  column_names <- colnames(x)
  if (is.null(column_names)) {
    column_names <- character() # The formula is ~0, and the matrix has no columns.
  }
  list(x = x, names = column_names)
}

# Returns the `values` of the variable `name` in the form that it had in the fit, where its column was `fitted`. Text or
# a factor becomes a factor with the fitted levels. It stops at values that the fit could not have coded.
like_fitted_column <- function(values, fitted, name) {
  if (is.character(fitted)) {
    fitted <- factor(fitted)
  }
  if (!is.factor(fitted)) {
    if (is.factor(values) || is.character(values)) {
      stop(name, " was not text in the fit, but is here. Give it the type that it had in the fit.", call. = FALSE)
    }
    return(values)
  }
  codes <- match_labels(values, levels(fitted))
  if (anyNA(codes)) {
    new_levels <- values[is.na(codes)]
    stop(name, " has the level ", new_levels[1], ", which the fit did not. Use only the fit's levels.", call. = FALSE)
  }
  structure(codes, levels = levels(fitted), class = class(fitted), contrasts = attr(fitted, "contrasts"))
}

# Returns the position of each of the `labels` among the `known` ones, or NA, as match() does. Labels match by their
# text, whatever their types. A number also matches the one label that spells it in another way, as 7 does "007", and as
# "100000" does the "1e+05" that R makes of it. It stops if several labels spell that number.
match_labels <- function(labels, known) {
  by_text <- match(as.character(labels), as.character(known))
  if (!anyNA(by_text)) {
    return(by_text)
  }
  distinct_positions <- which(!duplicated(as.character(known)))
  known_values <- value_of_label(known[distinct_positions])
  label_values <- value_of_label(labels)
  positions_among_distinct <- match(label_values, known_values, incomparables = NA)
  by_value <- distinct_positions[positions_among_distinct]
  # Two pieces of text, such as "7" and "007", are different labels.
  are_both_text <- !was_number(labels) & !was_number(known[by_value])
  by_value[are_both_text] <- NA

  repeated_values <- known_values[duplicated(known_values)]
  is_ambiguous <- is.na(by_text) & !is.na(by_value) & label_values %in% repeated_values
  if (any(is_ambiguous)) {
    ambiguous_labels <- labels[is_ambiguous]
    stop("The label ", ambiguous_labels[1], " could be several of the fit's. Give its exact text.", call. = FALSE)
  }
  ifelse(is.na(by_text), by_value, by_text)
}

# Returns the number that each label spells, or NA.
value_of_label <- function(labels) {
  suppressWarnings(as.numeric(as.character(labels)))
}

# Tells for each label whether it is a number, or is text such as "1e+05" that R has made of one.
was_number <- function(labels) {
  is.numeric(labels) | grepl("^-?[0-9.]+e[-+][0-9]+$", labels)
}
