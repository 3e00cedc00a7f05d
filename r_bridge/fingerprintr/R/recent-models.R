# The models of the session's last few results.
#
# A result of class fp_boot is a plain list that can be saved, and it does not hold its model. But predict(), anova(),
# emmeans and the plots of extremes need that. So it is kept here under the result's `id`, until newer ones push it out.
# Python keeps its own side of as many models, in r_bridge/_for_r/held.py.

# The session keeps the models of this many results. Each holds its data, so keeping all would fill the memory.
n_models_kept <- 8

# This environment holds the list of the kept models, oldest first, as `by_id`. Functions could not change a plain list.
recent_models <- new.env()
recent_models$by_id <- list()

# Keeps the model of `result`. For fp_boot() that is the user's `fit`. A model of extremes has no fit in R, and gives
# `extremes` instead: the list that bootstrap_extremes() describes.
remember_model <- function(result, fit = NULL, extremes = NULL) {
  models <- recent_models$by_id
  models[[result$id]] <- list(fit = fit, extremes = extremes)
  recent_models$by_id <- utils::tail(models, n_models_kept)
}

# Returns the model of `result` as a list of `fit` and `extremes`, one of which is NULL. Returns NULL if none is kept.
remembered_model <- function(result) {
  recent_models$by_id[[result$id]]
}
