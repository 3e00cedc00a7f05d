\name{fp_block_maxima}
\alias{fp_block_maxima}
\title{The Largest Value of Each Year}
\description{Makes calendar or water years' maxima for \code{\link{fp_gev}}, and drops incomplete years with a warning.}
\usage{
fp_block_maxima(data, value, time, start_month = 1, min_coverage = 0.95)
}
\arguments{
  \item{data}{One site's series, in any order. It may have missing values and absent rows.}
  \item{value, time}{The names of its columns. \code{time} holds dates, times, or text like \code{"2024-01-31"}.}
  \item{start_month}{The month in which a year starts. A year is named for the one in which it ends.}
  \item{min_coverage}{The share of its days on which a year must have a value.}
}
\value{
  A data frame with \code{year}, the maximum's time and value, and \code{coverage}. Its attribute \code{"dropped"} has
  the other years and their coverage.
}
\examples{
\donttest{
simulated <- data.frame(date = as.Date("2000-10-01") + 0:3651, flow = rexp(3652))
fp_block_maxima(simulated, "flow", "date", start_month = 10)
}
}
