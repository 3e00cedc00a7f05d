# Columns of labels, such as a grouping factor: comparing them, and giving them new values.
#
# A resample may draw one cluster several times. Each time is a *copy*, which the model must see as a cluster of its
# own. So `copies` has, for each row of a resample, the number of the copy that it belongs to.

# Numbers some labels from 1, in the order of their first appearance.
label_numbers <- function(labels) {
  match(labels, unique(labels))
}

# Tells whether a column could hold labels: it is a factor, text or whole numbers, and no matrix.
is_discrete <- function(column) {
  is_whole <- is.numeric(column) && all(column == round(column), na.rm = TRUE)
  is.null(dim(column)) && (is.factor(column) || is.character(column) || is_whole)
}

# Tells whether the rows that share one of the `inner` labels always share one of the `outer` labels too.
is_nested <- function(inner, outer) {
  # match(x, x) gives for each row the first row that has the same label.
  outer_codes <- match(outer, outer)
  first_rows <- match(inner, inner)
  all(outer_codes[first_rows] == outer_codes)
}

# Returns the numbers of all the rows, with the units in a random order and the rows of each unit together. `units` has
# the number of each row's unit.
rows_of_shuffled_units <- function(units) {
  new_numbers <- sample.int(max(units))
  order(new_numbers[units])
}

# Numbers the distinct pairs of a label and a copy from 1, and returns the number of each row's pair.
copy_numbers <- function(labels, copies) {
  labels <- unclass(labels) # A factor would be matched as text, which is slower.
  # Each pair is made one number, since this runs for every resample and pasting text is slow. A label's code is the
  # first row that has it, which is below `code_limit`, so no two pairs share a key.
  label_codes <- match(labels, labels)
  code_limit <- length(labels) + 1
  keys <- copies * code_limit + label_codes
  label_numbers(keys)
}

# Returns a resample's `column` of labels with new ones, so that no two copies share a label. Missing ones stay missing.
told_apart <- function(column, copies) {
  labels <- relabelled(column, copy_numbers(column, copies))
  labels[is.na(column)] <- NA
  labels
}

# Returns `numbers` as labels of the same type as the `original` column: a factor, text or numbers. For a factor they
# must count from 1, with none left out.
relabelled <- function(original, numbers) {
  if (is.factor(original)) {
    # factor() would sort the numbers and match them as text, which is slow for something that every resample does.
    levels <- as.character(seq_len(max(numbers)))
    return(structure(as.integer(numbers), levels = levels, class = "factor"))
  }
  if (is.character(original)) as.character(numbers) else numbers
}

# Returns a column with the same groups under other labels, which sort in another order. With three groups or more, the
# new labels are no linear function of the old ones' ranks, so that a model which reads them as numbers will change.
other_labels <- function(column) {
  ranks <- match(column, sort(unique(column), na.last = TRUE))
  n_groups <- max(ranks)
  if (n_groups > 2) {
    evens <- seq(2, n_groups, by = 2)
    odds <- seq(1, n_groups, by = 2)
    number_of_rank <- c(evens, odds)
  } else {
    number_of_rank <- c(4, 2) # The ranks 1 and 2 are reversed, and put further apart.
  }
  numbers <- number_of_rank[ranks]
  if (is.factor(column)) {
    numbers <- match(numbers, sort(unique(numbers))) # A factor's codes must count from 1, with none left out.
  }
  labels <- relabelled(column, numbers)
  labels[is.na(column)] <- NA
  labels
}
