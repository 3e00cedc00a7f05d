\name{fp_gev}
\alias{fp_gev}
\alias{fp_gpd}
\title{Fit and Bootstrap a Model of Extremes}
\description{
  \code{fp_gev} fits a generalised extreme-value distribution to maxima. \code{fp_gpd} fits a generalised Pareto
  distribution to the peaks of a series over a threshold, with their rate. Both maximise the likelihood in compiled
  code. A positive shape is a heavy tail, as in \pkg{evd}.
}
\usage{
fp_gev(formula, data, nsim = 2000, seed = NULL, ..., scale = ~1, shape = ~1,
       clusters = NULL, periods = NULL, at = NULL, rows_per_year = 1)
fp_gpd(formula, data, threshold, nsim = 2000, seed = NULL, ..., shape = ~1,
       run_length = NULL, clusters = NULL, periods = NULL, at = NULL,
       rows_per_year = 1, time = NULL, record_years = NULL,
       constant_rate = FALSE)
}
\arguments{
  \item{formula}{The response, and the predictors of the location or, for \code{fp_gpd}, of the logarithm of the scale.}
  \item{data}{A data frame. Incomplete rows are dropped. For \code{fp_gpd} it is the whole series, or with
    \code{record_years} its peaks alone.}
  \item{threshold}{A value exceeds it by being greater. At least ten peaks are needed.}
  \item{nsim, seed, ...}{As for \code{\link{fp_boot}}.}
  \item{scale}{A one-sided formula for the logarithm of the scale.}
  \item{shape}{One for the shape, or a number that fixes it. \code{0} or \code{~0} gives the Gumbel or the exponential
    distribution.}
  \item{run_length}{Declusters, as \code{r} does in \code{evd::fpot}: a run of exceedances ends after this many steps
    of the series without one, and only its largest is a peak. A row that is incomplete or absent is such a step.}
  \item{time}{A column's name, or a date or a number for each row, which shows the gaps in the series. By default, the
    data's own dates. Without any, the rows must be in order of time. A jump in their numbers is then a gap, and so is
    the end of a cluster that is no whole year.}
  \item{record_years}{For a table of peaks alone, the length of the record. The periods then count years.}
  \item{constant_rate}{Whether peaks come equally often at all values of the covariates.}
  \item{clusters}{A column's name, or a label for each row. Whole clusters are then drawn.}
  \item{periods}{Adds the levels that one row exceeds with probability 1 / period.}
  \item{at}{A list or data frame of the covariates' values for those levels.}
  \item{rows_per_year}{Makes the periods count years: 365.25 for a daily series. Only complete rows count, so it is 92
    for summers alone.}
}
\value{
  As for \code{\link{fp_boot}}. That of \code{fp_gpd} has the \code{rate} of peaks per row as its last parameter.
  With covariates, the coefficients of a logistic regression of being a peak come before it, as \code{logit_rate_x}
  and so on, and a return level uses the rate at its own covariates.
  \code{\link{plot.fp_boot}} draws return levels and quantiles, and \code{\link{fp_lrt}} compares two results.
}
\seealso{\code{\link{fp_block_maxima}}, \code{\link{fp_threshold_stability}}}
\examples{
\donttest{
sea <- data.frame(level = evd::portpirie)
b <- fp_gev(level ~ 1, sea, seed = 1, scheme = "parametric", periods = 100)
plot(b, kind = "return-levels")
fp_lrt(b, fp_gev(level ~ 1, sea, seed = 1, shape = 0), seed = 1)
fp_gpd(level ~ 1, sea, 3.805, seed = 1, periods = 100)
}
}
