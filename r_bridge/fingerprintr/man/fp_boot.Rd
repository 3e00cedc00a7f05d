\name{fp_boot}
\alias{fp_boot}
\alias{fingerprintr}
\title{Bootstrap a Fitted Model}
\description{
  Gives the intervals that refitting every resample would give, to within 0.01 bootstrap standard deviations. What the
  fit's call computes from the whole data, such as estimated weights, is computed again in each resample. Its contrasts
  and its predictors' bases are held. The summary names both. Where a compiled mixed model has a higher maximum than
  the fit found, that is bootstrapped, with a warning; \code{engine = "update"} keeps the fit's own.
}
\usage{
fp_boot(fit, nsim = 2000, seed = NULL, ..., clusters = NULL,
        engine = c("auto", "lme4", "update"), weights = NULL)
}
\arguments{
  \item{fit}{A fit by \code{lm}, \code{glm}, \code{nls}, or the packages lme4, glmmTMB, ordinal, nlme, MASS, survival,
    pscl, lavaan, mgcv, geepack, mmrm or afex; or any other that has \code{coef} and \code{update}. Unless it is a
    compiled mixed model, its data must be where it was, and unchanged.}
  \item{nsim}{The number of resamples.}
  \item{seed}{A whole number, which gives the same draws as in Python. Without it, \code{set.seed} governs.}
  \item{...}{Any of the options below.}
  \item{clusters}{What the case bootstrap draws: the name of a grouping factor or of a column of the data, or a label
    for each row. By default it is the fit's outermost grouping factor, or else its rows. A grouping that is not known
    for the fit's class is an error. Factors that are crossed with the clusters keep their labels, so the intervals
    leave out their sampling, and their variances and sigma get none.}
  \item{engine}{\code{"auto"} takes the quickest way that is shown to give the fit's own refits. With \code{"lme4"},
    lme4 computes the deviance of its own fit. With \code{"update"}, the fit's own call refits every resample.}
  \item{weights}{What the fit's whole-number weights are: \code{"frequency"} if they count individuals, or
    \code{"sampling"} if each stays with its row.}
}
\section{Frequency weights}{
  Whole-number weights in a table of counts, as of \code{polr} on \code{MASS::housing}, are resampled as the individuals
  that they count. Such a table has one row for most combinations of the response and the other columns. The weights of
  \code{lm}, \code{nls} or a family with a dispersion stay with their rows, and so do a binomial's trials and a rate's
  exposures. Any other whole-number weights are an error until \code{weights} says what they are. With clusters, weights
  always stay with their rows.
}
\section{emmeans}{
  \code{emmeans::emmeans} takes the result in place of the fit. Each mean or contrast has the fit's estimate, and an
  interval about it that is as wide as the result's own would be. With \code{type = "percentile"}, the replicates are
  treated as a posterior sample. \code{joint_tests} is refused: use \code{\link{fp_anova}}. The fits of the last eight
  results are kept for this. For any other, add \code{fit = }.
}
\section{Options}{
  \describe{
    \item{\code{scheme}}{\code{"case"} (the default) draws the outermost clusters. There are also \code{"parametric"},
      \code{"residual"}, \code{"semiparametric"}, \code{"wild"}, \code{"bayesian"}, \code{"two-stage"},
      \code{"stratified"}, \code{"moving-block"} and \code{"exhaustive"}. For crossed factors without
      \code{clusters}, the default is \code{"parametric"}.}
    \item{\code{strata}}{For the stratified scheme: a column's name, a formula such as \code{~ arm + site}, or a
      label for each row or cluster.}
    \item{\code{block_length}}{For the moving-block scheme.}
    \item{\code{level}, \code{type}}{The interval that is verified at once and kept in the result. By default it is
      the one that covers best under the scheme. See \code{\link{confint.fp_boot}}.}
    \item{\code{derived}}{A function from a named vector of the parameters to named further statistics. One that uses
      \code{$} is given a list.}
    \item{\code{method}}{\code{"auto"}, or \code{"refit"} to optimise every resample.}
    \item{\code{counts}}{A matrix with a row for each resample, of how often each row or cluster is drawn.
      Named columns are matched to the clusters' labels, or to the data's row names, which is how to pair two fits.
      Others are in order of first appearance. With frequency weights, counts that add up to the number of individuals
      are the rows' new frequencies, and any others are copies of whole rows.}
    \item{\code{responses}}{To use in place of simulated responses: what \code{simulate} returns, or a matrix with a
      column for each resample. A binomial matrix holds successes. Ordered responses are a data frame of factors.}
    \item{\code{checkpoint}}{A file that keeps the work as it is done. The same call resumes from it.}
    \item{\code{n_jobs}}{Threads for compiled models, by default one for each core; or processes for a fit's own
      call, by default none. Those are forks, or a socket cluster on Windows and after
      \code{options(fingerprintr.fork = FALSE)}.}
    \item{\code{progress}}{\code{TRUE} or \code{FALSE}.}
  }
}
\value{
  A list of class \code{fp_boot}, which survives \code{saveRDS}. \code{t0} is the estimate, which starts with the
  fit's own coefficients, and \code{t} has a row of replicates for each resample.
  \code{status} says which are singular or failed, and \code{refitted} which were
  optimised and not predicted. A coefficient, dispersion or zero-inflation at its limit is 0 or infinite.
  If any resample failed, the print-out and \code{tidy} show how far those could move each endpoint.
  \code{engine} is \code{"compiled"}, \code{"scores"}, \code{"lme4"} or \code{"update"}.
  It also has \code{R}, \code{seed}, \code{level}, \code{type}, \code{units},
  \code{n_evaluations} and, for the exhaustive scheme, each replicate's \code{probabilities}.
}
\seealso{\code{\link{fp_setup}}, \code{\link{confint.fp_boot}}, \code{\link{fp_anova}}, \code{\link{fp_lrt}},
  \code{\link{fp_bootMer}}, \code{\link{fp_adapter}}}
\examples{
\donttest{
fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
b <- fp_boot(fit, seed = 1, derived = function(p) c(week = 7 * p[["Days"]]))
confint(b, scale = "sd")

fp_boot(glm(case ~ spontaneous + induced, binomial, infert), seed = 1, clusters = "stratum")
}
}
