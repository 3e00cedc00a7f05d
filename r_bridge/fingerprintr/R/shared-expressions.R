# Reading and changing R's unevaluated expressions.
#
# A *node* is any part of an expression: a call, a name or a constant. A call is indexed like a list, whose first entry
# is the function and whose others are the arguments. Operators are calls too, so that in a + b, node[[1]] is `+`,
# node[[2]] is a and node[[3]] is b. The functions here give those positions names. A *bar* is a call of | or ||, as in
# the random term (x | g).
#
# An argument may be empty, as the second index is in d[rows, ]. An empty argument can be passed to a function, but a
# variable that has been assigned one cannot be read. So arguments are visited by lapply() or by their position, and
# never by `for (argument in ...)`.

# The names of the functions that give a row's value from that row alone.
row_functions <- c(
  "(", "+", "-", "*", "/", "^", "%%", "%/%", "==", "!=", "<", ">", "<=", ">=", "&", "|", "||", "!", "~", ":", "$", "I",
  "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "round", "floor", "pmin", "pmax", "ifelse",
  "is.na", "cbind", "factor", "as.factor", "ordered", "interaction", "as.numeric", "as.integer", "Surv", "offset",
  "strata", "qlogis", "plogis", "qnorm", "asin", "asinh", "atanh", "expm1", "ceiling", "sign", "relevel"
)

# The number of characters from which an expression is too long to be quoted in an error message.
quoted_length_limit <- 60

# Returns the node for the function that a call runs. That is mostly a name, but may be a call such as lme4::lmer, or
# the function itself.
called_function <- function(node) {
  node[[1]]
}

# Returns the call `node`, changed to run the function `value`. R calls this for called_function(node) <- value.
`called_function<-` <- function(node, value) {
  node[[1]] <- value
  node
}

# Returns the first argument of a call, which for brackets is what they enclose.
first_argument <- function(node) {
  node[[2]]
}

# Returns the call `node` with `value` as its first argument. R calls this for first_argument(node) <- value.
`first_argument<-` <- function(node, value) {
  node[[2]] <- value
  node
}

# Tells whether a call of an operator has two sides, as y ~ x has and ~x has not. Its length counts the operator too.
is_two_sided <- function(node) {
  length(node) == 3
}

# Returns the left side of a formula, a bar or any other call of an operator that has two sides.
left_side <- function(node) {
  first_argument(node)
}

# Returns `node` with `value` as its left side. R calls this for left_side(node) <- value.
`left_side<-` <- function(node, value) {
  first_argument(node) <- value
  node
}

# Returns the right side of a formula, a bar or any other call of an operator, whether or not it has a left side.
right_side <- function(node) {
  node[[length(node)]]
}

# Returns `node` with `value` as its right side. R calls this for right_side(node) <- value.
`right_side<-` <- function(node, value) {
  node[[length(node)]] <- value
  node
}

# Returns the name of the function that a node calls, without any package: "ns" for splines::ns(x). It is "" for a node
# that is no call.
head_of <- function(node) {
  if (!is.call(node)) {
    return("")
  }
  sub(".*::", "", deparse1(called_function(node)))
}

# Returns a call's arguments as a list of nodes.
arguments_of <- function(node) {
  as.list(node)[-1]
}

# Returns the positions of a call's arguments in the call.
argument_positions <- function(node) {
  seq_along(node)[-1]
}

# Tells whether a node is a bar.
is_bar <- function(node) {
  head_of(node) %in% c("|", "||") && is_two_sided(node)
}

# Returns the call `node` with each of its arguments replaced by rewrite(argument). Empty arguments are left alone.
rewrite_arguments <- function(node, rewrite) {
  for (i in argument_positions(node)) {
    is_empty <- is.name(node[[i]]) && as.character(node[[i]]) == ""
    if (!is_empty) {
      # Assigning a list keeps an argument that has become NULL, which node[[i]] <- NULL would delete.
      node[i] <- list(rewrite(node[[i]]))
    }
  }
  node
}

# Tells whether a node calls no functions, at any depth, but those whose names are in `functions`. An object that is
# taken from a package, as in MASS::cats, counts as a plain name.
calls_only <- function(node, functions) {
  if (!is.call(node) || identical(called_function(node), as.name("::"))) {
    return(TRUE)
  }
  if (!head_of(node) %in% functions) {
    return(FALSE)
  }
  all(vapply(arguments_of(node), calls_only, logical(1), functions = functions))
}

# Tells whether a node can be seen, without running it, to give each row's value from that row alone.
is_plainly_by_row <- function(node) {
  calls_only(node, row_functions)
}

# Tells whether is_plainly_by_row() holds for every one of a list of nodes.
are_plainly_by_row <- function(nodes) {
  all(vapply(nodes, is_plainly_by_row, logical(1)))
}

# Returns the text by which an error message refers to a part of a fit's call: the node itself, unless that is long.
short_text <- function(node) {
  text <- deparse1(node)
  if (nchar(text) < quoted_length_limit) text else "as given in its call"
}

# Returns every name that appears in a function's body or in its arguments' defaults. A primitive has none.
names_in_function <- function(f) {
  if (is.primitive(f)) {
    return(NULL)
  }
  code <- c(formals(f), list(body(f)))
  unlist(lapply(code, all.names))
}
