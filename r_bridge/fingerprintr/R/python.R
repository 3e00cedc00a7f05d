# Finding the Python side, and calling it. Numbers cross as raw bytes, which every version of reticulate converts.

protocol <- 7L
environment_name <- "fingerprintr"
python <- new.env()

fp_setup <- function(source = NULL) {
  chosen <- Sys.getenv("RETICULATE_PYTHON")
  if (!is.null(source)) {
    if (!nzchar(chosen)) chosen <- own_python(create = TRUE)
    if (dir.exists(source)) source <- normalizePath(source)
    if (run_python(chosen, c("-m", "pip", "install", "--upgrade", shQuote(source))) != 0) {
      stop("pip could not install ", source, " for ", chosen, ". It needs Python 3.11 or later.", call. = FALSE)
    }
  }
  module()
  message("fingerprint-rs is ready in ", reticulate::py_config()$python)
  invisible(reticulate::py_config()$python)
}

# R puts the system's libraries first, where another Python's libpython may be. So put this one's before them.
run_python <- function(program, args) {
  own <- file.path(dirname(dirname(normalizePath(program, mustWork = FALSE))), "lib")
  path <- paste0("LD_LIBRARY_PATH=", shQuote(paste(own, Sys.getenv("LD_LIBRARY_PATH"), sep = ":")))
  system2(program, args, env = if (.Platform$OS.type == "unix") path else character())
}

own_python <- function(create = FALSE) {
  if (create && !reticulate::virtualenv_exists(environment_name)) {
    found <- Sys.which(c("python3", paste0("python3.", 11:14), "python"))
    asking <- c("-c", shQuote("import sys; sys.exit(sys.version_info < (3, 11))"))
    found <- Filter(function(program) nzchar(program) && run_python(program, asking) == 0, unname(found))
    folder <- file.path(path.expand(reticulate::virtualenv_root()), environment_name)
    if (!length(found) || run_python(found[1], c("-m", "venv", shQuote(folder))) != 0) {
      stop("No Python could make ", folder, ". Install 3.11 or later, or set RETICULATE_PYTHON.", call. = FALSE)
    }
  }
  if (reticulate::virtualenv_exists(environment_name)) reticulate::virtualenv_python(environment_name) else ""
}

module <- function() {
  if (is.null(python$module)) {
    if (!nzchar(Sys.getenv("RETICULATE_PYTHON")) && !reticulate::py_available() && nzchar(own_python())) {
      reticulate::use_virtualenv(environment_name, required = TRUE)
    }
    found <- tryCatch(reticulate::import("r_bridge._for_r"), error = function(e) {
      stop(
        "The Python package fingerprint-rs could not be loaded (", trimws(conditionMessage(e)), "). In a new R ",
        "session, run fp_setup(\"path/to/fingerprint-rs\"), or set RETICULATE_PYTHON to a Python that has it.",
        call. = FALSE
      )
    })
    if (found$PROTOCOL != protocol) {
      stop("fingerprintr and fingerprint-rs are from different releases. Install both from one.", call. = FALSE)
    }
    python$module <- found
  }
  python$module
}

to_python <- function(x) {
  if (is.function(x)) {
    function(args) to_python(guarded(x, unname(from_python(args)[order(as.integer(names(args)))])))
  } else if (is.list(x)) {
    lapply(x, to_python)
  } else if (is.double(x)) {
    writeBin(x, raw())
  } else if (is.character(x)) {
    enc2utf8(x)
  } else {
    x
  }
}

from_python <- function(x) {
  if (is.raw(x)) readBin(x, "double", length(x) / 8) else if (is.list(x)) lapply(x, from_python) else x
}

call_python <- function(.verb, ...) {
  outcome <- module()$call(.verb, to_python(simplified(list(...))))
  for (text in outcome$warnings) warning(text, call. = FALSE)
  if (!is.null(outcome$error)) stop(outcome$error, call. = FALSE)
  from_python(outcome$value)
}
