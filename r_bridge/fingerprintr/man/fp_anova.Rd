\name{fp_anova}
\alias{fp_anova}
\alias{anova.fp_boot}
\alias{print.fp_anova}
\title{Test Each Term of a Formula}
\description{
  A model that can simulate gets a likelihood-ratio test of each fixed term, against responses that are simulated
  without the term. Any other gets a Wald test, against its own case bootstrap. No test depends on the fit's contrasts.
}
\usage{
fp_anova(fit, nsim = 999, seed = NULL, ..., type = 2, scheme = NULL, clusters = NULL,
         engine = c("auto", "lme4", "update"), weights = NULL)
\method{anova}{fp_boot}(object, ..., nsim = 999, seed = object$seed, type = 2, scheme = NULL)
}
\arguments{
  \item{fit}{A fit that \code{\link{fp_boot}} takes, and that has a formula of linear terms.}
  \item{object}{One of the last eight results of \code{\link{fp_boot}}. Its model is tested.}
  \item{nsim}{The number of resamples for each term.}
  \item{seed, clusters, engine, weights}{As for \code{\link{fp_boot}}.}
  \item{...}{Its options \code{method}, \code{n_jobs} and \code{progress}.}
  \item{type}{2 tests each term after all that do not contain it. 3 tests each after all the others, with contrasts that
    sum to 0.}
  \item{scheme}{\code{"case"} asks for the Wald test, which does not assume that the model's distribution is right.}
}
\value{
  A data frame with a row for each term, and the columns \code{df}, \code{statistic} and \code{p_value}.
}
\seealso{\code{\link{fp_lrt}} to compare two fits, and \code{\link{fp_pvalues}} for single coefficients.}
\examples{
\donttest{
fit <- lme4::lmer(angle ~ recipe * temperature + (1 | recipe:replicate), lme4::cake)
fp_anova(fit, seed = 1)
}
}
