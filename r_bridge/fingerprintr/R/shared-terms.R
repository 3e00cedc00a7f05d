# Rewriting a fit's call so that all it reads row by row is a column of one table, computed once from the original data.
# A resample of that table then keeps bases such as poly(), and weights or variables from outside the data stay aligned.
# Each such column has a recipe, by which it is computed again if it depends on the other rows.

formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "%in%", "|", "||")
# With a bar, these are covariance structures and no arithmetic.
covariance_structures <- c("(", "diag", "exp")
# Fitters look for these by name, so they stay in the formula and their arguments become columns.
grouping_specials <- c("cluster", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
other_specials <- c("offset", "strata", "tt", "Error", "pspline")
grouping_arguments <- c("id", "cluster", "clusters", "random", "subject")
not_by_row <- c("data", "subset", "start", "init", "control", "na.action", "contrasts", "lower", "upper", "knots")

head_of <- function(node) if (is.call(node)) sub(".*::", "", deparse1(node[[1]])) else ""

is_bar <- function(node) head_of(node) %in% c("|", "||") && length(node) == 3

# The state of one rewriting. `data` has the table's columns, and `others` the rest of what the call may read. A name in
# a formula that is one of the `coefficients`, and no variable, is a nonlinear model's parameter.
new_holder <- function(data, n, others, adapter, coefficients) {
  holder <- list2env(list(
    data = data, given = data, n = n, others = others, bars = adapter$bars, kept = adapter$groups,
    factors = adapter$factors, groups = character(), strata = character(), rebuilt = character(), held = character(),
    bases = character(), recipes = list()
  ))
  unknown <- Filter(function(name) !has_rows(holder, value_of(holder, as.name(name))), coefficients)
  holder$parameters <- c(adapter$parameters, unknown)
  holder
}

value_of <- function(holder, node) {
  known <- holder$data[[deparse1(node)]] # As in a model frame.
  if (is.null(known)) attempt(eval(node, holder$data, holder$others)) else known
}

# The same, but computed from the rows `late` alone if there are such. The others are NA.
late_value <- function(holder, node) {
  if (is.null(holder$late) || !is.call(node)) {
    return(value_of(holder, node))
  }
  value <- attempt(eval(node, lapply(holder$data, take_rows, holder$late), holder$others))
  if (NROW(value) == length(holder$late)) take_rows(value, match(seq_len(holder$n), holder$late)) else value
}

has_rows <- function(holder, value) (is.atomic(value) || is.data.frame(value)) && NROW(value) == holder$n

# The name of the new column. One expression in one role has one column, wherever it appears.
as_held <- function(holder, node, value, role = "") {
  key <- paste0(role, deparse1(node))
  if (!key %in% names(holder$held)) {
    holder$held[[key]] <- paste0("held.", length(holder$held) + 1, ".")
    holder$data[[holder$held[[key]]]] <- value
  }
  as.name(holder$held[[key]])
}

# How a column, or an argument that is no column, is made. `shown` is the expression by which the user knows it.
note_recipe <- function(holder, name, node, role, shown = node, argument = NULL) {
  text <- paste(c(argument, deparse1(shown)), collapse = " = ")
  if (nchar(text) > 70) text <- paste0(substr(text, 1, 67), "...")
  named <- with_named_frames(node, holder$others, holder$own_rows)
  holder$recipes[[as.character(name)]] <- list(node = named, role = role, shown = shown, text = text)
  name
}

each_argument <- function(node, rewrite) {
  for (i in seq_along(node)[-1]) {
    if (is.call(node[[i]]) || nzchar(deparse1(node[[i]]))) node[i] <- list(rewrite(node[[i]])) # One may be empty.
  }
  node
}

# A response is arithmetic, and no formula; but nlmer's is one, and some packages join several by + or |.
hold_main <- function(holder, formula) {
  whole <- length(formula) == 3 && !head_of(formula[[2]]) %in% c("~", "+", "|")
  if (whole && is.language(formula[[2]])) formula[[2]] <- hold_variable(holder, formula[[2]], FALSE, "response")
  hold_terms(holder, formula)
}

hold_terms <- function(holder, node, is_term = TRUE) {
  head <- head_of(node)
  if (is_structure(holder, node)) {
    node <- each_argument(node, function(part) if (is_bar(part)) hold_bar(holder, part) else part)
  } else if (is_grouping_bar(holder, node)) {
    node <- hold_bar(holder, node)
  } else if (head %in% c(formula_operators, "(")) {
    node <- each_argument(node, function(part) hold_terms(holder, part, is_term))
  } else if (head %in% c(grouping_specials, other_specials)) {
    node <- hold_special(holder, node)
  } else if (is_inner_factor(holder, node, is_term)) {
    node <- hold_group(holder, node)
  } else if (is.language(node)) {
    node <- hold_variable(holder, node, is_term)
  }
  node
}

is_grouping_bar <- function(holder, node) is_bar(node) && (holder$bars || all(all.vars(node[[3]]) %in% holder$kept))

# Whether it is one of the adapter's grouping factors, within a term such as Error(g).
is_inner_factor <- function(holder, node, is_term) {
  found <- !is_term && deparse1(node) %in% holder$factors
  if (found && is.numeric(value_of(holder, node))) {
    refuse_fit("This fit takes ", deparse1(node), " for a number. To group by it, make it a factor.")
  }
  found
}

# Whatever its name, a function of a bar is a covariance structure unless it has a value for each row, as I(a | b) has.
is_structure <- function(holder, node) {
  head <- head_of(node)
  if (!is.call(node) || head %in% formula_operators || !any(vapply(as.list(node)[-1], is_bar, NA))) {
    return(FALSE)
  }
  head %in% covariance_structures || !has_rows(holder, value_of(holder, node))
}

hold_variable <- function(holder, node, is_term, role = "predictor") {
  nonlinear <- any(all.vars(node) %in% holder$parameters)
  value <- if (!nonlinear) late_value(holder, node)
  if (is.name(node)) {
    return(hold_name(holder, node, value))
  }
  if (has_rows(holder, value)) {
    return(note_recipe(holder, as_held(holder, node, value), node, role))
  }
  if (is.numeric(value)) {
    return(hold_constant(holder, node, value))
  }
  if (is_term && !nonlinear) holder$rebuilt <- c(holder$rebuilt, deparse1(node))
  each_argument(node, function(part) hold_terms(holder, part, FALSE))
}

# In a nonlinear formula, a summary of the data such as max(x) is a column. Elsewhere it is a setting of some basis.
hold_constant <- function(holder, node, value) {
  if (length(holder$parameters) && length(value) == 1 && any(all.vars(node) %in% names(holder$given))) {
    return(note_recipe(holder, as_held(holder, node, rep(value, holder$n)), node, "summary"))
  }
  value
}

# A grouping column is relabelled in each resample, so any other use of it gets a copy.
hold_name <- function(holder, name, value) {
  if (has_rows(holder, value) && as.character(name) %in% holder$kept) {
    return(as_held(holder, name, value))
  }
  if (has_rows(holder, value)) holder$data[[as.character(name)]] <- value
  name
}

hold_special <- function(holder, node) {
  if (head_of(node) %in% grouping_specials) {
    node[[2]] <- hold_group(holder, node[[2]])
    return(node)
  }
  if (head_of(node) == "offset") {
    return(each_argument(node, function(part) hold_variable(holder, part, FALSE, "other")))
  }
  if (head_of(node) == "pspline") {
    holder$bases <- c(holder$bases, deparse1(node))
    node$Boundary.knots <- attr(value_of(holder, node), "Boundary.knots")
  }
  value <- if (head_of(node) == "strata") value_of(holder, node)
  if (!has_rows(holder, value)) {
    return(each_argument(node, function(part) hold_terms(holder, part, FALSE)))
  }
  name <- note_recipe(holder, as_held(holder, node, value), node, "predictor")
  holder$strata[[deparse1(node)]] <- as.character(name)
  as.call(list(node[[1]], name))
}

hold_bar <- function(holder, bar) {
  bar[[2]] <- hold_terms(holder, bar[[2]])
  if (!any(all.vars(bar[[3]]) %in% holder$kept)) bar[[3]] <- hold_group(holder, bar[[3]])
  bar
}

# A grouping factor gets a column of its own, in which copies of a cluster can be told apart. `outer` is the a of a/b.
hold_group <- function(holder, node, outer = NULL) {
  if (head_of(node) == "(") {
    return(hold_group(holder, node[[2]], outer))
  }
  if (head_of(node) == "/") {
    inner <- hold_group(holder, node[[3]], call(":", if (is.null(outer)) 1 else outer, node[[2]]))
    return(call("/", hold_group(holder, node[[2]], outer), inner))
  }
  parts <- interacting(call(":", node, if (is.null(outer)) 1 else outer))
  values <- lapply(parts, value_of, holder = holder)
  if (!length(values) || !all(vapply(values, has_rows, NA, holder = holder))) {
    return(node)
  }
  label <- paste(vapply(parts, deparse1, ""), collapse = ":")
  name <- as_held(holder, label, if (length(values) == 1) values[[1]] else interaction(values, drop = TRUE), "group ")
  holder$groups[[label]] <- as.character(name)
  name
}

interacting <- function(node) {
  if (head_of(node) %in% c(":", "/")) unlist(lapply(node[-1], interacting)) else Filter(is.language, c(node))
}

# Any argument but the main formula. It may be or contain a formula, or have a value for each row.
hold_argument <- function(holder, node, name) {
  if (name %in% not_by_row || !may_have_rows(holder, node)) {
    return(node)
  }
  value <- value_of(holder, node)
  if (is.null(value)) value <- holder$data[[paste0("(", name, ")")]] # A model frame has "(weights)".
  if (has_rows(holder, value)) {
    return(if (name %in% grouping_arguments) hold_group(holder, node) else hold_values(holder, name, node, value))
  }
  if (is_setting(value) && nzchar(name)) {
    note_recipe(holder, paste0("=", name), node, "argument", argument = name)
    return(node)
  }
  hold_formulas(holder, if (inherits(value, "formula")) value else node)
}

may_have_rows <- function(holder, node) is.language(node) || has_rows(holder, node)

is_setting <- function(value) is.atomic(value) && length(value) > 0 && !is.object(value) || inherits(value, "family")

# Labels are treated as strata are: copies of a cluster that holds whole ones get new ones.
hold_values <- function(holder, name, node, value) {
  column <- as_held(holder, as.name(name), value, "=")
  if (is.factor(value) || is.character(value)) holder$strata[[name]] <- as.character(column)
  if (name %in% c("mustart", "etastart")) { # A start changes no estimate.
    return(column)
  }
  note_recipe(holder, column, if (is.language(node)) node, "other", argument = name)
}

hold_formulas <- function(holder, node) {
  if (head_of(node) == "~") {
    return(hold_terms(holder, as.call(as.list(node)), FALSE))
  }
  if (is.call(node)) each_argument(node, function(part) hold_formulas(holder, part)) else node
}

# A dot would otherwise take in the new columns.
without_dot <- function(formula, columns) {
  formula <- as.call(as.list(formula))
  if (!"." %in% all.vars(formula[[length(formula)]])) {
    return(formula)
  }
  others <- lapply(setdiff(columns, if (length(formula) == 3) all.vars(formula[[2]])), as.name)
  sum <- Reduce(function(left, right) call("+", left, right), others)
  formula[[length(formula)]] <- do.call(substitute, list(formula[[length(formula)]], list(. = call("(", sum))))
  formula
}
