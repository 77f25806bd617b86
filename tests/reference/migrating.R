# The R side of docs/migrating.md. From the repository's root:
#   Rscript tests/reference/migrating.R > tests/reference/migrating.json
suppressMessages({library(geepack); library(nlme); library(lme4); library(clubSandwich)})
load <- function(name) read.csv(sprintf("sandjax/datasets/%s.csv", name), stringsAsFactors = TRUE)
epil <- transform(load("epil"), many = 1 * (y > 4))
dietox <- transform(load("dietox"), w = 1 / Time)
cbpp <- load("cbpp")
ovary <- load("ovary")
gaps <- epil[-c(2, 7, 11, 18, 19), ]
tight <- geese.control(epsilon = 1e-12, maxit = 500)

values <- function(m, ...) {
  beta <- if (inherits(m, c("lme", "merMod"))) fixef(m) else coef(m)
  lapply(list(coef = beta, se = sqrt(diag(as.matrix(vcov(m)))), ...), function(a) unname(c(a)))
}
gee <- function(m) {
  values(m, rho = m$geese$alpha, predict = predict(m)[1:3], residuals = residuals(m)[1:3])
}
cr2 <- function(m, ...) {
  table <- coef_test(m, vcovCR(m, dietox$Pig, "CR2", ...))
  list(coef = table$beta, se = table$SE, df = table$df_Satt)
}
mixed <- lmer(Reaction ~ Days + (Days | Subject), load("sleepstudy"))

cat(jsonlite::toJSON(digits = 10, pretty = TRUE, list(
  exchangeable = gee(geeglm(many ~ trt + lage, binomial, epil, id = subject,
                            corstr = "exchangeable", control = tight)),
  ar1 = gee(geeglm(y ~ trt + lage, poisson, gaps, id = subject, waves = period,
                   corstr = "ar1", control = tight)),
  trials = gee(geeglm(cbind(incidence, size - incidence) ~ period, binomial, cbpp, id = herd,
                      corstr = "exchangeable", control = tight)),
  offset = values(geeglm(y ~ trt + offset(log(base)), poisson, epil, id = subject,
                         control = tight)),
  gls = values(gls(follicles ~ s + c, ovary, corAR1(form = ~ visit | Mare))),
  arma = values(gls(follicles ~ s + c, ovary, corARMA(p = 1, q = 1, form = ~ visit | Mare),
                    method = "ML")),
  fixed = values(gls(follicles ~ s + c, ovary, corAR1(0.5, ~ visit | Mare, fixed = TRUE))),
  lme = values(lme(Reaction ~ Days, load("sleepstudy"), random = ~ Days | Subject)),
  lmer = values(mixed, fitted = predict(mixed, re.form = NA)[1:3]),
  mmrm = values(gls(Weight ~ Cu * factor(Time), subset(dietox, Time <= 3 & (Pig + Time) %% 7 > 0),
                    corSymm(form = ~ Time | Pig), varIdent(form = ~ 1 | Time),
                    control = glsControl(opt = "optim", msTol = 1e-14, msMaxIter = 500))),
  cr2 = cr2(lm(Weight ~ Time + Cu, dietox)),
  weighted_cr2 = cr2(lm(Weight ~ Time + Cu, dietox, weights = w), inverse_var = TRUE)
)), "\n")
