"""Does an earlier period's correlation matrix help on a short later window? QA against LKJ."""

import arviz as az
import pymc as pm

import pymc_qacorr as qa
from examples.data import save, standardized, yield_changes
from examples.scores import log_score

MATURITIES = {"r3": "3 months", "r12": "1 year", "r60": "5 years", "r120": "10 years"}
SIGMA = 0.3  # The earlier period counts as about 22 months of data.


def main(**sample_options):
    changes = yield_changes()[list(MATURITIES)].rename(columns=MATURITIES)
    earlier, window, held_out = changes[-204:-84], changes[-84:-60], changes[-60:]
    center = earlier.corr()
    # Each period is put on its own scale, so that only the correlations are compared.
    window, held_out = standardized(window), standardized(held_out)
    print(f"Center from {len(earlier)} months; fit on {len(window)}; scored on {len(held_out)}.")

    priors = {
        "QA": lambda dims: qa.QACorrGaussian("corr", center, SIGMA, dims=dims),
        "LKJ": lambda dims: qa.LKJCorrMatrix("corr", n=len(center), eta=2, dims=dims),
    }
    traces, scores = {}, {}
    for name, prior in priors.items():
        with pm.Model(coords={"rate": window.columns, "rate_bis": window.columns}) as model:
            pm.MvNormal(
                "changes", mu=0, cov=prior(("rate", "rate_bis")), observed=window.to_numpy()
            )
            traces[name] = pm.sample(random_seed=1, progressbar=False, **sample_options)
        print(f"\n{name} prior\n{az.summary(qa.pair_draws(traces[name], 'corr')).to_string()}")
        print("Divergences:", int(traces[name].sample_stats["diverging"].sum()))
        if name == "QA":
            print(qa.check(traces[name], model))
        scores[name] = log_score(traces[name], held_out)

    print("\nLog score per held-out month (higher is better)")
    for name, score in scores.items():
        print(f"  {name:<4}{score:8.3f}")
    figure = qa.plot_pairs(traces["QA"], "corr", center, SIGMA)[0, 0].figure
    figure.suptitle("Correlations of monthly changes in US interest rates")
    save(figure, "quickstart.png")
    return scores


if __name__ == "__main__":
    main(chains=4)
