"""How often the test of proportional odds rejects a true model: python -m benchmarks.proportional_odds"""

import warnings

import pandas as pd

from benchmarks.tools import run, show
from sklong import OrdinalGEEClassifier
from sklong.datasets import make_survey_panel
from sklong.inference import proportional_odds_test


def size(runs=300):
    rows = []
    for people, cov_type in ((50, "robust"), (50, "mancl_derouen"), (300, "robust")):
        rejected = []
        for seed in range(runs):
            df = make_survey_panel(people, 4, n_categories=(4,), missed=0.1, random_state=seed)
            model = OrdinalGEEClassifier(
                subject="id", time="wave", household="household", formula="x1 + x2", cov_type=cov_type
            )
            table = proportional_odds_test(
                model.fit(df, df["y1"], df["weight"]), df, df["y1"], sample_weight=df["weight"]
            )
            rejected.append(table.loc["y1", "p_value"] < 0.05)
        rows.append({"people": people, "cov_type": cov_type, **pd.DataFrame(rejected).mean()})
    show(f"Share of {runs} weighted surveys rejected at 5%: 4 waves, 4 categories", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(size)
