# A call whose argument `data` chooses rows by something that it computes from them all.
#
# An example is data = subset(d, y < quantile(y, 0.9)). The quantile is an estimate, so each resample must choose its
# rows again. Such a call is therefore read as one with data = d and a `subset`, which each resample computes anew.
#
# Whether a choice depends on the other rows is found by trial. A *chooser* is a function that runs the expression on
# some rows of the data frame: it takes their numbers and returns the numbers of those that are kept, or NULL if the
# expression fails. The trials keep each *unit* whole, which is a cluster if the model has any, and otherwise a row.

# The number of random halves of the units on which a choice of rows is tried. One half may hide a dependence by chance.
n_trial_halves <- 8

# Returns the `origin` of a fit, which has its `call`, its `formula`, and the `home` in which the call's names are
# looked up (see origin_of). It is changed as follows if its data chooses rows by the others.
#   - If the call can be read with a `subset`, then its `call` and `home` are changed to that, and the new field
#     `choice` has the expression that the user wrote.
#   - Otherwise the new field `fixed_choice` has the text of the data, whose rows a resample could not choose again.
with_choice_as_subset <- function(origin) {
  written_data <- origin$call$data
  home <- new.env(parent = origin$home)
  data_node <- with_named_frames(written_data, home)
  if (is_plainly_by_row(data_node)) {
    return(origin)
  }
  frame_name <- only_data_frame(data_node, home)
  if (is.null(frame_name)) {
    return(origin)
  }
  frame <- get(frame_name, home)
  subset_node <- choice_as_subset(data_node, frame_name)
  chooser <- function(rows) {
    # Here the data frame's name stands for those rows alone.
    trial_data <- stats::setNames(list(frame[rows, , drop = FALSE]), frame_name)
    is_kept <- attempt(eval(subset_node, trial_data, home))
    if (is.null(is_kept)) NULL else rows[is_kept]
  }
  units <- trial_units(frame, c(origin$formula, origin$call$random))
  if (!silently(depends_on_other_rows(chooser, units))) {
    return(origin)
  }

  chosen_rows <- chooser(seq_len(nrow(frame)))
  if (!only_chooses_rows(origin, frame[chosen_rows, , drop = FALSE])) {
    origin$fixed_choice <- short_text(written_data)
    return(origin)
  }
  origin$call$data <- as.name(frame_name)
  origin$call$subset <- subset_node
  origin$home <- home
  origin$choice <- written_data
  origin
}

# Returns the name of the one data frame that the expression `node` reads in `home`, or NULL if it reads none or more.
only_data_frame <- function(node, home) {
  is_frame <- function(name) is.data.frame(attempt(get0(name, home)))
  frame_names <- Filter(is_frame, all.vars(node))
  if (length(frame_names) == 1) frame_names else NULL
}

# Returns an expression that tells for each row of the data frame called `frame_name` whether `data_node` keeps it. It
# numbers the rows in a further column, and sees which numbers come through. Within local(), that changes only a copy of
# the data frame. bquote() puts in the value of each part that is marked by .().
choice_as_subset <- function(data_node, frame_name) {
  frame_node <- as.name(frame_name)
  bquote(local({
    .(frame_node)$.row <- seq_len(nrow(.(frame_node)))
    .(frame_node)$.row %in% .(data_node)$.row
  }))
}

# Returns the number of each row's unit. The units are the levels of the coarsest column of `data` by which any of the
# `formulas` groups. If there is no such column, they are the rows.
trial_units <- function(data, formulas) {
  grouping_names <- unlist(lapply(formulas, grouping_variables))
  units <- seq_len(nrow(data))
  for (name in intersect(grouping_names, names(data))) {
    groups <- label_numbers(data[[name]])
    is_coarser <- length(unique(groups)) < length(unique(units))
    if (is_coarser) {
      units <- groups
    }
  }
  units
}

# Returns the names of the variables on the right of every | or || within the expression `node`.
grouping_variables <- function(node) {
  if (is_bar(node)) {
    return(all.vars(right_side(node)))
  }
  if (!is.call(node)) {
    return(NULL)
  }
  unlist(lapply(arguments_of(node), grouping_variables))
}

# Tells whether the rows that a chooser keeps depend on which other rows there are, and not on their order. `units` has
# the number of each row's unit. It draws random numbers.
depends_on_other_rows <- function(chooser, units) {
  chosen <- chooser(seq_along(units))
  if (length(chosen) == 0 || length(chosen) == length(units)) {
    return(FALSE)
  }
  chosen_when_shuffled <- chooser(rows_of_shuffled_units(units))
  if (!setequal(chosen_when_shuffled, chosen)) {
    return(FALSE)
  }
  differs_in_a_half(chooser, units, chosen)
}

# Tells whether there is a random half of the units from which a chooser keeps other rows than it did from them all.
# `chosen` has the rows that it kept from them all.
differs_in_a_half <- function(chooser, units, chosen) {
  n_units <- max(units)
  for (trial in seq_len(n_trial_halves)) {
    is_unit_in_half <- sample(c(TRUE, FALSE), n_units, replace = TRUE)
    rows <- which(is_unit_in_half[units])
    kept <- chooser(rows)
    if (!is.null(kept) && !setequal(kept, intersect(chosen, rows))) {
      return(TRUE)
    }
  }
  FALSE
}

# Tells whether a call can be read with a `subset` in place of its choice of rows. Its data must be just the data frame
# `chosen_data`, with no column changed; it must have no `subset` yet; and it must compute nothing else across rows,
# since that would then be computed from them all.
only_chooses_rows <- function(origin, chosen_data) {
  data <- attempt(eval(origin$call$data, origin$home))
  # c() leaves a data frame's columns, and drops its row names.
  has_same_columns <- isTRUE(all.equal(c(data), c(chosen_data)))
  if (!has_same_columns || !is.null(origin$call$subset)) {
    return(FALSE)
  }
  arguments <- arguments_of(origin$call)
  may_be_by_row <- !names(arguments) %in% c(arguments_without_rows, "family", "formula")
  are_plainly_by_row(c(origin$formula, arguments[may_be_by_row]))
}

# Stops because a resample could not choose the rows of a fit's data again. `text` is how the message shows that data.
stop_for_fixed_choice <- function(text) {
  stop(
    "The rows of this fit's data, ", text, ", are chosen by something that is computed from them all. To choose them ",
    "again in each resample, fit the whole data with subset = . To resample only those rows, store them in a data ",
    "frame and fit that.",
    call. = FALSE
  )
}
