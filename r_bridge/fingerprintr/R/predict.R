# predict() for a result of class fp_boot: confidence and prediction intervals for new rows.
#
# Python finds the intervals, but it has only the fit's matrices. So R codes the new rows: it turns them into the
# columns of those matrices. A frame is a model frame, with a column for each variable of the formula. `fitted_frame` is
# the fit's own. A bar is a random term such as (x | g): its effects are to the left of the `|`, and its grouping is to
# the right.
#
# The model of a recent result is remembered: either as its `fit` or, for fp_gev(), as the list `extremes`. Python knows
# the result by a token, its `id`.

# Python is given this many of the fit's own first rows, coded as the new ones are, to check that way of coding.
n_rows_to_check_coding <- 100

# Python takes this, in place of the number of a fitted row, for a level of a grouping that no fitted row has.
no_fitted_row <- 0

# Returns a data frame of `estimate`, `lower` and `upper`, with a row for each row of `newdata` or else of the fit.
# ?predict.fp_boot describes the arguments.
predict.fp_boot <- function(object, newdata = NULL, interval = c("confidence", "prediction"), level = object$level,
                            weights = NULL, ...) {
  if (...length() > 0) {
    stop("predict has no argument ", toString(...names()), ". See ?predict.fp_boot for those it has.", call. = FALSE)
  }
  model <- remembered_model(object)
  if (is.null(model)) {
    stop(
      "predict needs the model, which only the last ", n_models_kept, " results of fp_boot() and fp_gev() in a ",
      "session have. Bootstrap again.", call. = FALSE
    )
  }
  interval <- match.arg(interval)
  level <- checked_level(level)
  call_python("predicts", token = object$id) # This stops if the model cannot predict.

  new_rows <- NULL
  if (!is.null(newdata)) {
    newdata <- as.data.frame(newdata)
    if (names_a_column(weights)) {
      weights <- newdata_column(newdata, weights)
    }
    if (is.null(model$extremes)) {
      new_rows <- described_rows(model$fit, newdata)
    } else {
      new_rows <- described_extreme_rows(model$extremes$coding, newdata)
    }
  }
  if (!is.null(weights) && !is.numeric(weights)) {
    stop("weights must be numbers, or a column of newdata.", call. = FALSE)
  }
  reply <- call_python(
    "predict",
    token = object$id, interval = interval, level = level, new = new_rows, weights = weights
  )

  table <- frame_from_python(reply[c("estimate", "lower", "upper")])
  row_names <- predicted_row_names(model$fit, newdata)
  if (length(row_names) == nrow(table)) {
    rownames(table) <- row_names
  }
  table
}

# Returns the row names of `newdata` or, without that, of the fit's frame. Returns NULL if there is neither.
predicted_row_names <- function(fit, newdata) {
  if (!is.null(newdata)) {
    return(rownames(newdata))
  }
  if (is.null(fit)) {
    return(NULL)
  }
  rownames(attempt(stats::model.frame(fit)))
}

# Returns the column `name` of `newdata`, and stops if there is none.
newdata_column <- function(newdata, name) {
  check_newdata_has(newdata, name)
  newdata[[name]]
}

# Stops unless `newdata` has all the columns in `wanted`.
check_newdata_has <- function(newdata, wanted) {
  absent <- setdiff(wanted, names(newdata))
  if (length(absent) > 0) {
    stop("newdata has no column ", absent[1], ". Add it.", call. = FALSE)
  }
}

# Returns the list that describes `newdata` to Python. It has the fields of coded_rows() for the complete rows, and:
#   rows    Whether each row of newdata is complete.
#   trials  What new_trials() gives.
#   own     What coded_rows() gives for the fit's own first rows.
described_rows <- function(fit, newdata) {
  if (!is_mixed_fit(fit) && !inherits(fit, "lm")) {
    stop(
      "newdata is for a fit by lme4, glmmTMB, clmm(), lm() or glm(), or for fp_gev(). Leave it out to predict the ",
      "fit's own rows.", call. = FALSE
    )
  }
  fitted_frame <- stats::model.frame(fit)
  if (inherits(fit, "clmm")) {
    # It keeps rows of weight 0 in its frame, but does not fit them.
    fitted_frame <- fitted_frame[prior_weights(fitted_frame) > 0, , drop = FALSE]
  }
  if (inherits(fit, "glmmTMB")) {
    # It has put its argument `offset` into its formula too, so this column would count twice.
    fitted_frame[["(offset)"]] <- NULL
  }

  frame <- frame_of_newdata(fitted_frame, newdata, stats::getCall(fit)$offset)
  is_complete <- rep(TRUE, nrow(newdata))
  if (ncol(frame) > 0) {
    is_complete <- stats::complete.cases(frame)
  }
  if (!any(is_complete)) {
    stop("newdata has no complete rows. Fill in its missing covariates.", call. = FALSE)
  }
  trials <- new_trials(fit, fitted_frame, newdata, is_complete)
  coded <- coded_rows(fit, fitted_frame, frame[is_complete, , drop = FALSE])
  own <- coded_rows(fit, fitted_frame, utils::head(fitted_frame, n_rows_to_check_coding))
  c(coded, list(rows = is_complete, trials = trials, own = own))
}

# Returns the number of trials in each complete row of `newdata`, if the fit's response is cbind(successes, failures)
# and newdata gives those for every such row. Otherwise it returns NULL.
new_trials <- function(fit, fitted_frame, newdata, is_complete) {
  if (!is.matrix(fitted_frame[[response_column_of_frame]])) {
    return(NULL)
  }
  response <- left_side(stats::formula(fit))
  # With baseenv(), a column that newdata lacks is an error, and is not taken from the user's workspace.
  trials <- attempt(rowSums(eval(response, newdata, baseenv())))
  if (is.null(trials) || anyNA(trials[is_complete])) {
    return(NULL)
  }
  trials[is_complete]
}

