# A model's matrices and family, from which Python builds a compiled model (r_bridge/_shared/designs.py).
#
# These *parts* are those of a mixed model. Its linear predictor is X beta + Z b + offset, where X is the matrix of the
# fixed effects and Z that of the random effects. A regression is a mixed model with no random terms. Each *term*, such
# as (1 + x | g), has q *effects* at each level of its grouping factor.

# A model frame has its response in this column.
response_column_of_frame <- 1
# A mean of the saturated model counts as at least this, so that its logarithm is finite.
least_saturated_mean <- 1e-300

# Returns the parts of a model. The arguments are:
#   formula   the model's formula
#   frame     its model frame
#   x         the matrix X
#   response  a list of `y`, `weights` and, for a binomial response of successes and failures, the numbers of trials `n`
#   family    an R family, or NULL for a linear model
#   random    the random terms in lme4's form, as described_terms() takes them; or NULL if there are none
# The result is a list of:
#   label, response_name  the text of the formula, and of its left side
#   y, weights, offset    a value for each row
#   trials                each row's number of trials if the response has two columns, or else NULL
#   x, names              X, and the names of its columns
#   terms                 the random terms (described_terms)
#   dropped               the positions of the rows that were dropped for missing values
#   family                the family (describe_family), or NULL
#   build                 a function that builds lme4's deviance function for this family (deviance_builder)
describe_parts <- function(formula, frame, x, response, family = NULL, random = NULL) {
  trials <- NULL
  described_family <- NULL
  if (!is.null(family)) {
    described_family <- describe_family(family)
    if (is.matrix(stats::model.response(frame))) {
      trials <- response$n
    }
  }
  list(
    label = deparse1(formula),
    response_name = deparse1(left_side(formula)),
    y = response$y,
    weights = response$weights,
    trials = trials,
    offset = offset_of(frame),
    x = x,
    names = as.character(colnames(x)),
    terms = described_terms(random, nrow(x)),
    dropped = as.integer(attr(frame, "na.action")),
    family = described_family,
    build = deviance_builder(family)
  )
}

# Returns a list of a model's random terms, each as described_term() makes it. `random` has lme4's fields:
#   cnms   the names of each term's effects
#   flist  the distinct grouping factors. Its attribute "assign" tells which of them each term has
#   Zt     the transpose of Z, as a sparse matrix. Its rows go by term, then by level, and then by effect
described_terms <- function(random, n_rows) {
  if (length(random$cnms) == 0) {
    return(list())
  }
  factors <- random$flist[attr(random$flist, "assign")]
  # Zt stores only its entries that are not 0, column by column: their values in @x, their rows (counted from 0) in @i,
  # and where each column starts in @p. A column of Zt is a row of the data.
  zt <- random$Zt
  data_rows <- rep.int(seq_len(n_rows), diff(zt@p))
  terms <- list()
  term_start <- 0L
  for (i in seq_along(random$cnms)) {
    effect_names <- random$cnms[[i]]
    q <- length(effect_names)
    term_end <- term_start + q * nlevels(factors[[i]])
    entries <- which(zt@i >= term_start & zt@i < term_end)
    rows_within_term <- zt@i[entries] - term_start
    effects <- rows_within_term %% q + 1L
    z <- matrix(0, n_rows, q)
    cells <- cbind(row = data_rows[entries], column = effects)
    z[cells] <- zt@x[entries]
    terms[[i]] <- described_term(names(factors)[i], factors[[i]], z, effect_names)
    term_start <- term_end
  }
  terms
}

# Returns one random term, whose grouping factor `labels` is called `group_name`, as a list of:
#   group   the name of the grouping factor
#   codes   the number of each row's level
#   levels  the names of the levels
#   z       a matrix of rows by effects, with what each effect is multiplied by in each row
#   names   the names of the effects
described_term <- function(group_name, labels, z, effect_names) {
  list(group = group_name, codes = as.integer(labels), levels = levels(labels), z = z, names = effect_names)
}

# Describes the matrix of a predictor beyond the mean, such as a dispersion's. It returns `x` and its columns' `names`.
described_predictor <- function(x) {
  list(x = x, names = colnames(x))
}

