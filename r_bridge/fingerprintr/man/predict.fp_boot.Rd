\name{predict.fp_boot}
\alias{predict.fp_boot}
\title{Confidence and Prediction Intervals for New Rows}
\description{
  For a bootstrap of a fit by lme4, glmmTMB, \code{clmm}, \code{lm} or \code{glm} that is compiled, or of
  \code{\link{fp_gev}}. It needs the model, which the last eight results of a session have.
}
\usage{
\method{predict}{fp_boot}(object, newdata = NULL, interval = c("confidence", "prediction"),
        level = object$level, weights = NULL, ...)
}
\arguments{
  \item{object}{What \code{\link{fp_boot}} or \code{\link{fp_gev}} returns.}
  \item{newdata}{The predictors and the grouping factors. A level that was fitted gets its own random effects, as far
    as the data tells them, and any other label stands for a new cluster. By default, the rows that were fitted.}
  \item{interval}{For the expected response, with a new cluster's random effects at 0; or for a new observation, with
    those drawn. A binomial observation is a share of its trials.}
  \item{level}{The level of the intervals.}
  \item{weights}{The trials or prior weights of the new observations, or their column's name. They are needed only if
    the fit's were unequal, and \code{newdata} lacks the columns of a \code{cbind} response.}
  \item{...}{Not used.}
}
\value{A data frame of \code{estimate}, \code{lower} and \code{upper}, on the response's scale.}
\examples{
\donttest{
b <- fp_boot(lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy), seed = 1)
predict(b, data.frame(Days = 5, Subject = c("308", "new")), interval = "prediction")
}
}
