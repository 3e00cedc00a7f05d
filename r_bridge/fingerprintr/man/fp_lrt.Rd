\name{fp_lrt}
\alias{fp_lrt}
\title{Bootstrap Likelihood-Ratio Test of Nested Models}
\description{Refits both models, by maximum likelihood, to data simulated from the smaller.}
\usage{
fp_lrt(fit, null, nsim = 2000, seed = NULL, ..., scheme = "parametric",
       engine = c("auto", "lme4"))
}
\arguments{
  \item{fit}{An \code{lm}, a \code{glm}, a fit that \code{\link{fp_boot}} gives the engine \code{"compiled"} or
    \code{"lme4"}, or a result of \code{\link{fp_gev}} or \code{\link{fp_gpd}}.}
  \item{null}{A smaller fit to the same rows. It may be an \code{lm}, a \code{glm} or a \code{clm}, or lack the
    overdispersion or the zero-inflation. Beside a result it is another, such as one with \code{shape = 0}.}
  \item{nsim, seed, engine}{As for \code{\link{fp_boot}}.}
  \item{...}{Its options \code{method}, \code{n_jobs} and \code{progress}.}
  \item{scheme}{\code{"parametric"} or \code{"residual"}.}
}
\value{An \code{htest}, which also has \code{mc_error}, \code{chi2_pvalue}, \code{null_distribution} and \code{seed}.
  \code{pvalue_range} is the least and the most that the p-value could be with any resamples that failed.}
\examples{
\donttest{
fp_lrt(lme4::lmer(Yield ~ (1 | Batch), lme4::Dyestuff), lm(Yield ~ 1, lme4::Dyestuff), seed = 1)
}
}
