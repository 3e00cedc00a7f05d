\name{fp_power}
\alias{fp_power}
\alias{print.fp_power}
\alias{plot.fp_power}
\alias{as.data.frame.fp_power}
\title{Power to Detect a Mixed Model's Fixed Effect}
\description{
  Simulates responses from true values, at each size of the design, and tests each. A simulation is refitted only if
  its fingerprint leaves the decision in doubt.
}
\usage{
fp_power(fit, term, nsim = 1000, seed = NULL, ..., params = NULL, clusters = NULL,
         cluster_size = NULL, test = c("bootstrap", "lrt", "wald"), alpha = 0.05,
         responses = NULL, engine = c("auto", "lme4"))
\method{plot}{fp_power}(x, ...)
\method{as.data.frame}{fp_power}(x, ...)
}
\arguments{
  \item{fit}{A fit by lme4, or one by glmmTMB, \code{clmm} or \code{lme} that is compiled. It gives the design, and any
    true value that \code{params} does not. To plan with no data, fit any made-up response and give every true value.}
  \item{term}{Terms of the formula, or coefficients. The null hypothesis puts all of them at 0.}
  \item{nsim}{Simulations for each size.}
  \item{seed, engine}{As for \code{\link{fp_boot}}.}
  \item{...}{Its options \code{method}, \code{n_jobs} and \code{progress}. For \code{plot}, graphical arguments.}
  \item{params}{True values, under the names that \code{\link{fp_boot}} gives them on either scale. In a list,
    one may have several values, for a curve over effects.}
  \item{clusters}{A named list with the numbers of levels of some grouping factors. The design's clusters are repeated
    to reach each, so that its arms keep their shares. Every mix of the numbers is simulated.}
  \item{cluster_size}{Numbers of rows in each cluster.}
  \item{test}{\code{"bootstrap"} compares the likelihood ratio with simulations from the null hypothesis, so it holds
    its size. \code{"lrt"} compares that with the chi-squared distribution, and \code{"wald"} does so for the
    coefficients over their standard errors. Those two reject too often with few clusters.}
  \item{alpha}{The level of the test.}
  \item{responses}{Your own, as \code{simulate} gives them, in place of \code{nsim}, \code{params} and \code{clusters}.}
  \item{x}{What \code{fp_power} returns.}
}
\value{
  A list. Its \code{table} has a row for each size: the numbers of levels; \code{power}, with its 95\% interval from
  \code{lower} to \code{upper}; and the number that \code{failed}, which count as not rejecting. It also has the true
  \code{params}, the \code{seed}, and sizes by simulations matrices \code{rejected} and \code{refitted}.
}
\examples{
\donttest{
fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
found <- fp_power(fit, "Days", params = c(Days = 3), clusters = list(Subject = c(20, 40, 60)), seed = 1)
plot(found)
}
}
