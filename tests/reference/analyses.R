# Writes the results of emmeans, clubSandwich, lme4 and mice to analyses.json.
library(emmeans)
library(clubSandwich)
read <- function(name) read.csv(sprintf("../../sandjax/datasets/%s.csv", name), stringsAsFactors = TRUE)
numbers <- function(grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(s))
  unname(as.matrix(s[c(at - 1, at, at + 2, at + 3, ncol(s))]))  # estimate, se, lower, upper, p
}
out <- list()

pigs <- subset(read("dietox"), Time %in% c(2, 6, 12) & (Pig + Time) %% 11 > 0)
model <- lm(Weight ~ Cu * factor(Time) + Evit + log(Pig), pigs)
robust <- vcovCR(model, pigs$Pig, "CR3")
means <- function(...) emmeans(model, ..., vcov. = as.matrix(robust), df = length(unique(pigs$Pig)) - 1)
by_time <- means(~ Cu | Time)
out$means <- numbers(by_time)
out$proportional <- numbers(means(~Cu, weights = "proportional", at = list(Pig = 5000)))
out$tukey <- numbers(contrast(by_time, "revpairwise"), adjust = "tukey")
for (adjust in c("holm", "bonferroni", "mvt")) {
  set.seed(1)
  out[[adjust]] <- numbers(contrast(by_time, "trt.vs.ctrl1"), adjust = adjust, by = NULL)
}
out$consecutive <- numbers(contrast(means(~ Time | Cu), "consec"), adjust = "none")
out$df <- coef_test(model, robust, test = "Satterthwaite")$df_Satt
out$joint <- unlist(Wald_test(model, constrain_zero(2:3), robust, test = "HTZ")[c("Fstat", "df_denom")])

women <- read("contraception")
model <- glm(use ~ urban * livch + age + I(age^2), binomial, women, control = list(epsilon = 1e-14))
robust <- vcovCR(model, women$district, "CR3")
risks <- emmeans(model, ~ urban | livch, vcov. = as.matrix(robust), df = 59)
out$risks <- numbers(risks, type = "response")
out$odds_ratios <- numbers(contrast(risks, "revpairwise"), type = "response")
out$risk_differences <- numbers(contrast(regrid(risks), "revpairwise"))
out$logistic_df <- coef_test(model, robust, test = "Satterthwaite")$df_Satt

weekly <- read("dietox")
model <- nlme::gls(Weight ~ Time + Cu, weekly, nlme::corAR1(0.5, ~ Time | Pig, fixed = TRUE))
out$ar1_df <- coef_test(model, "CR3", test = "Satterthwaite")$df_Satt

shares <- function(model) {
  v <- rev(as.data.frame(lme4::VarCorr(model))$vcov)
  cumsum(v[-1]) / sum(v)
}
trial <- read.csv("trial.csv")
exact <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12))
out$icc <- shares(lme4::lmer(Reaction ~ Days + (1 | Subject), read("sleepstudy"), control = exact))
out$nested <- shares(lme4::lmer(y ~ treated + (1 | site / period), trial, control = exact))
out$cohort <- rev(as.data.frame(lme4::VarCorr(lme4::lmer(
  y ~ treated + factor(period) + (1 | site) + (1 | site:period) + (1 | site:person), trial, control = exact
)))$vcov)

sleep <- read("sleepstudy")
fits <- lapply(1:4, function(m) lm(Reaction + 30 * sin(m * Days + m^2) ~ Days, sleep))
variances <- sapply(fits, function(fit) diag(vcovCR(fit, sleep$Subject, "CR3")))
out$pooled <- t(sapply(1:2, function(j) {
  pooled <- mice::pool.scalar(sapply(fits, coef)[j, ], variances[j, ], n = 18, k = 1)
  c(pooled$qbar, sqrt(pooled$t), pooled$df)
}))
jsonlite::write_json(lapply(out, unname), "analyses.json", digits = NA)
