# Rscript tests/reference/equations.R > tests/reference/equations.json
library(nlme)
tight <- gnlsControl(tolerance = 1e-10, nlsTol = 1e-4, msTol = 1e-12)
curve <- height ~ asym + (first - asym) * exp(-exp(rate) * age)
start <- c(asym = 100, first = -8, rate = -3.2)
pines <- gnls(curve, Loblolly, start = start, control = tight,
              correlation = corCompSymm(form = ~ 1 | Seed))
koch <- transform(geepack::koch, y = ordered(y))
cumulative <- function(link) {
  fit <- ordinal::clm(y ~ trt + day, data = koch, link = link, gradTol = 1e-11)
  unname(c(fit$beta, fit$alpha))
}
cat(jsonlite::toJSON(list(
  gnls = list(coef = unname(coef(pines)), loglik = c(logLik(pines)), vcov = unname(vcov(pines)),
              rho = unname(coef(pines$modelStruct$corStruct, unconstrained = FALSE))),
  clm = sapply(c("logit", "probit", "cloglog"), cumulative, simplify = FALSE)
), digits = NA, auto_unbox = TRUE, pretty = TRUE), "\n")
