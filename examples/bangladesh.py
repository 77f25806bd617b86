"""Contraceptive use in the 1988 Bangladesh Fertility Survey, by the default fit."""

import sandjax as sj

data = sj.datasets.contraception()
formula = "use ~ 0 + urban + age + I(age**2)"
fit = sj.fit(formula, data, cluster="district", family="binomial")
print(fit.tidy().round(3))