# Returns the weights of a model frame, which are all 1 if it has none.
prior_weights <- function(frame) {
  weights <- stats::model.weights(frame)
  if (is.null(weights)) rep(1, nrow(frame)) else weights
}

# Returns the offset of a model frame, which is all 0 if it has none.
offset_of <- function(frame) {
  offset <- stats::model.offset(frame)
  if (is.null(offset)) numeric(nrow(frame)) else offset
}

# Returns a fit's model matrix without the columns whose coefficients are NA.
used_columns <- function(fit) {
  coefficients <- stats::coef(fit)
  used_names <- names(coefficients)[!is.na(coefficients)]
  stats::model.matrix(fit)[, used_names, drop = FALSE]
}

# Describes an R family as a list of:
#   name, link          the names of the family and its link
#   mean                the inverse of the link function
#   size                a negative binomial's size, or NULL
#   has_sigma           whether the family has a dispersion
#   scales_covariances  the function scales_covariances()
#   saturated           saturated_loglik() for this family, as a function of its other arguments
#   baseline            fit_without_random_effects() for this family, as a function of its other arguments
describe_family <- function(family) {
  list(
    name = family$family,
    link = family$link,
    mean = family$linkinv,
    size = size_of(family),
    has_sigma = has_dispersion(family),
    scales_covariances = scales_covariances,
    saturated = function(y, weights, trials) saturated_loglik(family, y, weights, trials),
    baseline = function(x, y, weights, offset) fit_without_random_effects(family, x, y, weights, offset)
  )
}

# Tells whether a family has a dispersion to estimate, as the Gaussian, the Gamma and the quasi families have.
has_dispersion <- function(family) {
  # R's families tell only their names. That of a negative binomial goes on with its size, so the starts are compared.
  names_without_dispersion <- c("binomial", "poisson", "Negative Binomial")
  !any(startsWith(family$family, names_without_dispersion))
}

# Returns the size, theta, of a family from MASS::negative.binomial(); or NULL for any other family. MASS keeps it as
# .Theta in the environment of the family's functions.
size_of <- function(family) {
  if (!startsWith(family$family, "Negative Binomial")) {
    return(NULL)
  }
  get0(".Theta", environment(family$variance))
}

# Returns the log-likelihood of the saturated model, in which each row's mean is its response `y`. It is for a family
# with no dispersion, whose aic() is just -2 times the log-likelihood.
saturated_loglik <- function(family, y, weights, trials) {
  means <- pmax(y, least_saturated_mean)
  saturated_deviance <- 0
  -family$aic(y, trials, means, weights, saturated_deviance) / 2
}

# Fits a generalised linear model to the flattened matrix `x`. From it, Python sets the origin and the scale in which it
# fits the mixed model. It returns a list of:
#   coefficients    the estimates
#   information     the mean of the working weights
#   natural_change  the median change in the linear predictor that would, to first order, change a mean by its own size
fit_without_random_effects <- function(family, x, y, weights, offset) {
  x <- matrix(x, nrow = length(y))
  fit <- suppressWarnings(stats::glm.fit(x, y, weights, offset = offset, family = family))
  slopes <- family$mu.eta(fit$linear.predictors)
  list(
    coefficients = fit$coefficients,
    information = mean(fit$weights),
    natural_change = stats::median(abs(fit$fitted.values / slopes))
  )
}

# Returns the text of a fit's formula, with any that a glmmTMB fit has for its dispersion and its zero-inflation.
model_label <- function(fit) {
  label <- deparse1(stats::formula(fit))
  if (!inherits(fit, "glmmTMB") || is.null(fit$modelInfo$allForm)) {
    return(label)
  }
  dispersion_text <- deparse1(fit$modelInfo$allForm$dispformula)
  if (!dispersion_text %in% c("~1", "~0")) {
    label <- paste0(label, ", dispersion ", dispersion_text)
  }
  zero_inflation_text <- deparse1(fit$modelInfo$allForm$ziformula)
  if (zero_inflation_text != "~0") {
    label <- paste0(label, ", zi ", zero_inflation_text)
  }
  label
}
