# Models of repeated measures that have no random effects: from geepack and mmrm, and aov with an Error() term.

# geeglm takes each run of one id for a cluster, and a resample would join the runs.
geeglm_adapter <- function(fit) {
  sizes <- fit$geese$clusz
  if (length(sizes) != length(unique(fit$id))) {
    refuse_fit(
      "geeglm takes each run of rows with one id for a cluster, and found ", length(sizes), " in this data, which has ",
      length(unique(fit$id)), " ids. Sort the data by its id, make that a factor, and fit the model again."
    )
  }
  if (!is.null(fit$call$zcor) && length(unique(sizes)) > 1) {
    refuse_fit("The zcor of this fit has rows for the original clusters, which differ in size, and suits no resample.")
  }
  # Its other correlations give no likelihood. Its own standard errors would not show separation, but glm's do.
  unscaled <- function(fit) stats::summary.glm(`class<-`(fit, "glm"))$cov.unscaled
  c(if (fit$corstr == "independence") fp_adapter.lm(fit), list(unscaled = unscaled))
}

mmrm_adapter <- function(fit) {
  parts <- fit$formula_parts
  used <- match(rownames(fit$tmb_data$full_frame), rownames(fit$data))
  list(groups = parts$subject_var, rows = used, own_data = function() fit$data)
}

# Its estimates are those of each stratum, under the stratum's name.
aovlist_adapter <- function(fit) {
  formula <- stats::formula(attr(fit, "terms"))
  error <- attr(attr(fit, "terms"), "variables")[[1 + attr(attr(fit, "terms"), "specials")$Error]]
  strata <- stats::terms(stats::as.formula(call("~", error[[2]])))
  outermost <- attr(strata, "term.labels")[attr(strata, "order") == min(attr(strata, "order"))]
  list(
    call = attr(fit, "call"), formula = formula, coefficients = function(fit) unlist(stats::coef(fit)),
    factors = unique(unlist(lapply(outermost, function(label) all.vars(str2lang(label))[1]))),
    by_row = function(fit) NULL
  )
}
