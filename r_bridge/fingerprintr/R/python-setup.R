# Installing the Python package fingerprint-rs, and choosing the Python that reticulate loads it in.
#
# The package is installed from a `source`: a folder, or anything else that pip takes. It goes into one of three places.
#   1. The Python that the user names in the environment variable RETICULATE_PYTHON.
#   2. Our own virtual environment, if the user names none. That is made from a Python on this computer.
#   3. A managed Python, if there is none to make it from, or if RETICULATE_PYTHON is "managed". From release 1.41,
#      reticulate can fetch a Python and make an environment of what each session requires. So the source is noted in a
#      file, and each later session requires it again.

# This is the name of our own virtual environment.
virtualenv_name <- "fingerprintr"

# These commands are tried in turn to find a Python. They include each release that the package supports, newest first.
python_commands <- c("python3", "python3.15", "python3.14", "python3.13", "python3.12", "python3.11", "python")

# Installs the Python package if a `source` is given, and checks that it loads. Returns the path of the Python in use,
# invisibly. ?fp_setup describes it for users.
fp_setup <- function(source = NULL) {
  if (!is.null(source)) {
    if (dir.exists(source)) {
      source <- normalizePath(source)
    }
    install_python_side(source)
  }
  python_module()
  program <- reticulate::py_config()$python
  message("fingerprint-rs is ready in ", program)
  invisible(program)
}

# Installs the Python package from `source`, in whichever of the three places applies.
install_python_side <- function(source) {
  named_python <- Sys.getenv("RETICULATE_PYTHON")
  if (named_python == "managed") {
    return(note_source(source))
  }
  if (named_python != "") {
    return(pip_install(source, named_python))
  }
  if (!reticulate::virtualenv_exists(virtualenv_name)) {
    try_to_create_virtualenv()
  }
  if (reticulate::virtualenv_exists(virtualenv_name)) {
    pip_install(source, reticulate::virtualenv_python(virtualenv_name))
  } else {
    note_source(source)
  }
}

# Installs or upgrades the package from `source` for the Python at the path `program`.
pip_install <- function(source, program) {
  status <- run_python(program, c("-m", "pip", "install", "--upgrade", shQuote(source)))
  if (status != 0) {
    stop(
      "pip could not install ", source, " for ", program, ". It needs Python 3.11 or later. See pip's output above, ",
      "or set RETICULATE_PYTHON to another Python.", call. = FALSE
    )
  }
}

# Writes `source` to the file from which choose_python() requires it of a managed Python.
note_source <- function(source) {
  if (!reticulate_has("py_require")) {
    stop(
      "No Python 3.11 or later with a shared library was found, and this release of reticulate cannot fetch one. ",
      "Update reticulate, install Python, or set RETICULATE_PYTHON to the path of one.", call. = FALSE
    )
  }
  dir.create(dirname(noted_source_file()), showWarnings = FALSE, recursive = TRUE)
  writeLines(source, noted_source_file())
}

# Returns the path of the file that holds the source for a managed Python. The file need not exist.
noted_source_file <- function() {
  file.path(tools::R_user_dir("fingerprintr", "config"), "source")
}

# Tells whether the installed reticulate exports a function of this name. One that older releases lack is then fetched
# by getExportedValue(), since R CMD check would report `reticulate::name` as missing.
reticulate_has <- function(name) {
  name %in% getNamespaceExports("reticulate")
}

# Runs the Python at the path `program` with the command-line arguments `args`, and returns its exit status. With
# `quiet`, what it writes to its standard error is discarded.
run_python <- function(program, args, quiet = FALSE) {
  variables <- character()
  if (.Platform$OS.type == "unix") {
    # R puts the system's libraries first, where another Python's libpython may be. So this one's go before them.
    bin_folder <- dirname(normalizePath(program, mustWork = FALSE))
    prefix <- dirname(bin_folder)
    library_path <- paste(file.path(prefix, "lib"), Sys.getenv("LD_LIBRARY_PATH"), sep = ":")
    variables <- paste0("LD_LIBRARY_PATH=", shQuote(library_path))
  }
  if (quiet) {
    return(system2(program, args, stderr = FALSE, env = variables))
  }
  system2(program, args, env = variables)
}

# Makes our virtual environment. It does nothing if this computer has no suitable Python to make it from.
try_to_create_virtualenv <- function() {
  program <- find_python()
  if (is.null(program)) {
    return(invisible())
  }
  folder <- file.path(path.expand(reticulate::virtualenv_root()), virtualenv_name)
  status <- run_python(program, c("-m", "venv", shQuote(folder)))
  if (status != 0) {
    unlink(folder, recursive = TRUE)
    stop(program, " could not make ", folder, ". Set RETICULATE_PYTHON to another Python.", call. = FALSE)
  }
}

# Returns the path of a suitable Python, or NULL if there is none. It looks on the PATH, and then wherever reticulate
# knows to look.
find_python <- function() {
  programs_on_path <- unname(Sys.which(python_commands))
  program <- Find(is_suitable_python, programs_on_path)
  if (!is.null(program)) {
    return(program)
  }
  Find(is_suitable_python, pythons_known_to_reticulate())
}

# Tells whether the Python at the path `program` is new enough, can make a virtual environment (which needs ensurepip),
# and has the shared library that reticulate loads. The path is "" for a command that Sys.which() did not find.
is_suitable_python <- function(program) {
  if (!nzchar(program)) {
    return(FALSE)
  }
  # The script exits with the status 0 if all is well. Windows and macOS's frameworks always have a shared library.
  script <- paste(
    "import ensurepip, glob, os, sys, sysconfig",
    "folders = map(str, sysconfig.get_config_vars('LIBDIR', 'LIBPL'))",
    "stem = '/libpython%d.%d*' % (sys.version_info.major, sys.version_info.minor)",
    "names = [stem + '.so*', stem + '.dylib']",
    "finds_library = any(glob.glob(folder + name) for folder in folders for name in names)",
    "is_framework = bool(sysconfig.get_config_var('PYTHONFRAMEWORK'))",
    "has_library = finds_library or os.name == 'nt' or is_framework",
    "is_new_enough = sys.version_info >= (3, 11)",
    "sys.exit(0 if is_new_enough and has_library else 1)",
    sep = "; "
  )
  # R warns of a program that cannot start, such as pyenv's for a version that is not active.
  status <- suppressWarnings(run_python(program, c("-c", shQuote(script)), quiet = TRUE))
  status == 0
}

# Returns the paths of the Pythons that reticulate finds, or NULL if its search fails. Older releases find only one.
pythons_known_to_reticulate <- function() {
  if (!reticulate_has("virtualenv_starter")) {
    return(attempt(reticulate::py_discover_config()$python))
  }
  virtualenv_starter <- getExportedValue("reticulate", "virtualenv_starter")
  attempt(virtualenv_starter(all = TRUE)$path)
}

# Tells reticulate where fp_setup() put the Python package. If the user has named a Python, reticulate knows already.
choose_python <- function() {
  named_python <- Sys.getenv("RETICULATE_PYTHON")
  if (named_python == "" && reticulate::virtualenv_exists(virtualenv_name)) {
    # Once a Python has started, the session cannot change to another.
    if (!reticulate::py_available()) {
      reticulate::use_virtualenv(virtualenv_name, required = TRUE)
    }
    return(invisible())
  }
  may_be_managed <- named_python %in% c("managed", "")
  if (may_be_managed && file.exists(noted_source_file()) && reticulate_has("py_require")) {
    py_require <- getExportedValue("reticulate", "py_require")
    py_require(readLines(noted_source_file()), python_version = ">=3.11")
  }
}
