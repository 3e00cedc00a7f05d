\name{confint.fp_boot}
\alias{confint.fp_boot}
\alias{summary.fp_boot}
\alias{print.fp_boot}
\alias{print.summary.fp_boot}
\alias{plot.fp_boot}
\alias{as.data.frame.fp_boot}
\alias{fp_pvalues}
\alias{tidy}
\alias{as_boot}
\title{Intervals, P-Values, Tables and Plots of a Bootstrap}
\description{
  An interval is verified when it is asked for, which needs the model. The last eight results of a session have theirs.
  Any other, such as one from \code{readRDS}, gives the interval that it was made with, at any level; and percentile,
  basic and normal intervals. It warns if they rest on predicted replicates.
}
\usage{
\method{confint}{fp_boot}(object, parm, level = object$level, type = object$type,
        scale = "variance", alternative = "two.sided", n_inner = NULL,
        method = NULL, ...)
fp_pvalues(x, null = 0, type = x$type, scale = "variance",
           alternative = "two.sided")
\method{summary}{fp_boot}(object, level = object$level, type = object$type, ...)
\method{plot}{fp_boot}(x, parm = seq_along(x$t0), level = x$level, type = x$type,
     scale = "variance", ..., kind = c("distribution", "return-levels", "qq"),
     periods = NULL, at = NULL, rows_per_year = NULL)
\method{as.data.frame}{fp_boot}(x, ...)
tidy(x, ...)
as_boot(x, parm = seq_along(x$t0))
}
\arguments{
  \item{object, x}{What \code{\link{fp_boot}}, \code{\link{fp_gev}}, \code{\link{fp_gpd}} or \code{\link{fp_mle}} returns.}
  \item{parm}{Names or numbers of statistics.}
  \item{level}{The confidence level.}
  \item{type, method}{Either names the interval: \code{"calibrated"}, \code{"percentile"}, \code{"basic"},
    \code{"normal"}, \code{"bc"}, \code{"bca"} or \code{"studentized"}. The first covers best. It is the default of the
    case, stratified and parametric schemes.}
  \item{null}{The value that is tested: one number for all the statistics, or named ones for some.}
  \item{scale}{With \code{"sd"}, variance components are standard deviations and correlations.}
  \item{alternative}{\code{"less"} gives only an upper limit, and \code{"greater"} only a lower one.}
  \item{n_inner}{Nested resamples for a studentized interval, in place of the model's standard errors.}
  \item{kind}{Histograms of the replicates. A model of extremes also has its return levels, with their pointwise
    band and the observed points; and its quantile plot. Those two return their \code{points} and \code{band}.}
  \item{periods, at, rows_per_year}{For the return levels, as in \code{\link{fp_gev}}. The last two are by default the
    result's own, and \code{at} must be one row.}
  \item{...}{For \code{summary} and \code{tidy}: \code{scale}, \code{alternative} and \code{n_inner}. \code{tidy} also
    takes \code{conf.int}, \code{conf.level} and \code{type}. For \code{plot}: arguments of \code{hist} or \code{plot}.}
}
\value{
  \code{confint} gives a matrix. \code{fp_pvalues} gives a named vector: each p-value is 1 less the highest level at
  which the interval leaves out \code{null}. It is \code{NA} for a null on a bound, such as a variance of 0, which
  \code{\link{fp_lrt}} tests. \code{print} shows estimates, intervals and p-values. \code{summary} also tells how they
  were made, and its \code{table} adds each endpoint's Monte Carlo and prediction error.

  \code{as.data.frame} gives the replicates, and \code{tidy} a row for each statistic, as in broom. \code{tidy}
  hands any other object to \code{generics::tidy}.

  \code{as_boot} gives an object for \code{boot::boot.ci}, with \code{index} and the types \code{"norm"},
  \code{"basic"} and \code{"perc"}. With a single \code{parm} of a case bootstrap that still has its model, it has
  the influence values for \code{"bca"} as well. \code{boot.ci} leaves out infinite replicates, so \code{as_boot}
  gives them as \code{-1e100} or \code{1e100}.
}
\examples{
\donttest{
b <- fp_boot(lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy), seed = 1)
confint(b, "Days", level = 0.9, type = "bca")
fp_pvalues(b, c(Days = 8))
tidy(b)
boot::boot.ci(as_boot(b, "Days"), type = c("perc", "bca"))
}
}
