# Structural equation models from lavaan.

lavaan_adapter <- function(fit) {
  require_package("lavaan")
  if (fit@Data@data.type != "full") refuse_fit("This lavaan fit was given moments, and no rows that could be drawn.")
  call <- fit@call
  table <- as.data.frame(lavaan::parTable(fit))
  call$model <- as.list(table[setdiff(names(table), c("start", "est", "se"))])
  # Later releases write group_equal for group.equal, and take either.
  plain_names <- function(x) tolower(gsub("_", ".", names(x), fixed = TRUE))
  replaced <- c("constraints", "group.equal", "group.partial", "group.label", "start", "bootstrap")
  call <- call[!plain_names(call) %in% replaced]
  # What the call names may be out of sight, and the fit has its value.
  own <- c(list(cluster = fit@Data@cluster, ordered = fit@Data@ordered), fit@Options)
  own$sampling.weights <- fit@Data@sampling.weights
  places <- match(plain_names(call), plain_names(own))
  for (i in which(vapply(as.list(call), is.language, NA) & !is.na(places))) call[i] <- own[places[i]]
  call[c("se", "test", "baseline")] <- list("none", "none", FALSE)
  # Groups are otherwise numbered as they come in each resample.
  if (length(fit@Data@group)) call[c("group", "group.label")] <- list(fit@Data@group, fit@Data@group.label)
  list(
    call = call, coefficients = lavaan_coefficients, rows = unlist(fit@Data@case.idx), groups = fit@Data@cluster,
    by_row = function(fit) unlist(fit@Data@X), telling = "negative|positive\\s+definite",
    own_data = function() lavaan_data(fit), equations = function() lavaan_equations(fit)
  )
}

# The free parameters, and then those that the model defines by :=.
lavaan_coefficients <- function(fit) {
  if (!lavaan::lavInspect(fit, "converged")) stop("lavaan did not converge", call. = FALSE)
  defined <- fit@ParTable$op == ":="
  c(unclass(lavaan::coef(fit)), stats::setNames(fit@ParTable$est[defined], fit@ParTable$lhs[defined]))
}

lavaan_data <- function(fit) {
  own <- fit@Data
  rows <- unlist(own@case.idx)
  data <- do.call(rbind, Map(function(x, names) stats::setNames(as.data.frame(x), names), own@X, own@ov.names))
  if (length(own@group)) data[[own@group]] <- rep(own@group.label, lengths(own@case.idx))
  take_rows(data, match(seq_len(max(rows)), rows))
}

require_normal_rows <- function(options, data) {
  plain <- c(
    options$estimator == "ML", options$likelihood == "normal", !options$conditional.x, options$missing != "two.stage",
    data@nlevels == 1, !length(data@sampling.weights)
  )
  if (!all(plain)) stop("it is not by maximum likelihood for independent normal rows")
  predictors <- Map(function(y, names, x) y[, names %in% x], data@X, data@ov.names, data@ov.names.x)
  if (anyNA(unlist(predictors))) stop("it has predictors that are missing")
}

# Each group's paths. Where the model has no means, they are further parameters that are not reported.
lavaan_equations <- function(fit) {
  require_normal_rows(fit@Options, fit@Data)
  table <- lavaan::parTable(fit)
  place <- lavaan_places(table)
  at <- table$est[match(seq_len(max(place, 0)), place)]
  groups <- list()
  for (g in seq_along(fit@Data@X)) {
    own <- table$group == g & table$op %in% c("=~", "~", "~~", "~1")
    paths <- data.frame(table[own, c("lhs", "op", "rhs", "est")], place = place[own])
    if (!fit@Options$meanstructure) {
      names <- fit@Data@ov.names[[g]]
      means <- data.frame(lhs = names, op = "mean", rhs = "", est = 0, place = length(at) + seq_along(names))
      paths <- rbind(paths, means)
      at <- c(at, colMeans(fit@Data@X[[g]]))
    }
    rows <- match(fit@Data@case.idx[[g]], sort(unlist(fit@Data@case.idx)))
    groups[[g]] <- path_group(paths, fit@Data@X[[g]], fit@Data@ov.names[[g]], rows)
  }
  free <- place[match(seq_len(max(table$free)), table$free)]
  defined <- if (any(table$op == ":=")) fit@Model@def.function else function(x) NULL
  report <- function(theta) c(theta[free], defined(theta[free]))
  list(at = unname(at), groups = groups, report = report, reported = match(seq_along(at), free, nomatch = 0))
}

# Each row's position among the distinct free parameters, or 0. Only equalities of two parameters are understood.
lavaan_places <- function(table) {
  if (any(table$op %in% c("<", ">", "<~", "|", "~*~")) || any(is.finite(c(table$lower, table$upper)[table$free > 0]))) {
    stop("it has inequalities, composites or thresholds")
  }
  place <- table$free
  for (i in which(table$op == "==")) {
    pair <- lapply(c(table$lhs[i], table$rhs[i]), function(name) place[table$plabel == name | table$label == name][1])
    if (!isTRUE(all(unlist(pair) > 0))) stop("it has a constraint that is no plain equality")
    place[place == pair[[2]]] <- pair[[1]]
  }
  match(place, unique(place[place > 0]), nomatch = 0)
}

# As Python's Group takes it.
path_group <- function(paths, y, seen, rows) {
  names <- unique(c(seen, paths$lhs, setdiff(paths$rhs, "")))
  loading <- paths$op == "=~"
  list(
    rows = rows, y = y, kinds = c("=~" = 1, "~" = 1, "~~" = 2, "~1" = 3, mean = 4)[paths$op],
    targets = match(ifelse(loading, paths$rhs, paths$lhs), names),
    sources = match(ifelse(loading, paths$lhs, paths$rhs), names, nomatch = 1), places = paths$place, values = paths$est
  )
}
