"""Contraceptive use in the 1988 Bangladesh Fertility Survey, tuned for urban women's log odds."""

import sandjax as sj

data = sj.datasets.contraception()
formula = "use ~ 0 + urban + age + I(age**2)"
fit = sj.fit(formula, data, cluster="district", family="binomial", target="urban[Y]")
print(fit.target[["estimate", "se", "unweighted_estimate", "unweighted_se"]].round(3))
