"""What knowing the signs is worth: seven sociable personality items, from 20 people at a time."""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_qacorr as qa
from examples.data import personality, standardized
from examples.scores import log_score

#: The items of agreeableness and extraversion that are worded positively.
ITEMS, N_ROWS = ["A2", "A3", "A4", "A5", "E3", "E4", "E5"], 20


def compiled(lower):
    with pm.Model() as model:
        corr = qa.ConstrainedCorr("corr", qa.LKJCorrMatrix.dist(len(ITEMS), 2), lower=lower)
        pm.MvNormal("y", 0, cov=corr, observed=pm.Data("rows", np.zeros((N_ROWS, len(ITEMS)))))
    return nutpie.compile_pymc_model(model)


def main(n_samples=20):
    rows = standardized(personality()[ITEMS]).sample(frac=1, random_state=0).to_numpy()
    samples, held_out = np.split(rows[: n_samples * N_ROWS], n_samples), rows[-1000:]
    scores = {}
    for name, lower in {"unconstrained": None, "positive": 0}.items():
        model, options = compiled(lower), {"tune": 300, "draws": 500, "progress_bar": False}
        traces = [
            nutpie.sample(model.with_data(rows=x), chains=2, seed=1, **options) for x in samples
        ]
        scores[name] = [log_score(trace, held_out) for trace in traces]
        print(name, sum(int(x.sample_stats["diverging"].sum()) for x in traces), "divergences")
    table = pd.DataFrame(scores).eval("gain = positive - unconstrained").agg(["mean", "sem"])
    print(f"Log score per held-out person, over {n_samples} samples\n{table.round(3)}")
    return table


if __name__ == "__main__":
    main()
