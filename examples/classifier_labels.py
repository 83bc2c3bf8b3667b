"""Are urgent tickets likelier at night, when a classifier read 20,000 and 400 were checked?

The data are simulated, with a true odds ratio of 2. The classifier errs more often at night.
"""

import numpy as np
import pandas as pd

import mejax as mj

rng, n = np.random.default_rng(0), 20_000
night = rng.random(n) < 0.4
urgent = rng.random(n) < np.where(night, 1 / 3, 1 / 5)
flagged = rng.random(n) < np.where(urgent, 0.93, np.where(night, 0.15, 0.02))
checked = np.where(rng.permutation(n) < 400, urgent, np.nan)
tickets = pd.DataFrame({"night": 1 * night, "flagged": 1 * flagged, "checked": checked})

fit = mj.fit("mc(flagged, truth=checked) ~ night", tickets, family="binomial")
print(fit, end="\n\n")
for name, own in {
    "The classifier alone": fit.naive,
    "The checked rows alone": mj.fit("checked ~ night", tickets, family="binomial"),
    "Both": fit,
}.items():
    ratio, low, high = own.odds_ratios().loc["night", ["odds_ratio", "lower", "upper"]]
    print(f"{name}: {ratio:.2f} ({low:.2f} to {high:.2f})")
