# A call may choose its rows by what it computes from them all, as in data = subset(d, y < quantile(y, 0.9)). It is then
# read as a call with the whole of that data and a `subset`, which each resample computes again.

n_trial_halves <- 8

# `made` is as making_of() gives it. Where the call cannot be read in that way, it gains `fixed_choice`: the text of the
# data, whose rows a resample could not choose again.
with_choice_as_subset <- function(made) {
  written <- made$call$data
  home <- new.env(parent = made$home)
  node <- with_named_frames(written, home)
  name <- if (!is_plainly_by_row(node)) only_data_frame(node, home)
  if (is.null(name)) {
    return(made)
  }
  whole <- get(name, home)
  chosen <- bquote(local({
    .(as.name(name))$.row <- seq_len(nrow(.(as.name(name))))
    .(as.name(name))$.row %in% .(node)$.row
  }))
  choose <- function(rows) {
    own <- stats::setNames(list(whole[rows, , drop = FALSE]), name)
    attempt(rows[eval(chosen, own, home)])
  }
  if (!silently(reads_other_rows(choose, trial_units(whole, c(made$formula, made$call$random))))) {
    return(made)
  }
  if (!only_chooses_rows(made, whole[choose(seq_len(nrow(whole))), , drop = FALSE])) {
    return(c(made, list(fixed_choice = shortened(written))))
  }
  made$call$data <- as.name(name)
  made$call$subset <- chosen
  made$home <- home
  c(made, list(choice = written))
}

# The name of the one data frame that an expression reads, or NULL.
only_data_frame <- function(node, home) {
  names <- Filter(function(name) is.data.frame(attempt(get0(name, home))), all.vars(node))
  if (length(names) == 1) names
}

# Each row's unit: its level of the coarsest column that some of the `formulas` group by, or else its own number.
trial_units <- function(data, formulas) {
  grouping <- function(node) {
    if (is_bar(node)) all.vars(node[[3]]) else if (is.call(node)) unlist(lapply(as.list(node)[-1], grouping))
  }
  names <- intersect(unlist(lapply(formulas, grouping)), names(data))
  units <- c(list(seq_len(nrow(data))), lapply(names, function(name) match(data[[name]], unique(data[[name]]))))
  units[[which.min(vapply(units, max, 0))]]
}

# Whether the rows that `choose` keeps of some rows depend on which others there are, and not on their order.
reads_other_rows <- function(choose, units) {
  chosen <- choose(seq_along(units))
  shuffled <- order(sample.int(max(units))[units])
  if (!length(chosen) || length(chosen) == length(units) || !setequal(choose(shuffled), chosen)) {
    return(FALSE)
  }
  differs_in_a_half(choose, units, chosen)
}

# Whether `choose` keeps other rows of some random half of the units than the `chosen` ones that are in it.
differs_in_a_half <- function(choose, units, chosen) {
  for (trial in seq_len(n_trial_halves)) {
    rows <- which(sample(c(TRUE, FALSE), max(units), replace = TRUE)[units])
    kept <- choose(rows)
    if (!is.null(kept) && !setequal(kept, intersect(chosen, rows))) {
      return(TRUE)
    }
  }
  FALSE
}

# Whether the call's data is those `rows` as they are, and nothing else in the call is computed from them.
only_chooses_rows <- function(made, rows) {
  data <- attempt(eval(made$call$data, made$home))
  others <- as.list(made$call)[-1]
  others <- others[!names(others) %in% c(not_by_row, "family", "formula")]
  same <- isTRUE(all.equal(c(data), c(rows)))
  same && is.null(made$call$subset) && all(vapply(c(made$formula, others), is_plainly_by_row, NA))
}

refuse_fixed_choice <- function(text) {
  stop(
    "The rows of this fit's data, ", text, ", are chosen by something that is computed from them all. To choose them ",
    "again in each resample, fit the whole data with subset = . To resample only those rows, store them in a data ",
    "frame and fit that.", call. = FALSE
  )
}
