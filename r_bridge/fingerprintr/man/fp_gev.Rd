\name{fp_gev}
\alias{fp_gev}
\title{Fit and Bootstrap a Generalised Extreme-Value Model}
\description{Fits by maximum likelihood, in compiled code. A positive shape is a heavy tail, as in \pkg{evd}.}
\usage{
fp_gev(formula, data, nsim = 2000, seed = NULL, ..., scale = ~1, shape = ~1,
       clusters = NULL, periods = NULL, at = NULL)
}
\arguments{
  \item{formula}{The response and the location's predictors.}
  \item{data}{A data frame. Incomplete rows are dropped.}
  \item{nsim, seed, ...}{As for \code{\link{fp_boot}}.}
  \item{scale, shape}{One-sided formulas for the logarithm of the scale, and for the shape.}
  \item{clusters}{A column's name, or a label for each row. Whole clusters are then drawn.}
  \item{periods}{Adds the levels that one row exceeds with probability 1 / period.}
  \item{at}{A list or data frame of the covariates' values for those levels.}
}
\value{As for \code{\link{fp_boot}}.}
\examples{
\donttest{
fp_gev(level ~ 1, data.frame(level = evd::portpirie), seed = 1, scheme = "parametric", periods = 100)
}
}
