# A merMod for a new response whose estimates are known. It costs one evaluation of lme4's deviance.

# A function of the response, as simulate() gives it, and of theta, the user's beta and any size of a negative
# binomial. It raises an error at once unless it gives the fit itself from the fit's own.
assembler <- function(fit) {
  deviance <- lme4::getME(fit, "devfun")
  shared <- as.list(environment(deviance), all.names = TRUE)
  predictors <- copier(fit@pp, c("X", "Zt", "Lind"))
  responses <- copier(fit@resp, character())
  dims <- fit@devcomp$dims
  general <- lme4::isGLMM(fit)
  searched <- seq_len(length(fit@theta) + if (general && dims[["nAGQ"]] > 0) length(fit@beta) else 0)
  # lme4's refit() counts one degree of freedom for all the fixed effects, where lmer() counts each.
  settings <- if (lme4::isREML(fit)) list(REML = length(fit@beta))
  if (general) shared[c("nAGQ", "compDev", "baseOffset")] <- c(dims[c("nAGQ", "compDev")], list(fit@resp$offset + 0))
  terms <- list(flist = fit@flist, cnms = fit@cnms, Gp = fit@Gp, lower = fit@lower)
  fixed <- length(fit@theta) + seq_along(fit@beta)
  scaling <- unscaling(fit@pp$X)
  sized <- estimates_size(fit)
  assemble <- function(y, values) {
    values[fixed] <- scaling %*% values[fixed]
    call <- fit@call
    family <- if (sized) list(family = MASS::negative.binomial(values[[length(values)]], fit@resp$family$link))
    if (sized) call$family[["theta"]] <- values[[length(values)]]
    state <- list2env(shared, parent = parent.env(environment(deviance)))
    state$resp <- responses(c(list(y = as_lme4_holds(y, general)), settings, family))
    state$pp <- predictors(if (length(searched) > length(fit@theta)) list(beta0 = 0 * fit@beta, delb = 0 * fit@beta))
    value <- `environment<-`(deviance, state)(values[searched])
    if (general) state$resp$setOffset(state$baseOffset)
    optimum <- structure(
      list(par = values[searched], fval = value, conv = 0, feval = 1L),
      optimizer = fit@optinfo$optimizer, control = fit@optinfo$control, warnings = list()
    )
    frame <- fit@frame
    frame[[attr(attr(frame, "terms"), "response")]] <- y
    made <- lme4::mkMerMod(state, optimum, terms, frame, call, list())
    if (sized) structure(made, nevals = 1L) else made
  }
  own <- c(fit@theta, unname(own_fixed_effects(fit)), if (sized) size_of(stats::family(fit)))
  same <- assemble(stats::model.response(fit@frame), own)
  shown <- function(each) list(each@beta, each@u, stats::fitted(each), each@devcomp$cmp[c("ldL2", "pwrss")])
  stopifnot(isTRUE(all.equal(shown(same), shown(fit), 0.01)))
  assemble
}

# A copy of a response as plain numbers. A binomial one is the share of successes.
as_lme4_holds <- function(y, general) {
  numbers <- if (is.matrix(y) && general) y[, 1] / pmax(rowSums(y), 1) else if (is.factor(y)) y != levels(y)[1] else y
  as.double(numbers) + 0
}

# A function that copies one of lme4's reference objects, with new values for some fields. The class's own copy()
# checks every field, which takes longer than all the rest of a replicate. lme4's C++ writes into the fields' memory,
# so each copy has its own of all but the `constant` ones.
copier <- function(object, constant) {
  source <- as.environment(object)
  names <- ls(source, all.names = TRUE)
  fields <- Filter(function(name) bindingIsActive(name, source), names)
  bindings <- lapply(stats::setNames(nm = fields), activeBindingFunction, source)
  contents <- mget(setdiff(names, c(fields, ".self")), source)
  methods <- contents[vapply(contents, function(each) is.function(each) && identical(environment(each), source), NA)]
  own <- contents[paste0(".->", setdiff(fields, c(constant, "Ptr")))]
  own <- Filter(function(each) is.double(each) || isS4(each), own)
  contents[[".->Ptr"]] <- unshared(contents[[".->Ptr"]]) # A null pointer, which lme4 makes anew.
  afresh <- function(each) if (isS4(each)) `attr<-`(each, "x", each@x + 0) else each + 0
  function(values) {
    env <- list2env(contents, parent = parent.env(source))
    list2env(c(lapply(own, afresh), lapply(methods, `environment<-`, env)), env)
    for (name in names(values)) env[[paste0(".->", name)]] <- values[[name]]
    for (name in fields) makeActiveBinding(name, `environment<-`(bindings[[name]], env), env)
    env$.self <- `attr<-`(object, ".xData", env)
    env$.self
  }
}
