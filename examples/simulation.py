"""How large must n be before the corrected score's interval can be trusted?"""

import mejax as mj
from mejax import designs, laws

grid = {
    f"var={var}": designs.Poisson(
        [0.2, 0.5], x=laws.Normal(mean=0.5, var=1), error=laws.Normal(var=var)
    )
    for var in (0.2, 0.8)
}
study = mj.simulate(grid, ["cs", "qs"], n=[50, 200, 800, 3200], reps=10_000)
slope = study.summary().query("term == 'beta1'")
print(
    slope[["design", "n", "method", "median_bias", "sd", "asymptotic_sd", "coverage", "failed"]]
    .round(3)
    .to_string(index=False)
)
