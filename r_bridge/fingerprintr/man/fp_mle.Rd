\name{fp_mle}
\alias{fp_mle}
\title{Fit and Bootstrap a Likelihood Written in R}
\description{An error or a warning in a resample marks that resample, and the run goes on.}
\usage{
fp_mle(loglik, data, start, nsim = 2000, seed = NULL, ..., lower = -Inf,
       upper = Inf, gradient = NULL, clusters = NULL)
}
\arguments{
  \item{loglik}{\code{loglik(theta, data)} returns one value for each row, or one total. Rows are much quicker.}
  \item{data}{A data frame, a matrix or a vector. Its rows are resampled.}
  \item{start}{Starting values. Their names name the parameters.}
  \item{nsim, seed, ...}{As for \code{\link{fp_boot}}.}
  \item{lower, upper}{Bounds: one number, one for each parameter, or some by name.}
  \item{gradient}{\code{gradient(theta, data)} returns the gradient of the total, or a row of it for each row.}
  \item{clusters}{A column's name, or a label for each row. Whole clusters are then drawn.}
}
\value{As for \code{\link{fp_boot}}.}
\examples{
\donttest{
weibull <- function(theta, x) dweibull(x, theta[["shape"]], theta[["scale"]], log = TRUE)
fp_mle(weibull, precip, c(shape = 2, scale = 30), seed = 1, lower = 0)
}
}
