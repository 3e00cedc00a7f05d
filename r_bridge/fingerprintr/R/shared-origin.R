# Finding out how a fit was made: its call, the function that fitted it, and its data.
#
# The *fitter* is the function that the call runs, such as glm. The *home* is the environment in which the names in the
# call are looked up. The *adapter* is what the fit's class tells about itself (shared-adapters.R). A *node* is any part
# of an unevaluated expression.

# The fitters of these classes do not keep the formula's environment.
classes_without_home <- c("gam", "nlmerMod", "nlme", "gnls")

# Fitters give their model's formula one of these names.
formula_arguments <- c("formula", "fixed", "model", "form")

# Returns the *origin* of a fit. `caller` is taken for its home if the formula does not tell. The origin is a list of:
#   call              the call that made the fit, with its arguments named in full where the fitter allows
#   is_call_made_up   whether the fit records no call, so that `call` is one by update_call()
#   fitter            the function that the call runs
#   formula           the model's formula, or NULL if the call has none
#   formula_position  the position of that formula in the call, or NULL
#   home              the environment in which to look for what the call names
#   is_home_certain   whether `home` is known to be where the call was made, as it is if the call spells out the formula
# with_choice_as_subset() may add `choice` or `fixed_choice`.
origin_of <- function(fit, adapter, caller) {
  call <- recorded_call(fit, adapter)
  is_call_made_up <- is.null(call)
  if (is_call_made_up) {
    call <- update_call(fit)
  }
  formula <- formula_of(fit, adapter)
  has_formula <- inherits(formula, "formula")
  keeps_environment <- has_formula && !inherits(fit, classes_without_home)
  home <- caller
  if (keeps_environment && is.environment(environment(formula))) {
    home <- environment(formula)
  }
  fitter <- find_fitter(called_function(call), home, fit)
  matched_call <- attempt(match.call(fitter, call))
  if (!is.null(matched_call)) {
    call <- matched_call
  }

  position <- if (has_formula) formula_position(call) else NULL
  is_written <- !is.null(position) && is_written_formula(call[[position]])
  if (is_written) {
    formula <- call[[position]]
  } else if (is.null(position)) {
    formula <- NULL
  }
  origin <- list(
    call = call,
    is_call_made_up = is_call_made_up,
    fitter = fitter,
    formula = formula,
    formula_position = position,
    home = home,
    is_home_certain = keeps_environment && is_written
  )
  with_choice_as_subset(origin)
}

# Returns the call that made a fit, or NULL if it records none.
recorded_call <- function(fit, adapter) {
  call <- adapter$call
  if (is.null(call)) {
    call <- attempt(stats::getCall(fit))
  }
  if (is.call(call)) call else NULL
}

# Makes up a call for a fit that records none, but may still have a method for update(). The call has no arguments yet,
# and its function is not a name but a closure that updates the fit to other data.
update_call <- function(fit) {
  force(fit)
  update_to <- function(data) stats::update(fit, data = data)
  as.call(list(update_to))
}

# Tells whether a call has a function itself in place of a function's name. update_call() makes such a call, and so does
# do.call() if it is given a function.
calls_unnamed_function <- function(call) {
  is.function(called_function(call))
}

# Returns a fit's formula, or NULL if it has none.
formula_of <- function(fit, adapter) {
  if (!is.null(adapter$formula)) {
    return(adapter$formula)
  }
  attempt(stats::formula(fit))
}

# Tells whether an argument is a formula that was written out in the call. Such a one is a bare call of `~`, whereas a
# formula that was made elsewhere and put into the call has been evaluated, and so has the class "formula".
is_written_formula <- function(node) {
  head_of(node) == "~" && !inherits(node, "formula")
}

# Returns the position in a call of the model's formula: the first argument that has one of the usual names, or else the
# first that is a formula. It returns NULL if there is neither.
formula_position <- function(call) {
  has_usual_name <- names(call) %in% formula_arguments
  if (any(has_usual_name)) {
    return(min(which(has_usual_name)))
  }
  is_formula <- vapply(as.list(call), head_of, character(1)) == "~"
  if (any(is_formula)) {
    return(min(which(is_formula)))
  }
  NULL
}

