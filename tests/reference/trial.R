# Simulates trial.csv, and writes what lme4 and nlme make of it to trial.json.
set.seed(1)
d <- expand.grid(person = 1:5, period = 0:3, site = 1:12)
d$treated <- as.integer(d$period > (d$site - 1) %% 3)
d$east <- round(d$period + runif(nrow(d), 0, 2), 3)
d$north <- round(runif(nrow(d)), 3)
effect <- function(group, sd) rnorm(nlevels(group), 0, sd)[group]
d$y <- round(0.5 * d$treated + 0.2 * d$period + rnorm(nrow(d)) + effect(factor(d$site), 0.6) +
  effect(interaction(d$site, d$period), 0.7) + effect(interaction(d$site, d$person), 0.6), 3)
d <- d[runif(nrow(d)) > 0.15, ]
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)

mixed <- lme4::lmer(y ~ treated + period + (1 | site) + (1 | site:period) + (1 | site:person), d,
  control = lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12)))
v <- with(as.data.frame(lme4::VarCorr(mixed)), as.list(setNames(vcov, grp)))
between <- v$site + v$`site:period`
kernel <- nlme::gls(y ~ treated + period, d,
  nlme::corExp(c(2, 0.5), ~ east + north | site, nugget = TRUE),
  control = nlme::glsControl(opt = "optim", msTol = 1e-14, tolerance = 1e-12))
jsonlite::write_json(list(
  cohort = list(loglik = c(logLik(mixed)), coef = unname(lme4::fixef(mixed)), dispersion = list(
    icc = between / sum(unlist(v)), cac = v$site / between,
    iac = v$`site:person` / (v$`site:person` + v$Residual))),
  exponential = list(loglik = c(logLik(kernel)), coef = unname(coef(kernel)),
    dispersion = as.list(coef(kernel$modelStruct$corStruct, FALSE)))
), "trial.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
