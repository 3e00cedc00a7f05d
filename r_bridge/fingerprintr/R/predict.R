# Intervals for new rows. R codes them, since Python has only the fit's matrices.

predict.fp_boot <- function(object, newdata = NULL, interval = c("confidence", "prediction"), level = object$level,
                            weights = NULL, ...) {
  if (...length()) stop("predict has no argument ", toString(...names()), ".", call. = FALSE)
  fit <- fits$recent[[object$id]]
  if (is.null(fit)) {
    stop(
      "predict needs the model, which only the last ", fits_kept, " results of fp_boot() and fp_gev() in a session ",
      "have. Bootstrap again.", call. = FALSE
    )
  }
  settings <- list(token = object$id, interval = match.arg(interval), level = as_level(level))
  call_python("predicts", token = object$id)
  if (!is.null(newdata)) {
    newdata <- as.data.frame(newdata)
    if (names_a_column(weights)) weights <- column_of(newdata, weights)
    settings$new <- if (is.function(fit)) fit(newdata) else described_rows(fit, newdata)
  }
  if (!is.null(weights) && !is.numeric(weights)) stop("weights must be numbers, or a column of newdata.", call. = FALSE)
  found <- do.call(call_python, c("predict", settings, list(weights = weights)))
  table <- list2DF(lapply(found[c("estimate", "lower", "upper")], function(x) replace(x, is.nan(x), NA)))
  labels <- rownames(if (is.null(newdata)) attempt(stats::model.frame(fit)) else newdata)
  `rownames<-`(table, if (length(labels) == nrow(table)) labels)
}

column_of <- function(data, name) {
  if (!name %in% names(data)) stop("newdata has no column ", name, ".", call. = FALSE)
  data[[name]]
}

# `own` has the fit's first rows, coded in the same way, by which Python checks that way.
described_rows <- function(fit, newdata) {
  if (!is_mixed_fit(fit) && !inherits(fit, "lm")) {
    stop("newdata is for a fit by lme4, glmmTMB, clmm(), lm() or glm(), or for fp_gev().", call. = FALSE)
  }
  old <- stats::model.frame(fit)
  if (inherits(fit, "clmm")) old <- old[prior_weights(old) > 0, , drop = FALSE]
  if (inherits(fit, "glmmTMB")) old[["(offset)"]] <- NULL # It has put that into its formula too.
  new <- new_frame(old, newdata, stats::getCall(fit)$offset)
  rows <- if (length(new)) stats::complete.cases(new) else rep(TRUE, nrow(newdata))
  if (!any(rows)) stop("newdata has no complete rows.", call. = FALSE)
  trials <- if (is.matrix(old[[1]])) attempt(rowSums(eval(stats::formula(fit)[[2]], newdata, baseenv()))[rows])
  c(
    coded_rows(fit, old, new[rows, , drop = FALSE]),
    list(rows = rows, trials = if (!anyNA(trials)) trials, own = coded_rows(fit, old, utils::head(old, 100)))
  )
}

new_frame <- function(old, newdata, offset) {
  terms <- stats::delete.response(attr(old, "terms"))
  for (name in intersect(all.vars(terms), names(old))) column_of(newdata, name) # Not one from the workspace.
  new <- stats::model.frame(terms, newdata, na.action = stats::na.pass)
  # The terms of a clmm lack its random ones.
  for (name in setdiff(names(old)[-1], c(names(new), grep("^\\(", names(old), value = TRUE)))) {
    plain <- name %in% names(newdata) || name == make.names(name)
    new[[name]] <- if (plain) column_of(newdata, name) else eval(str2lang(name), newdata, environment(terms))
  }
  if ("(offset)" %in% names(old)) new[["(offset)"]] <- rep_len(eval(offset, newdata, environment(terms)), nrow(new))
  new
}

