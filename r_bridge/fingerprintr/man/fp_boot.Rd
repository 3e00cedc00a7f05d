\name{fp_boot}
\alias{fp_boot}
\alias{fingerprintr}
\title{Bootstrap a Mixed Model}
\description{
  Gives the intervals that refitting every resample would give, to within 0.01 bootstrap standard deviations. The
  matrices are taken from the fit, so its contrasts, transforms, subset, weights and offset are honoured.
}
\usage{
fp_boot(fit, nsim = 2000, seed = NULL, ..., clusters = NULL,
        engine = c("auto", "lme4"))
}
\arguments{
  \item{fit}{A fit by \code{lme4::lmer}, \code{lme4::glmer}, \code{lme4::glmer.nb}, \code{glmmTMB::glmmTMB} or
    \code{ordinal::clmm}. One that is another model, as with a prior or a structured covariance, is refused.}
  \item{nsim}{The number of resamples.}
  \item{seed}{A whole number, which gives the same draws as in Python. Without it, \code{set.seed} governs.}
  \item{...}{Any of the options below.}
  \item{clusters}{Of crossed factors, the name of the one that the case bootstrap draws. The others keep their labels,
    so the intervals leave out their sampling, and do not hold for their variances or for sigma.}
  \item{engine}{\code{"auto"} uses compiled code for linear models, and for the binomial, Poisson, negative binomial,
    beta, beta-binomial, cumulative and glmmTMB's gamma families. For lme4's other fits, and always with
    \code{"lme4"}, lme4 computes the deviance.}
}
\section{Options}{
  \describe{
    \item{\code{scheme}}{\code{"case"} (the default) draws the outermost clusters. There are also \code{"parametric"},
      \code{"residual"}, \code{"semiparametric"}, \code{"wild"}, \code{"bayesian"}, \code{"two-stage"},
      \code{"stratified"}, \code{"moving-block"} and \code{"exhaustive"}. For crossed factors without
      \code{clusters}, the default is \code{"parametric"}.}
    \item{\code{strata}}{A label for each row, or for each cluster, for the stratified scheme.}
    \item{\code{block_length}}{For the moving-block scheme.}
    \item{\code{level}, \code{type}}{The interval that is verified at once and kept in the result. See
      \code{\link{confint.fp_boot}}.}
    \item{\code{derived}}{A function from a named vector of the parameters to named further statistics. One that uses
      \code{$} is given a list.}
    \item{\code{method}}{\code{"auto"}, or \code{"refit"} to optimise every resample.}
    \item{\code{counts}}{A matrix with a row for each resample, of how often each cluster is drawn. Clusters are in
      order of first appearance.}
    \item{\code{responses}}{To use in place of simulated responses: what \code{simulate} returns, or a matrix with a
      column for each resample. A binomial matrix holds successes. Ordered responses are a data frame of factors.}
    \item{\code{checkpoint}}{A file that keeps the work as it is done. The same call resumes from it.}
    \item{\code{n_jobs}}{Threads for compiled models. By default, one for each core.}
    \item{\code{progress}}{\code{TRUE} or \code{FALSE}.}
  }
}
\value{
  A list of class \code{fp_boot}, which survives \code{saveRDS}. \code{t0} is the estimate, and \code{t} has a row of
  replicates for each resample. \code{status} says which are singular or failed, and \code{refitted} which were
  optimised and not predicted. A dispersion or zero-inflation at its limit is 0 or infinite. \code{engine} is
  \code{"compiled"} or \code{"lme4"}. It also has \code{R}, \code{seed}, \code{level}, \code{type}, \code{units},
  \code{n_evaluations} and, for the exhaustive scheme, each replicate's \code{probabilities}.
}
\seealso{\code{\link{fp_setup}}, \code{\link{confint.fp_boot}}, \code{\link{fp_lrt}}}
\examples{
\donttest{
fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
b <- fp_boot(fit, seed = 1, derived = function(p) c(week = 7 * p[["Days"]]))
confint(b, scale = "sd")
}
}