# Returns the frame of `newdata`, with no response and with its incomplete rows kept. `offset` is the expression that
# the fit's call has for its argument of that name, or NULL.
frame_of_newdata <- function(fitted_frame, newdata, offset) {
  terms <- stats::delete.response(attr(fitted_frame, "terms"))
  # model.frame() would take a column that newdata lacks from the user's workspace.
  check_newdata_has(newdata, intersect(all.vars(terms), names(fitted_frame)))
  for (variable in named_variables(terms)) {
    if (!any(all.vars(variable) %in% names(newdata))) {
      check_newdata_has(newdata, all.vars(variable))
    }
    check_is_from_newdata(variable, newdata, environment(terms))
  }
  frame <- stats::model.frame(terms, newdata, na.action = stats::na.pass)

  # The terms of a clmm lack its random ones, so their variables are added here. A name in brackets, such as
  # "(weights)", is an argument of the call and no variable.
  column_names <- names(fitted_frame)[-response_column_of_frame]
  variable_names <- column_names[!startsWith(column_names, "(")]
  for (name in setdiff(variable_names, names(frame))) {
    is_plain_column <- name %in% names(newdata) || name == make.names(name)
    if (is_plain_column) {
      frame[[name]] <- newdata_column(newdata, name)
    } else {
      # The name is the text of an expression, such as "log(x)".
      check_is_from_newdata(str2lang(name), newdata, environment(terms))
      frame[[name]] <- eval(str2lang(name), newdata, environment(terms))
    }
  }
  if ("(offset)" %in% names(fitted_frame)) {
    check_is_from_newdata(offset, newdata, environment(terms))
    offset_values <- eval(offset, newdata, environment(terms))
    frame[["(offset)"]] <- rep_len(offset_values, nrow(frame)) # The offset may be one number for all the rows.
  }
  frame
}

# Stops if the expression `variable` takes a value for each row from the `workspace`, as log(d$exposure) does. It then
# has several values even for copies of one row of `newdata`. Two copies keep a matrix from dropping to a vector.
check_is_from_newdata <- function(variable, newdata, workspace) {
  first_row_twice <- newdata[c(1, 1), , drop = FALSE]
  values <- attempt(eval(variable, first_row_twice, workspace))
  if (NROW(unique(values)) > 1) {
    stop(
      deparse1(variable), " takes its values from outside newdata. Give newdata every column that it uses, and fit ",
      "the model with those columns' plain names.", call. = FALSE
    )
  }
}

# Codes the rows of `frame` as the fit coded its own. Returns a list of:
#   designs  What coded_columns() gives for the fixed effects and then, for glmmTMB, for the dispersion and the
#            zero-inflation.
#   terms    What coded_random_term() gives for each bar.
#   offset   Each row's offset.
coded_rows <- function(fit, fitted_frame, frame) {
  formula <- stats::formula(fit)
  bars <- NULL
  if (is_mixed_fit(fit)) {
    find_bars <- formula_function("findbars")
    bars <- find_bars(formula)
  }
  fixed_side <- if (length(bars) > 0) fixed_right_side(formula) else right_side(formula)
  fixed <- one_sided_formula(fixed_side)
  if (inherits(fit, "clmm")) {
    # Its factors are coded as beside an intercept, for which its thresholds stand.
    fixed <- stats::update(fixed, ~ . + 1)
  }
  formulas <- list(fixed)
  if (inherits(fit, "glmmTMB")) {
    formulas <- c(formulas, unname(fit$modelInfo$allForm[c("dispformula", "ziformula")]))
  }
  list(
    designs = lapply(formulas, coded_columns, fitted_frame, frame, fit_contrasts(fit)),
    terms = lapply(bars, coded_random_term, fitted_frame, frame),
    offset = offset_of(frame)
  )
}

# Codes the rows of `frame` by one `bar`. Returns a list of its effects' matrix `x` and their `names`; the text of its
# grouping, `group`; and `like_rows`, which fitted_row_of_level() gives.
coded_random_term <- function(bar, fitted_frame, frame) {
  effects <- left_side(bar)
  grouping <- right_side(bar)
  columns <- coded_columns(one_sided_formula(effects), fitted_frame, frame, contrasts = NULL)
  c(columns, list(group = deparse1(grouping), like_rows = fitted_row_of_level(grouping, fitted_frame, frame)))
}

# Returns for each row of `frame` the number of a fitted row that has the same level of `grouping`, or else
# `no_fitted_row`. The grouping is an expression of one or more variables, such as school:class.
fitted_row_of_level <- function(grouping, fitted_frame, frame) {
  variables <- named_variables(stats::terms(one_sided_formula(grouping)))
  labels_in <- function(rows, name) {
    if (name %in% names(rows)) rows[[name]] else eval(variables[[name]], rows, baseenv())
  }
  # A row's key has, for each variable, the number of the first fitted row with its label. Equal keys mean one level.
  keys_of <- function(rows) {
    first_fitted_rows <- function(name) match_labels(labels_in(rows, name), labels_in(fitted_frame, name))
    key_parts <- lapply(names(variables), first_fitted_rows)
    do.call(paste, key_parts)
  }
  match(keys_of(frame), keys_of(fitted_frame), nomatch = no_fitted_row)
}
