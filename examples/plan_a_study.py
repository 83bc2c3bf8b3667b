"""How many subjects give 80% power for a rate ratio of 1.2, and does a second reading pay?"""

import math
from statistics import NormalDist

import mejax as mj
from mejax import designs, laws

SLOPE, SUBJECT, READING = math.log(1.2), 100, 30
z = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)

for error_var in (0.2, 1.0):
    costs = {}
    for readings in (1, 2, 3):  # with one the error variance is taken as known, and else estimated
        design = designs.Poisson(
            [0, SLOPE], laws.Normal(var=1), laws.Normal(var=error_var), readings=readings
        )
        n = math.ceil((z * mj.acm(design, "cs").sd[1] / SLOPE) ** 2)
        costs[readings] = n * (SUBJECT + readings * READING)
        power = mj.simulate(design, ["cs"], n, 4000).summary(asymptotic=False)["rejection"][1]
        print(
            f"Error variance {error_var}, {readings} reading(s): n = {n}, "
            f"cost {costs[readings]:,}, simulated power {power:.2f}"
        )
    print(f"  Cheapest: {min(costs, key=lambda k: costs[k])} reading(s).")
