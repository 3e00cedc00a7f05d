\name{fp_setup}
\alias{fp_setup}
\title{Set Up the Python Side}
\description{
  Installs the Python package fingerprint-rs, and checks that it loads. If \env{RETICULATE_PYTHON} is set, that Python
  is used. Otherwise it gets a virtual environment called \code{fingerprintr}, which later sessions find by themselves.
  That is made from a Python 3.11 or later that has a shared library, on the path or wherever reticulate finds one.

  If there is none, or \env{RETICULATE_PYTHON} is \code{"managed"}, reticulate 1.41 or later fetches a Python and
  installs from \code{source}. Later sessions ask it for the same source, which must stay where it is.
}
\usage{
fp_setup(source = NULL)
}
\arguments{
  \item{source}{The folder of a clone of fingerprint-rs, or anything else that pip can install it from. Without it,
    nothing is installed.}
}
\value{The path of the Python in use, invisibly.}
\examples{
\dontrun{
fp_setup("path/to/fingerprint-rs")
}
}
