# Loading the Python side of the package, and calling it.
#
# The Python side is the module r_bridge._for_r of the Python package fingerprint-rs, which R reaches through
# reticulate. It offers verbs: functions that R calls by name, such as "bootstrap". Numbers cross as raw bytes, which
# every version of reticulate converts. So a vector or matrix arrives on either side as plain doubles, column by column.
# Several strings cross as a list, and so R must unlist() them. python-setup.R finds and installs the Python side.

# The version of the messages that the two sides exchange. They are installed apart, so it is checked on loading.
protocol <- 11L

# This environment holds the Python side, as `module`, once that is loaded. Functions could not change a list.
python <- new.env()

# Runs the Python verb named `.verb` with the named arguments in `...`, and returns its value. Python's warnings and its
# error are raised as R's own. The dot keeps R from matching one of the verb's arguments to `.verb`.
call_python <- function(.verb, ...) {
  # Python may call back for refits, which may start a socket cluster. That lasts only as long as this call.
  on.exit(stop_workers())
  module <- python_module()
  arguments <- to_python(simplified(list(...)))
  outcome <- module$call(.verb, arguments)
  for (text in outcome$warnings) {
    warning(text, call. = FALSE)
  }
  if (!is.null(outcome$error)) {
    stop(outcome$error, call. = FALSE)
  }
  from_python(outcome$value)
}

# Tells whether this session has loaded the Python side. If not, Python holds nothing that is worth asking for.
is_python_loaded <- function() {
  !is.null(python$module)
}

# Returns the Python side, and loads it on the first call.
python_module <- function() {
  if (is_python_loaded()) {
    return(python$module)
  }
  choose_python()
  module <- tryCatch(import_bridge(), error = function(error) {
    stop(
      "The Python package fingerprint-rs could not be loaded (", trimws(conditionMessage(error)), "). In a new R ",
      "session, run fp_setup(\"path/to/fingerprint-rs\"), or set RETICULATE_PYTHON to a Python that has it.",
      call. = FALSE
    )
  })
  if (module$PROTOCOL != protocol) {
    stop("fingerprintr and fingerprint-rs are from different releases. Install both from one.", call. = FALSE)
  }
  python$module <- module
  module
}

# Imports the Python side and returns it. If the package was required from a folder, reticulate takes it for one that is
# not installed, and gives a warning that names no package. That one warning is silenced. It has no class of its own,
# so it is known by its text.
import_bridge <- function() {
  muffle_false_alarm <- function(condition) {
    if (grepl("py_require.*not installed.*[)]\\s*$", conditionMessage(condition))) {
      invokeRestart("muffleWarning")
    }
  }
  withCallingHandlers(reticulate::import("r_bridge._for_r"), warning = muffle_false_alarm)
}

# Returns `x` in the form in which it crosses to Python. It must already be reduced by simplified() to doubles, text,
# functions, NULL and lists of those.
to_python <- function(x) {
  if (is.function(x)) {
    return(as_callback(x))
  }
  if (is.list(x)) {
    return(lapply(x, to_python))
  }
  if (is.double(x)) {
    return(writeBin(x, raw()))
  }
  if (is.character(x)) {
    return(enc2utf8(x))
  }
  x
}

# Wraps the R function `f` so that Python can call it. Python gives the arguments as one list, whose names are their
# positions "0", "1" and so on. It gets back what guarded() returns: the value or the error, and the warnings.
as_callback <- function(f) {
  force(f)
  function(numbered_arguments) {
    positions <- as.integer(names(numbered_arguments))
    arguments <- from_python(numbered_arguments)[order(positions)]
    to_python(guarded(f, unname(arguments)))
  }
}

# Returns a value that came from Python, with its raw bytes read as doubles.
from_python <- function(x) {
  if (is.raw(x)) {
    bytes_per_double <- 8
    return(readBin(x, "double", length(x) / bytes_per_double))
  }
  if (is.list(x)) {
    return(lapply(x, from_python))
  }
  x
}

# Returns numbers from Python with NA in place of NaN, which is how Python marks a missing value.
nan_as_na <- function(x) {
  replace(x, is.nan(x), NA)
}

# Returns logical values from Python, which cross as the numbers 0 and 1.
logical_from_python <- function(x) {
  x > 0
}

# Makes a data frame of a list of numeric columns from Python.
frame_from_python <- function(columns) {
  list2DF(lapply(columns, nan_as_na))
}
