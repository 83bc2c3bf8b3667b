"""How does HDL cholesterol vary with usual fibre intake, which two days' recall measures poorly?"""

import sys

import mejax as mj

fit = mj.fit(
    "hdl ~ center(age) + sex + center(bmi) + s(me(sqrt(fiber1), sqrt(fiber2), name='root fibre'))",
    mj.datasets.nhanes(),
)
print(fit, end="\n\n")
at = [3, 3.5, 4, 4.5, 5]
print(fit.curve(at).assign(naive=fit.naive.curve(at)["estimate"]).round(2).to_string(index=False))
if len(sys.argv) > 1:
    fit.plot().savefig(sys.argv[1])
