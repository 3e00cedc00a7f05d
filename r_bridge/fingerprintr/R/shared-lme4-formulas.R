# Reading a mixed model's formula with lme4, for Python's r_bridge.lmer() and r_bridge.glmer(). Nothing is fitted here.
#
# The formula comes as text, and may use any function or variable that R's global environment can see.

# Returns a model's matrices, as describe_parts() does. Rows with missing values are dropped.
#   text     the formula
#   data     a data frame
#   weights  a weight for each row, or NULL
#   family   NULL for a linear model; or a family, a function that makes one, or the name of such a function in stats
#   link     the name of the link, or NULL for the family's default
describe_formula <- function(text, data, weights, family, link) {
  require_package("lme4")
  formula <- read_formula(text)
  require_unstructured_formula(formula)
  # lme4 looks up its arguments' expressions in the data and the formula's environment, so it is given their values by
  # do.call().
  arguments <- list(formula = formula, data = data, na.action = stats::na.omit)
  if (!is.null(weights)) {
    arguments$weights <- weights
  }
  # Python deals with the rank and the scale of the fixed effects itself.
  if (is.null(family)) {
    arguments$control <- lme4::lmerControl(check.rankX = "ignore", check.scaleX = "ignore")
    parsed <- do.call(lme4::lFormula, arguments)
    if (!is.numeric(stats::model.response(parsed$fr))) {
      stop("The response must be numeric. Convert it to numbers, or for a yes or no use glmer().")
    }
    response <- lme4::mkRespMod(parsed$fr, REML = 0L)
  } else {
    family <- as_family(family, link)
    arguments$family <- family
    arguments$control <- lme4::glmerControl(check.rankX = "ignore", check.scaleX = "ignore")
    parsed <- do.call(lme4::glFormula, arguments)
    response <- lme4::mkRespMod(parsed$fr, family = family)
  }
  # In what lme4 has parsed, `fr` is the model frame, `X` the matrix of fixed effects, and `reTrms` the random terms.
  require_unstructured_theta(parsed$reTrms$cnms, parsed$reTrms$theta)
  describe_parts(formula, parsed$fr, parsed$X, response, family, random = parsed$reTrms)
}

# Returns an R family. `family` is one already, or a function that makes one, or the name of such a function in stats.
# That function is given the name `link`, unless that is NULL.
as_family <- function(family, link) {
  if (is.character(family)) {
    family <- get(family, asNamespace("stats"), mode = "function")
  }
  if (!is.function(family)) {
    return(family)
  }
  if (is.null(link)) {
    return(family())
  }
  do.call(family, list(link)) # A family's function reads its argument's expression, so it is given the name itself.
}

# Turns text into a formula whose environment is the global one.
read_formula <- function(text) {
  parsed <- str2lang(text)
  if (!is.call(parsed) || !identical(called_function(parsed), as.name("~"))) {
    stop("A formula must be written as 'y ~ x'.")
  }
  stats::as.formula(parsed, globalenv())
}

# Tells Python which columns a formula, given as text, needs. It returns three lists of names:
#   names   all the formula's variables
#   known   the variables that R can supply without the data, such as pi
#   groups  the variables that are part of a grouping factor
formula_variables <- function(text) {
  formula <- read_formula(text)
  variable_names <- all.vars(formula)
  is_known <- function(name) exists(name, globalenv()) && !is.function(get(name, globalenv()))
  known_names <- Filter(is_known, variable_names)
  require_package("lme4")
  find_bars <- formula_function("findbars")
  # A bar is a random term such as x | g, whose right side is its grouping factor.
  grouping_factors <- lapply(find_bars(formula), right_side)
  group_names <- unlist(lapply(grouping_factors, all.vars))
  list(names = as.list(variable_names), known = as.list(known_names), groups = as.list(group_names))
}
