"""Coverage of each interval for a proportion: python benchmarks/proportions.py"""

import numpy as np
import pandas as pd
from common import arguments, publish
from scipy.optimize import brentq
from scipy.special import expit, logit

from svyeff import SurveyDesign, svymean_eff

ROWS = 300
METHODS = ("cautious", "beta", "wilson", "logit", "wald")
# The spread of the log weights, and how the log odds of the event rise with them.
WEIGHTS = {
    "mildly unequal": (0.5, 0.0),
    "very unequal": (1.0, 0.0),
    "events oversampled": (0.8, -0.7),
    "events undersampled": (0.8, 0.7),
}


def covered(share: float, spread: float, slope: float, draws: int) -> dict[str, str]:
    nodes, probs = np.polynomial.hermite_e.hermegauss(60)
    mass = probs * np.exp(spread * nodes)
    level = brentq(lambda a: mass @ (expit(a + slope * nodes) - share), logit(share) - 5, 5)
    rng, found = np.random.default_rng(0), []
    for _ in range(draws):
        z = rng.normal(size=ROWS)
        data = pd.DataFrame({"w": 100 * np.exp(spread * z)})
        data["event"] = rng.random(ROWS) < expit(level + slope * z)
        fit = svymean_eff("~ event", SurveyDesign(data, "w"))
        found.append([fit.conf_int(method=method).to_numpy()[0] for method in METHODS])
    low, high = np.array(found).T
    hits = ((low <= share) & (share <= high)).mean(axis=1)
    widths = np.median(high - low, axis=1)
    return {
        f"`{m}`": f"{h:.3f}, {100 * w:.1f}" for m, h, w in zip(METHODS, hits, widths, strict=True)
    }


if __name__ == "__main__":
    GIVEN = arguments(__doc__, ["all"])
    ROWS_OF_TABLE = [
        {"proportion": f"{share:.0%}", "weights": name} | covered(share, *shape, GIVEN.draws)
        for share in (0.01, 0.05, 0.3)
        for name, shape in WEIGHTS.items()
    ]
    publish("proportions", ROWS_OF_TABLE, GIVEN.write)
