# Rewriting a fit's call so that all it reads row by row is a column of one table, computed once from the original data.
# A resample of that table then keeps bases such as poly(), and weights or variables from outside the data stay aligned.

formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "%in%", "|", "||")
covariance_structures <- c(
  "(", "us", "diag", "homdiag", "cs", "homcs", "ar1", "hetar1", "ou", "exp", "gau", "mat", "toep", "rr", "propto"
)
# Fitters look for these by name, so they stay in the formula and their arguments become columns.
grouping_specials <- c("cluster", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
other_specials <- c("offset", "strata", "tt", "Error", "pspline")
grouping_arguments <- c("id", "cluster", "random", "subject")
not_by_row <- c("data", "subset", "start", "init", "control", "na.action", "family", "contrasts", "lower", "upper")

head_of <- function(node) if (is.call(node)) sub(".*::", "", deparse1(node[[1]])) else ""

is_bar <- function(node) head_of(node) %in% c("|", "||") && length(node) == 3

# The state of one rewriting. `data` has the table's columns, and `others` the rest of what the call may read. A name in
# a formula that is one of the `coefficients`, and no variable, is a nonlinear model's parameter.
new_holder <- function(data, n, others, adapter, coefficients) {
  holder <- list2env(list(
    data = data, n = n, others = others, bars = adapter$bars, kept = adapter$groups, groups = character(),
    strata = character(), rebuilt = character(), held = character()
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

each_argument <- function(node, rewrite) {
  for (i in seq_along(node)[-1]) {
    if (is.call(node[[i]]) || nzchar(deparse1(node[[i]]))) node[i] <- list(rewrite(node[[i]])) # One may be empty.
  }
  node
}

# A response is arithmetic, and no formula; but nlmer's is one, and some packages join several by + or |.
hold_main <- function(holder, formula) {
  whole <- length(formula) == 3 && !head_of(formula[[2]]) %in% c("~", "+", "|")
  if (whole && is.language(formula[[2]])) formula[[2]] <- hold_variable(holder, formula[[2]], FALSE)
  hold_terms(holder, formula)
}

hold_terms <- function(holder, node, is_term = TRUE) {
  head <- head_of(node)
  if (head %in% covariance_structures && length(node) > 1 && is_bar(node[[2]])) {
    node[[2]] <- hold_bar(holder, node[[2]])
  } else if (is_bar(node) && (holder$bars || all(all.vars(node[[3]]) %in% holder$kept))) {
    node <- hold_bar(holder, node)
  } else if (head %in% c(formula_operators, "(")) {
    node <- each_argument(node, function(part) hold_terms(holder, part, is_term))
  } else if (head %in% c(grouping_specials, other_specials)) {
    node <- hold_special(holder, node)
  } else if (is.language(node)) {
    node <- hold_variable(holder, node, is_term)
  }
  node
}

hold_variable <- function(holder, node, is_term) {
  nonlinear <- any(all.vars(node) %in% holder$parameters)
  value <- if (!nonlinear) late_value(holder, node)
  if (is.name(node)) {
    return(hold_name(holder, node, value))
  }
  if (has_rows(holder, value)) {
    return(as_held(holder, node, value))
  }
  if (is.numeric(value)) { # A summary of the data, such as mean(x), keeps its value.
    return(value)
  }
  if (is_term && !nonlinear) holder$rebuilt <- c(holder$rebuilt, deparse1(node))
  each_argument(node, function(part) hold_terms(holder, part, FALSE))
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
  if (head_of(node) == "pspline") node$Boundary.knots <- attr(value_of(holder, node), "Boundary.knots")
  value <- if (head_of(node) == "strata") value_of(holder, node)
  if (!has_rows(holder, value)) {
    return(each_argument(node, function(part) hold_terms(holder, part, FALSE)))
  }
  name <- as_held(holder, node, value)
  holder$strata[[deparse1(node)]] <- as.character(name)
  as.call(list(node[[1]], name))
}

hold_bar <- function(holder, bar) {
  bar[[2]] <- hold_terms(holder, bar[[2]])
  if (!all(all.vars(bar[[3]]) %in% holder$kept)) bar[[3]] <- hold_group(holder, bar[[3]])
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
  if (name %in% not_by_row || !(is.language(node) || has_rows(holder, node))) {
    return(node)
  }
  value <- if (!"~" %in% all.names(node)) value_of(holder, node)
  if (is.null(value)) value <- holder$data[[paste0("(", name, ")")]] # A model frame has "(weights)".
  if (has_rows(holder, value)) {
    return(if (name %in% grouping_arguments) hold_group(holder, node) else hold_values(holder, name, value))
  }
  hold_formulas(holder, if (inherits(value, "formula")) value else node)
}

# Labels are treated as strata are: copies of a cluster that holds whole ones get new ones.
hold_values <- function(holder, name, value) {
  column <- as_held(holder, as.name(name), value, "=")
  if (is.factor(value) || is.character(value)) holder$strata[[name]] <- as.character(column)
  column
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
