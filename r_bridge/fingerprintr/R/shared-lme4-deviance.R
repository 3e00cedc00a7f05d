# lme4's deviance function, built from matrices that Python sends, as the objective of r_bridge/_shared/lme4.py.
#
# One call of that function leaves the share of each row and each random effect in its environment. An *evaluator* makes
# that call and returns those shares. Python sums them by cluster, and so has the deviance of any resample.
#
# In lme4's terms, *theta* has the entries of the Cholesky factor of the random effects' covariance, and *beta* is the
# fixed effects. The *modes*, u, are the spherical random effects at their conditional optimum. The deviance function's
# environment has two objects that C++ changes in place: `resp` for the response, and `pp` for the predictor.

# The most iterations in the search for a generalised model's modes. A tight tolerance takes many.
most_mode_iterations <- 300L

# The tolerance of the search for the modes. At lme4's own, the deviance is too rough for finite differences.
evaluator_mode_tolerance <- 1e-13

# The fraction of the last step towards the modes that the methods of `pp` are asked to apply, which is all of it.
whole_step <- 1

# The position of CHOLMOD's flag is_ll in the slot @type of a sparse Cholesky factorisation.
is_ll_position <- 2

# Returns a function that builds an evaluator for a model of this `family`, which is NULL for a linear model. That
# function takes a list from Python, in which matrices are flattened column by column:
#   y        the response of each row
#   weights  the weight of each row
#   offset   the offset of each row
#   x        the matrix of the fixed effects
#   terms    for each random term, the `codes` of the rows' levels and the matrix `z` of rows by effects
#   reml     for a linear model, whether the criterion is REML
#   theta    for a generalised model, the value at which theta starts
#   n_agq    for a generalised model, the number of quadrature points
deviance_builder <- function(family) {
  force(family)
  function(model) {
    require_package("lme4")
    frame <- frame_for_lme4(model)
    random <- random_terms_for_lme4(frame, length(model$terms))
    x <- matrix(model$x, nrow = length(model$y))
    if (is.null(family)) {
      return(linear_evaluator(frame, x, random, model$reml))
    }
    random$theta <- model$theta
    generalised_evaluator(frame, x, random, family, model$n_agq)
  }
}

# Returns a model frame for Python's `model`. The i-th random term has its matrix in the column z<i>, and its grouping
# factor in g<i>.
frame_for_lme4 <- function(model) {
  frame <- stats::model.frame(y ~ 1, list(y = model$y))
  frame[["(weights)"]] <- model$weights
  frame[["(offset)"]] <- model$offset
  for (i in seq_along(model$terms)) {
    term <- model$terms[[i]]
    frame[[paste0("z", i)]] <- matrix(term$z, nrow = length(model$y))
    frame[[paste0("g", i)]] <- factor(as.integer(term$codes))
  }
  frame
}

# Returns lme4's form of the random terms (0 + z1 | g1), (0 + z2 | g2) and so on, in that order. `frame` is from
# frame_for_lme4().
random_terms_for_lme4 <- function(frame, n_terms) {
  bars <- lapply(seq_len(n_terms), function(i) str2lang(sprintf("0 + z%d | g%d", i, i)))
  make_terms <- formula_function("mkReTrms")
  random <- make_terms(bars, frame, reorder.terms = FALSE)
  # lme4 2 also wants each term's structure, which its internal upReTrms() adds. "us" means unstructured.
  add_structures <- get0("upReTrms", asNamespace("lme4"), inherits = FALSE)
  if (is.null(add_structures)) {
    return(random)
  }
  structures <- lapply(bars, function(bar) call("us", bar))
  add_structures(random, structures)
}

# Returns the evaluator of a linear model. It takes `theta`, and a new response `y` or NULL to keep the last. It returns
# the fields of read_predictor(), and:
#   deviance   the profiled deviance, or the REML criterion
#   residuals  each row's weighted residual
#   rzx        lme4's RZX: the block of the joint Cholesky factor that ties the random effects to the fixed ones
linear_evaluator <- function(frame, x, random, reml) {
  deviance <- lme4::mkLmerDevfun(frame, x, random, REML = reml, start = random$theta)
  workspace <- environment(deviance)
  function(theta, y) {
    if (!is.null(y)) {
      workspace$resp$setResp(y)
    }
    value <- deviance(theta)
    c(read_predictor(workspace$pp), list(deviance = value, residuals = workspace$resp$wtres, rzx = workspace$pp$RZX))
  }
}

