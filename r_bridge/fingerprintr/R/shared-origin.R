# How a fit was made: its call, its fitter and its data.

refuse_fit <- function(...) stop(errorCondition(paste0(...), class = "fp_refusal"))

# The fit's `call` and `fitter`; its `formula`, which is the call's argument `main`; and where to look for what they
# name. That `home` is known to be the place of the call, `at_home`, only if the formula was written in it.
making_of <- function(fit, adapter, caller) {
  call <- if (is.null(adapter$call)) attempt(stats::getCall(fit)) else adapter$call
  if (!is.call(call)) call <- as.call(list(function(data) stats::update(fit, data = data)))
  formula <- formula_of(fit, adapter)
  # These fitters do not keep the formula's environment.
  kept <- inherits(formula, "formula") && !inherits(fit, c("gam", "nlmerMod", "nlme", "gnls"))
  home <- if (kept && is.environment(environment(formula))) environment(formula) else caller
  fitter <- find_fitter(call[[1]], home, fit)
  if (!is.null(matched <- attempt(match.call(fitter, call)))) call <- matched
  main <- if (inherits(formula, "formula")) main_argument(call)
  written <- length(main) && head_of(call[[main]]) == "~" && !inherits(call[[main]], "formula")
  formula <- if (written) call[[main]] else if (length(main)) formula
  made <- list(call = call, fitter = fitter, formula = formula, main = main, home = home, at_home = kept && written)
  with_choice_as_subset(made)
}

formula_of <- function(fit, adapter) if (is.null(adapter$formula)) attempt(stats::formula(fit)) else adapter$formula

# A package need not be attached, and may record a method that it does not export. Under lapply(), the name is FUN.
find_fitter <- function(name, home, fit) {
  found <- if (is.name(name)) get0(as.character(name), home, mode = "function") else attempt(eval(name, home))
  for (wanted in c(if (is.name(name)) as.character(name), class(fit)[1])) {
    for (package in loadedNamespaces()) {
      if (is.null(found)) found <- get0(wanted, asNamespace(package), mode = "function", inherits = FALSE)
    }
  }
  if (!is.function(found)) {
    refuse_fit("This fit was made by ", deparse1(name), "(), which cannot be found. Load its package.")
  }
  found
}

main_argument <- function(call) {
  named <- which(names(call) %in% c("formula", "fixed", "model", "form"))
  utils::head(c(named, which(vapply(as.list(call), head_of, "") == "~")), 1)
}

# Only a data frame with a name can be replaced by a resample of it. This is `node`, with a name in `env` for each that
# it takes from a package or a list, as in MASS::cats, and for the expression `also`.
with_named_frames <- function(node, env, also = NULL) {
  if (!is.call(node)) {
    return(node)
  }
  value <- if (identical(node, also) || is_made_of(node, c("$", "[["))) attempt(eval(node, env))
  if (!is.data.frame(value)) {
    return(each_argument(node, function(part) with_named_frames(part, env, also)))
  }
  assign(deparse1(node), value, env)
  as.name(deparse1(node))
}

# Away from home the data may only be out of sight, and then the fit's own copy serves.
find_data <- function(call, made, adapter) {
  if (is.null(call$data)) {
    return(if (is.function(call[[1]])) attempt(adapter$own_data()))
  }
  data <- attempt(eval(call$data, made$home))
  if (is.function(data)) data <- NULL
  own <- if (!made$at_home && !could_hold(data, made$formula)) attempt(adapter$own_data())
  if (!is.null(own)) data <- own
  if (is.null(data)) {
    refuse_fit(
      "The data of this fit, ", shortened(call$data), ", is gone: it is no longer where the fit was made. Restore it, ",
      "or fit the model again."
    )
  }
  if (is.list(data)) data else if (is.environment(data)) as.list(data) else as.data.frame(data)
}

could_hold <- function(data, formula) {
  !is.null(data) && (is.null(formula) || any(all.vars(formula) %in% c(names(data), colnames(data))))
}

shortened <- function(node) if (nchar(deparse1(node)) < 60) deparse1(node) else "as given in its call"

# The call, with what it names and can no longer find, if the fit has that.
with_own_arguments <- function(call, fit, holder) {
  for (name in intersect(names(call), c("family", "method", "dist", "link", "control"))) {
    lost <- is.name(call[[name]]) && is.null(value_of(holder, call[[name]]))
    if (lost && is.list(fit) && !is.null(fit[[name]])) call[[name]] <- fit[[name]]
  }
  call
}

# Some fitters cannot take the contrasts that they record, so R's defaults are left unsaid.
go_without_saying <- function(contrasts, call) {
  usual <- c("contr.treatment", "contr.poly")
  are_usual <- all(vapply(contrasts, function(each) is.character(each) && each %in% usual, NA))
  are_usual && is.null(call$contrasts) && identical(unname(getOption("contrasts")), usual)
}

# The fit knows its contrasts, whatever the options are now, and a variable that is held has a new name.
with_own_contrasts <- function(call, fit, fitter, holder) {
  contrasts <- if (is.list(fit) && !inherits(fit, "lme")) fit[["contrasts"]]
  takes <- "contrasts" %in% c(names(call), if (inherits(fit, "lm")) names(formals(fitter)))
  if (length(contrasts) && takes && !go_without_saying(contrasts, call)) {
    held <- holder$held[names(contrasts)]
    call$contrasts <- stats::setNames(contrasts, ifelse(is.na(held), names(contrasts), held))
  }
  call
}