# Returns the fitter that `node`, the first entry of a fit's call, stands for; or refuses the fit.
#
# A fitter may be hidden from `home`. Its package need not be attached, and may record a method that it does not export;
# so the loaded namespaces are searched for the name. Under lapply() the name is just FUN; so they are then searched for
# a function that is named after the fit's class.
find_fitter <- function(node, home, fit) {
  if (is.name(node)) {
    fitter <- get0(as.character(node), home, mode = "function")
    if (is.null(fitter)) {
      fitter <- function_in_namespaces(as.character(node))
    }
  } else {
    fitter <- attempt(eval(node, home))
  }
  if (is.null(fitter)) {
    fitter <- function_in_namespaces(class(fit)[1])
  }
  if (!is.function(fitter)) {
    refuse_fit("This fit was made by ", deparse1(node), "(), which cannot be found. Load its package.")
  }
  fitter
}

# Returns the first function of this name in any loaded namespace, whether it is exported or not; or NULL.
function_in_namespaces <- function(name) {
  for (package in loadedNamespaces()) {
    candidate <- get0(name, asNamespace(package), mode = "function", inherits = FALSE)
    if (!is.null(candidate)) {
      return(candidate)
    }
  }
  NULL
}

# Returns `node` with a plain name in place of each data frame that it takes from a package or a list, as in MASS::cats
# or sets$first. The expression `data_node`, if there is one, is treated likewise wherever it occurs. Each new name is
# the expression's own text, and is assigned its data frame in `env`.
#
# Only a data frame that has a name can be replaced by a resample of it when the node is evaluated.
with_named_frames <- function(node, env, data_node = NULL) {
  if (!is.call(node)) {
    return(node)
  }
  if (identical(node, data_node) || calls_only(node, c("$", "[["))) {
    value <- attempt(eval(node, env))
    if (is.data.frame(value)) {
      name <- deparse1(node)
      assign(name, value, env)
      return(as.name(name))
    }
  }
  rewrite_arguments(node, function(argument) with_named_frames(argument, env, data_node))
}

# Returns the data of a fit's `call`, as a data frame or a list; or NULL if the call names none. It refuses a fit whose
# data is gone.
find_data <- function(call, origin, adapter) {
  if (is.null(call$data)) {
    # Such a call may need data, and only the fit can give it.
    if (calls_unnamed_function(call)) {
      return(attempt(adapter$own_data()))
    }
    return(NULL)
  }
  data <- named_data(call$data, origin, adapter)
  if (is.null(data)) {
    refuse_fit(
      "The data of this fit, ", short_text(call$data), ", is gone: it is no longer where the fit was made. ",
      "Restore it, or fit the model again."
    )
  }
  if (is.list(data)) {
    data
  } else if (is.environment(data)) {
    as.list(data)
  } else {
    as.data.frame(data)
  }
}

# Returns the value of `node`, a call's argument `data`; or NULL if it cannot be found. Where the origin's home may not
# be the place of the call, the data may only be out of sight, and then the fit's own copy serves.
named_data <- function(node, origin, adapter) {
  data <- attempt(eval(node, origin$home))
  if (is.function(data)) {
    data <- NULL # With the user's object gone, a name such as `data` or `df` finds a function.
  }
  if (origin$is_home_certain || could_be_data_of(data, origin$formula)) {
    return(data)
  }
  fits_copy <- attempt(adapter$own_data())
  if (is.null(fits_copy)) data else fits_copy
}

# Tells whether `data` exists and has at least one of the variables of `formula`. With no formula, any data will do.
could_be_data_of <- function(data, formula) {
  if (is.null(data)) {
    return(FALSE)
  }
  is.null(formula) || any(all.vars(formula) %in% c(names(data), colnames(data)))
}
