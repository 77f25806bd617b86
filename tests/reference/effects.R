# Writes emmeans' standardised means, for a logistic model of the contraception data, to effects.json.
d <- read.csv("../../sandjax/datasets/contraception.csv", stringsAsFactors = TRUE)
model <- glm(use ~ urban * age + livch + I(age^2), binomial, d, control = list(epsilon = 1e-14))
means <- function(variable) {
  grid <- emmeans::ref_grid(model, counterfactuals = variable, data = d)
  summary(emmeans::emmeans(grid, variable))[[2]]
}
jsonlite::write_json(list(urban = means("urban"), livch = means("livch")), "effects.json",
  digits = NA, pretty = TRUE)
