# A fit of each class, after the examples on its help page or its data's. Further arguments spare the loop's refits what
# a bootstrap does not need.

example <- function(fit, data, coefficients = stats::coef, clusters = NULL, frequencies = NULL, ...) {
  list(call = substitute(fit), data = data, coefficients = coefficients, clusters = clusters, frequencies = frequencies,
       arguments = list(...))
}

dataset <- function(name, package) get(utils::data(list = name, package = package, envir = environment()))

suppressMessages(for (name in c("MASS", "survival", "nlme", "lme4")) library(name, character.only = TRUE))
plants <- droplevels(PlantGrowth[1:20, ])
run <- as.data.frame(DNase[DNase$Run == 1, ])
orthodont <- as.data.frame(Orthodont)
ovary <- as.data.frame(Ovary)
factors <- "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
growth <- c(Asym = 200, xmid = 725, scal = 350)
conditional <- function(fit) fixef(fit)$cond

examples <- list(
  lm = example(lm(weight ~ group, data), plants),
  glm = example(glm(case ~ spontaneous + induced, binomial, data), infert),
  glm_wide = example(glm(low ~ age + lwt + factor(race) + smoke + ptl + ht + ui, binomial, data), birthwt),
  glm_gaussian = example(glm(Postwt ~ Prewt + Treat + offset(Prewt), gaussian, data), anorexia),
  glm_cauchit = example(glm(case ~ spontaneous + induced, binomial("cauchit"), data), infert),
  glm.nb = example(glm.nb(Days ~ Sex / (Age + Eth * Lrn), data), quine),
  nls = example(nls(density ~ SSlogis(log(conc), Asym, xmid, scal), data), run),
  polr = example(polr(Sat ~ Infl + Type + Cont, data, weights = Freq), housing, frequencies = "Freq"),
  clm = example(ordinal::clm(rating ~ temp * contact, data = data), ordinal::wine),
  coxph = example(coxph(Surv(time, status) ~ age + ph.ecog + strata(sex), data), na.omit(lung[c(2:6)])),
  survreg = example(survreg(Surv(time, status) ~ ph.ecog + age, data), na.omit(lung[c(2:6)])),
  zeroinfl = example(pscl::zeroinfl(art ~ . | ., data), dataset("bioChemists", "pscl")),
  lme = example(lme(distance ~ age, data, ~ age | Subject), orthodont, fixef, "Subject"),
  lme_ar1 = example(
    lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), data, ~ 1 | Mare, corAR1()), ovary, fixef, "Mare",
    control = list(apVar = FALSE)
  ),
  gls = example(
    gls(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), data, corAR1(form = ~ 1 | Mare)), ovary, coef, "Mare",
    control = list(apVar = FALSE)
  ),
  nlmer = example(
    nlmer(circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree, data, start = growth),
    as.data.frame(Orange), fixef, "Tree"
  ),
  lavaan = example(
    lavaan::cfa(factors, data), lavaan::HolzingerSwineford1939, lavaan::coef,
    se = "none", test = "none", baseline = FALSE
  ),
  afex = example(
    afex::mixed(score ~ Machine + (Machine | Worker), data, progress = FALSE), as.data.frame(Machines), fixef, "Worker"
  ),
  glmmTMB = example(
    glmmTMB::glmmTMB(count ~ mined + (1 | site), data, glmmTMB::truncated_poisson, ~mined), glmmTMB::Salamanders,
    conditional, "site", se = FALSE
  ),
  clmm = example(
    ordinal::clmm(rating ~ temp + contact + (1 | judge), data, link = "probit", threshold = "equidistant"),
    ordinal::wine, coef, "judge", Hess = FALSE
  ),
  multinom = example(nnet::multinom(Sat ~ Infl + Type + Cont, data, Freq, trace = FALSE), housing, frequencies = "Freq")
)
