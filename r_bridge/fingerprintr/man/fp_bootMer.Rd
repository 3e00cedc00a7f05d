\name{fp_bootMer}
\alias{fp_bootMer}
\title{A Quicker bootMer}
\description{
  Takes the arguments of \code{lme4::bootMer} and returns its class. The responses are drawn as it draws them, so a seed
  gives the same ones, and compiled code refits them all.
}
\usage{
fp_bootMer(x, FUN, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA,
           type = c("parametric", "semiparametric"), verbose = FALSE,
           .progress = "none", PBargs = list(),
           parallel = c("no", "multicore", "snow", "future"),
           ncpus = getOption("boot.ncpus", 1L), cl = NULL)
}
\arguments{
  \item{x}{A fit by lme4 or glmmTMB. Anything else is passed on to \code{bootMer}.}
  \item{FUN}{A function from a fit to a numeric vector. Each replicate is a fit of its own, with that
    replicate's response, estimates and conditional modes.}
  \item{nsim}{The number of resamples.}
  \item{seed}{For \code{set.seed}.}
  \item{use.u, re.form}{The random effects that keep their conditional modes, and are not simulated anew. glmmTMB keeps
    none. A \code{glmer} whose family has a dispersion must keep all, since its variances are not estimates of what
    lme4 simulates from.}
  \item{type}{\code{"semiparametric"} draws the residuals, and needs \code{use.u = TRUE} and a normal response.}
  \item{verbose, .progress, PBargs}{Whether to print each replicate, the kind of progress bar, and its arguments.}
  \item{parallel, ncpus, cl}{Where \code{FUN} runs. The refits use every core in any case.}
}
\details{
  lme4 itself refits a model that is not compiled, with a message; and any response for which we find no finite optimum.
  glmmTMB refits its own. Unlike in \code{bootMer}, the theta of \code{glmer.nb} is estimated for each response.

  A replicate holds no derivatives, so \code{vcov} of a generalised one is that of \code{use.hessian = FALSE}. A REML
  replicate is what \code{lmer} gives for its response. That differs a little from \code{bootMer}'s in releases of lme4
  whose \code{refit} counts one degree of freedom for all the fixed effects.
}
\value{
  An object of class \code{bootMer}, for \code{confint} and \code{boot::boot.ci}. Its attribute \code{engine} is
  \code{"compiled"}, \code{"lme4"} or \code{"glmmTMB"}.
}
\seealso{\code{\link{fp_boot}}, which is quicker still for functions of the parameters alone.}
\examples{
\donttest{
fit <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
day_ten <- function(fit) predict(fit, data.frame(Days = 10, Subject = "308"))
confint(fp_bootMer(fit, day_ten, 100, seed = 1, use.u = TRUE))
}
}
