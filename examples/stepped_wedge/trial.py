"""A new working covariance, and a competitor, for study.toml."""

import jax
import jax.numpy as jnp
import statsmodels.api as sm

import sandjax as sj


class Fading(sj.Covariance):
    """A cluster's effect and each person's own fade over the periods at one rate."""

    logit_icc: float = -2.0
    logit_rate: float = 0.0
    features = ("person",)

    def matrix(self, cluster):
        icc, rate = jax.nn.sigmoid(self.logit_icc), jax.nn.sigmoid(self.logit_rate)
        person = cluster.features["person"]
        lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
        return jnp.where(person == person.T, 1, icc) * rate**lag

    def dispersion(self, labels=None):
        return {"icc": jax.nn.sigmoid(self.logit_icc), "cac": jax.nn.sigmoid(self.logit_rate)}


@sj.on_host
def statsmodels_gee(clusters):
    rows = clusters.to_long()
    structure = sm.cov_struct.Exchangeable()
    model = sm.GEE(
        rows["y"], rows["x"], rows["ids"], family=sm.families.Binomial(), cov_struct=structure
    )
    fit = model.fit(cov_type="bias_reduced")
    return {
        "target": fit.params[0],
        "se": fit.bse[0],
        "df": model.num_group - 1,
        "extras": {"icc": structure.dep_params},
    }
