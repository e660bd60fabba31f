"""Which crop does a farm sow? A nested logit on synthetic farms."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from geodisagg.models import DiscreteChoice

rng = np.random.default_rng(0)
farms, crops = 3000, ["barley", "wheat", "maize", "rape"]
margin, rain = rng.normal(600, 150, (farms, 4)), rng.normal(size=farms)

# Barley and wheat are close substitutes (λ = 0.5), and maize likes rain.
utility = 0.005 * margin + np.outer(rain, [0, 0, 0.8, 0])
cereals = utility[:, :2] / 0.5
upper = softmax(np.c_[0.5 * logsumexp(cereals, axis=1), utility[:, 2:]], axis=1)
sown = rng.multinomial(1, np.c_[upper[:, :1] * softmax(cereals, axis=1), upper[:, 1:]])

data = pd.DataFrame(
    {"sown": sown.ravel(), "margin": margin.ravel(), "rain": rain.repeat(4)},
    pd.MultiIndex.from_product([range(farms), crops], names=["farm", "crop"]),
).reset_index()

result = DiscreteChoice(
    "sown ~ margin | rain",
    data,
    case="farm",
    alternative="crop",
    nests={"cereals": ["barley", "wheat"]},
).fit()
print(result.summary())
print("\nOwn and cross elasticities to the margin\n", result.elasticities("margin").round(2))

subsidised = data.assign(margin=data.margin + 100 * (data.crop == "rape"))
gain = result.welfare(subsidised, returns="margin")
print(f"\nA subsidy of 100 on rape is worth {gain.mean():.0f} to the mean farm.")
