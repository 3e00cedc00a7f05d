# Finding the Python side, and calling it. Numbers cross as raw bytes, which every version of reticulate converts.

protocol <- 9L
environment_name <- "fingerprintr"
python <- new.env()

fp_setup <- function(source = NULL) {
  if (!is.null(source)) install_python_side(if (dir.exists(source)) normalizePath(source) else source)
  module()
  message("fingerprint-rs is ready in ", reticulate::py_config()$python)
  invisible(reticulate::py_config()$python)
}

install_python_side <- function(source) {
  chosen <- Sys.getenv("RETICULATE_PYTHON")
  if (!nzchar(chosen)) chosen <- own_python(create = TRUE)
  if (chosen %in% c("managed", "")) {
    return(require_from_reticulate(source))
  }
  if (run_python(chosen, c("-m", "pip", "install", "--upgrade", shQuote(source))) != 0) {
    stop("pip could not install ", source, " for ", chosen, ". It needs Python 3.11 or later.", call. = FALSE)
  }
}

# From release 1.41, reticulate can fetch a Python and make an environment of what each session requires. So the source
# is noted for later sessions.
require_from_reticulate <- function(source) {
  if (is.null(from_reticulate("py_require"))) {
    stop(
      "No Python 3.11 or later with a shared library was found, and this release of reticulate cannot fetch one. ",
      "Update reticulate, install Python, or set RETICULATE_PYTHON to the path of one.", call. = FALSE
    )
  }
  dir.create(dirname(noted_source()), showWarnings = FALSE, recursive = TRUE)
  writeLines(source, noted_source())
}

noted_source <- function() file.path(tools::R_user_dir("fingerprintr", "config"), "source")

# NULL in a release that lacks it.
from_reticulate <- function(name) {
  if (name %in% getNamespaceExports("reticulate")) getExportedValue("reticulate", name)
}

# R puts the system's libraries first, where another Python's libpython may be. So put this one's before them.
run_python <- function(program, args, quiet = FALSE) {
  own <- file.path(dirname(dirname(normalizePath(program, mustWork = FALSE))), "lib")
  path <- paste0("LD_LIBRARY_PATH=", shQuote(paste(own, Sys.getenv("LD_LIBRARY_PATH"), sep = ":")))
  variables <- if (.Platform$OS.type == "unix") path else character()
  system2(program, args, stderr = if (quiet) FALSE else "", env = variables)
}

# That of our virtual environment, or "" if there is none.
own_python <- function(create = FALSE) {
  starter <- if (create && !reticulate::virtualenv_exists(environment_name)) find_python()
  folder <- file.path(path.expand(reticulate::virtualenv_root()), environment_name)
  if (!is.null(starter) && run_python(starter, c("-m", "venv", shQuote(folder))) != 0) {
    unlink(folder, recursive = TRUE)
    stop(starter, " could not make ", folder, ". Set RETICULATE_PYTHON to another Python.", call. = FALSE)
  }
  if (reticulate::virtualenv_exists(environment_name)) reticulate::virtualenv_python(environment_name) else ""
}

# One that is new enough, can make an environment, and has the shared library that reticulate loads. It is on the PATH,
# or else wherever reticulate knows to look.
find_python <- function() {
  test <- paste(
    "import ensurepip, glob, os, sys, sysconfig",
    "folders = map(str, sysconfig.get_config_vars('LIBDIR', 'LIBPL'))",
    "names = ['/libpython%d.%d*%s' % (*sys.version_info[:2], end) for end in ('.so*', '.dylib')]",
    "shared = any(glob.glob(folder + name) for folder in folders for name in names)",
    "shared = shared or os.name == 'nt' or sysconfig.get_config_var('PYTHONFRAMEWORK')",
    "sys.exit(sys.version_info < (3, 11) or not shared)",
    sep = "; "
  )
  # R warns of a program that cannot start, as pyenv's for a version that is not active.
  passes <- function(program) suppressWarnings(run_python(program, c("-c", shQuote(test)), quiet = TRUE)) == 0
  suits <- function(program) nzchar(program) && passes(program)
  found <- Find(suits, unname(Sys.which(c("python3", paste0("python3.", 15:11), "python"))))
  if (is.null(found)) Find(suits, pythons_known_to_reticulate()) else found
}

pythons_known_to_reticulate <- function() {
  starters <- from_reticulate("virtualenv_starter")
  if (is.null(starters)) attempt(reticulate::py_discover_config()$python) else attempt(starters(all = TRUE)$path)
}

# Tells reticulate where fp_setup() put the Python side, unless the user has named a Python.
choose_python <- function() {
  chosen <- Sys.getenv("RETICULATE_PYTHON")
  if (!nzchar(chosen) && nzchar(own_python())) {
    if (!reticulate::py_available()) reticulate::use_virtualenv(environment_name, required = TRUE)
  } else if (chosen %in% c("managed", "") && file.exists(noted_source()) && !is.null(from_reticulate("py_require"))) {
    from_reticulate("py_require")(readLines(noted_source()), python_version = ">=3.11")
  }
}

# reticulate takes a requirement that is a folder for one that is not installed, and warns of it without a name.
import_bridge <- function() {
  withCallingHandlers(reticulate::import("r_bridge._for_r"), warning = function(condition) {
    if (grepl("py_require.*not installed.*[)]\\s*$", conditionMessage(condition))) invokeRestart("muffleWarning")
  })
}

module <- function() {
  if (is.null(python$module)) {
    choose_python()
    found <- tryCatch(import_bridge(), error = function(e) {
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
  on.exit(stop_workers())
  outcome <- module()$call(.verb, to_python(simplified(list(...))))
  for (text in outcome$warnings) warning(text, call. = FALSE)
  if (!is.null(outcome$error)) stop(outcome$error, call. = FALSE)
  from_python(outcome$value)
}
