\name{fp_threshold_stability}
\alias{fp_threshold_stability}
\alias{print.fp_threshold_stability}
\alias{plot.fp_threshold_stability}
\title{Choose a Threshold}
\description{
  Fits and bootstraps a generalised Pareto distribution at each of some thresholds. Above one at which it holds, the
  shape is constant, and so is the modified scale, \code{scale - shape * threshold}.
}
\usage{
fp_threshold_stability(data, value, thresholds = NULL, nsim = 1000, seed = NULL, ...,
                       run_length = NULL, clusters = NULL, scheme = "case",
                       level = 0.95, time = NULL, type = NULL)
}
\arguments{
  \item{data, value}{The whole series, and the name of its column.}
  \item{thresholds}{By default up to 20, over the top tenth of the values or the top hundred.}
  \item{nsim, seed, run_length, clusters, time}{As for \code{\link{fp_gpd}}.}
  \item{...}{\code{n_jobs} and \code{progress}.}
  \item{scheme}{\code{"case"} or \code{"parametric"}.}
  \item{level, type}{Of the intervals, as for \code{\link{fp_boot}}.}
}
\value{
  A list that has methods for \code{print} and \code{plot}. Its \code{table} has a row for each threshold. One that
  cannot be fitted is \code{NA}, with the reason as its \code{status}.
}
\examples{
\donttest{
plot(fp_threshold_stability(data.frame(simulated = rexp(2000)), "simulated", 1:3, nsim = 200, seed = 1))
}
}
