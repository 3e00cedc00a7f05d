\name{fp_adapter}
\alias{fp_adapter}
\title{Tell fp_boot About a Class of Fits}
\description{
  \code{\link{fp_boot}} refits any class that has \code{coef} and a call to \code{update}. A method of this generic
  tells it more: what to report, what to draw, and how to refit sooner.
}
\usage{
fp_adapter(fit, ...)
}
\arguments{
  \item{fit}{A fitted model.}
  \item{...}{Not used yet. A method should accept it.}
}
\value{
  A list with any of these. Other fields, which the package's own methods have, may change.
  \item{coefficients}{A function from a fit of this class to its named estimates. An error in it marks a refit as
    failed. By default, \code{coef}.}
  \item{groups}{The names of the data's grouping columns, each within those before it. The first is drawn by default,
    and copies of a cluster get labels of their own.}
  \item{frequencies}{Whether whole-number \code{weights} count individuals. By default they may, if doubling them
    doubles \code{logLik}. Then they do in a table of counts, and otherwise the user is asked.}
  \item{scores}{A function from the named estimates, at any values, to the gradient of each row's weighted
    log-likelihood: a matrix with a row for each row that \code{fit} used. It is used only if its roots are the fit's
    own refits on some trial resamples.}
}
\examples{
waits <- function(formula, data) {
  y <- model.frame(formula, data)[[1]]
  fit <- list(coefficients = c(rate = 1 / mean(y)), y = y, formula = formula, call = match.call())
  structure(fit, class = "waits")
}
.S3method("fp_adapter", "waits", function(fit, ...) {
  list(scores = function(theta) cbind(1 / theta[["rate"]] - fit$y))
})
\donttest{
fp_boot(waits(eruptions ~ 1, faithful), seed = 1)
}
}
