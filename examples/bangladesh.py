"""Contraceptive use in the 1988 Bangladesh Fertility Survey, tuned for the urban effect."""

import sandjax as sj

data = sj.datasets.contraception()
fit = sj.fit(
    "use ~ livch + urban + age + I(age**2)",
    data,
    cluster="district",
    family=sj.Binomial(),
    covariance=sj.Exchangeable(),
    target="urban[T.Y]",
)
print(fit.summary())