coded_rows <- function(fit, old, new) {
  formula <- stats::formula(fit)
  bars <- if (is_mixed_fit(fit)) formula_function("findbars")(formula)
  fixed <- stats::as.formula(call("~", if (length(bars)) formula_function("nobars")(formula)[[3]] else formula[[3]]))
  if (inherits(fit, "clmm")) fixed <- stats::update(fixed, ~ . + 1)
  further <- if (inherits(fit, "glmmTMB")) fit$modelInfo$allForm[c("dispformula", "ziformula")]
  designs <- lapply(c(list(fixed), unname(further)), coded_columns, old, new, fit_contrasts(fit))
  terms <- lapply(bars, function(bar) {
    effects <- coded_columns(stats::as.formula(call("~", bar[[2]])), old, new, NULL)
    c(effects, list(group = deparse1(bar[[3]]), like = fitted_rows(bar[[3]], new, old)))
  })
  list(designs = designs, terms = terms, offset = offset_of(new))
}

fit_contrasts <- function(fit) {
  if (inherits(fit, "merMod")) attr(lme4::getME(fit, "X"), "contrasts") else c(fit$contrasts, fit$modelInfo$contrasts)
}

# Under the names of their columns in a model frame.
named_variables <- function(terms) {
  variables <- as.list(attr(terms, "variables"))[-1]
  stats::setNames(variables, vapply(variables, function(x) if (is.name(x)) as.character(x) else deparse1(x), ""))
}

# For each new row, a fitted row with the same level of `group`, or 0.
fitted_rows <- function(group, new, old) {
  variables <- named_variables(stats::terms(stats::as.formula(call("~", group))))
  labels <- function(name, frame) {
    if (name %in% names(frame)) frame[[name]] else eval(variables[[name]], frame, baseenv())
  }
  keys <- lapply(list(new, old), function(frame) {
    do.call(paste, lapply(names(variables), function(name) match_labels(labels(name, frame), labels(name, old))))
  })
  match(keys[[1]], keys[[2]], 0)
}

# Labels match by their text, whatever their types. A number also matches the one label that spells it in another way,
# as 7 does "007", and as "100000" does the "1e+05" that R makes of it.
match_labels <- function(labels, known) {
  places <- match(as.character(labels), as.character(known))
  if (!anyNA(places)) {
    return(places)
  }
  value_of_text <- function(x) suppressWarnings(as.numeric(as.character(x)))
  was_number <- function(x) is.numeric(x) | grepl("^-?[0-9.]+e[-+][0-9]+$", x)
  firsts <- which(!duplicated(as.character(known)))
  values <- value_of_text(known[firsts])
  by_value <- firsts[match(value_of_text(labels), values, incomparables = NA)]
  by_value[!was_number(labels) & !was_number(known[by_value])] <- NA
  ambiguous <- is.na(places) & !is.na(by_value) & value_of_text(labels) %in% values[duplicated(values)]
  if (any(ambiguous)) {
    stop("The label ", labels[ambiguous][1], " could be several of the fit's. Give its exact text.", call. = FALSE)
  }
  ifelse(is.na(places), by_value, places)
}

coded_columns <- function(formula, old, new, contrasts) {
  terms <- stats::terms(formula)
  used <- names(named_variables(terms))
  for (name in intersect(used, names(new))) new[[name]] <- like_fitted(new[[name]], old[[name]], name)
  attr(new, "terms") <- terms
  x <- stats::model.matrix(terms, new, if (length(own <- contrasts[intersect(names(contrasts), used)])) own)
  list(x = x, names = as.character(colnames(x)))
}

like_fitted <- function(values, fitted, name) {
  if (is.character(fitted)) fitted <- factor(fitted)
  if (!is.factor(fitted)) {
    if (is.factor(values) || is.character(values)) stop(name, " was not text in the fit, but is here.", call. = FALSE)
    return(values)
  }
  places <- match_labels(values, levels(fitted))
  if (anyNA(places)) {
    stop(name, " has the level ", values[is.na(places)][1], ", which the fit did not.", call. = FALSE)
  }
  `attributes<-`(places, attributes(unname(fitted)))
}