# Returns the evaluator of a generalised model with `n_agq` quadrature points. As in lme4, 0 points means that beta is
# found together with the modes. The evaluator's arguments are:
#   parameters  theta and then beta, or theta alone if `n_agq` is 0
#   y           a new response, or NULL to keep the last
#   other_rows  for this call only, each row's `offset`, `weights` and the linear predictor to `start` from; or NULL
# It returns the fields of read_predictor(), and:
#   deviance   the deviance
#   residuals  each row's share of the residual deviance
#   squares    each row's squared weighted residual if the family has a dispersion, and otherwise NULL
generalised_evaluator <- function(frame, x, random, family, n_agq) {
  # The linear predictor starts at just the offset, which lme4 adds. Python has put a fit without random effects there.
  frame[["(etastart)"]] <- 0
  deviance <- suppressWarnings(glmer_deviance(frame, x, random, family, maxit = most_mode_iterations))
  if (n_agq > 0) {
    deviance <- lme4::updateGlmerDevfun(deviance, random, n_agq)
  }
  workspace <- environment(deviance)
  workspace$maxit <- most_mode_iterations
  # The tolerance is set only now. With it, the first fit of a separated response would go on until it failed.
  workspace$tolPwrss <- evaluator_mode_tolerance
  has_sigma <- has_dispersion(family)
  # lme4 writes into its own vector of weights, so this keeps a copy.
  original_weights <- unshared(workspace$resp$weights)
  original_rows <- list(offset = workspace$baseOffset, weights = original_weights, start = workspace$lp0)

  function(parameters, y, other_rows = NULL) {
    if (!is.null(y)) {
      workspace$resp$setResp(y)
    }
    if (!is.null(other_rows)) {
      on.exit(set_glmer_rows(workspace, original_rows))
      set_glmer_rows(workspace, other_rows)
    }
    value <- deviance(parameters)
    residuals <- workspace$resp$devResid()
    squares <- NULL
    if (has_sigma) {
      squares <- workspace$resp$wtres^2
    }
    c(read_predictor(workspace$pp), list(deviance = value, residuals = residuals, squares = squares))
  }
}

# Returns lme4::mkGlmerDevfun(...), a generalised model's deviance as a function of theta. That function looks for
# lme4's own functions in the frame from which it was made, so the call is evaluated in lme4's namespace.
glmer_deviance <- function(...) {
  do.call(lme4::mkGlmerDevfun, list(...), envir = asNamespace("lme4"))
}

# Sets the `offset`, `weights` and `start` of `rows` in `workspace`, which is the environment of a generalised model's
# deviance function.
set_glmer_rows <- function(workspace, rows) {
  workspace$baseOffset <- rows$offset
  workspace$resp$setWeights(rows$weights)
  workspace$lp0 <- rows$start
}

# Reads from lme4's `predictor` object what the last call of the deviance function has left. It returns a list of:
#   pivots  the squared diagonal of L, the sparse Cholesky factor of the modes' information. Their logarithms sum to
#           its log-determinant
#   order   the random effect, counted from 0, to which each pivot belongs
#   u       the modes
#   beta    the fixed effects
read_predictor <- function(predictor) {
  cholesky <- predictor$L()
  list(
    pivots = cholesky_pivots(cholesky),
    order = cholesky@perm,
    u = predictor$u(whole_step),
    beta = predictor$beta(whole_step)
  )
}

# Returns the squared diagonal of L, from one of Matrix's sparse Cholesky factorisations LL'.
cholesky_pivots <- function(cholesky) {
  if (!inherits(cholesky, "dCHMsimpl")) {
    return(Matrix::diag(methods::as(cholesky, "sparseMatrix"))^2)
  }
  # This kind can be read without being converted. Its values, @x, are stored column by column with the diagonal first,
  # and @p has where each column starts, counted from 0, and then where the last one ends.
  n_columns <- length(cholesky@p) - 1
  column_starts <- cholesky@p[seq_len(n_columns)] + 1
  diagonal <- cholesky@x[column_starts]
  # It may be stored as LDL', and then the diagonal is that of D, which is squared already.
  is_ldl <- cholesky@type[is_ll_position] == 0
  if (is_ldl) diagonal else diagonal^2
}
