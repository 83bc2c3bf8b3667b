import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import close, counts_design, python, read_data, table

import mejax as mj

FRAME = table()


def test_every_kind_of_fit_predicts_in_a_new_process(tmp_path):
    curves, maps = read_data("curve_simulated.csv"), read_data("spatial_simulated.csv")
    rates = "sensitivity=0.95, specificity=0.95"
    fits = [
        (
            mj.fit("y ~ twice(z) + ns(x, 3) + group", FRAME, context={"twice": lambda v: 2 * v}),
            FRAME,
        ),
        (
            mj.fit("size ~ z", FRAME, family=mj.Quasi(variance=lambda mu: mu**2, link=jnp.exp)),
            FRAME,
        ),
        (mj.fit("y ~ x", FRAME, cluster="id", corr="exchangeable"), FRAME),
        (mj.fit(f"y ~ me(w, w2) * group + mc(event, {rates})", FRAME), FRAME),
        (mj.fit("Surv(size, event) ~ me(w, var=0.25) + strata(group)", FRAME), FRAME),
        (mj.fit("y ~ x1 + s(me(t, law=Laplace(sd=0.5)))", curves), curves),
        (mj.fit("y ~ me(w) + spatial(east, north)", maps), maps),
    ]
    cases = [(copy.deepcopy(fit), rows[:5], fit.predict(rows[:5]), str(fit)) for fit, rows in fits]
    (tmp_path / "fits").write_bytes(pickle.dumps(cases))
    code = """
import pickle, sys, numpy as np
for fit, rows, expected, summary in pickle.load(open(sys.argv[1], 'rb')):
    np.testing.assert_allclose(fit.predict(rows), expected, rtol=1e-9)
    assert str(fit) == summary
"""
    python(code, tmp_path / "fits")


def test_contrasts_match_statsmodels():
    fit, peer = (mj.fit("y ~ group + x + z", FRAME), smf.ols("y ~ group + x + z", FRAME).fit())
    for contrasts in ("x - 2 * z", ["group[T.b] - group[T.c]", "x = 0.5"], np.eye(5)[1:3]):
        expected = peer.t_test(contrasts)
        found = fit.t_test(contrasts)
        close(found[["estimate", "se"]].T, [expected.effect, expected.sd.ravel()])
        close(found["p_value"], expected.pvalue, 1e-6)
    assert list(found.columns) == list(fit.table().columns)
    for contrast, words in (("x * z", "linear combination"), ("xx", "Did you mean 'x'")):
        with pytest.raises(mj.InputError, match=words):
            fit.t_test(contrast)


def test_an_estimate_s_table_names_its_parameters_by_their_pytree():
    def psi(theta, row):
        return {"mean": row - theta["mean"], "total": row.sum() - theta["total"]}

    rows = FRAME[["x", "z"]].to_numpy()
    found = mj.estimate(psi, {"total": 0.0, "mean": np.zeros(2)}, rows).table()
    assert list(found.index) == ["mean[0]", "mean[1]", "total"]
    columns = np.column_stack([rows, rows.sum(1)])
    close(found[["estimate", "se"]].T, [columns.mean(0), columns.std(0) / 20])


def test_a_study_s_table_has_a_row_for_each_replicate_and_term():
    study = mj.simulate(counts_design(), ["naive", "cs"], [100, 200], 5)
    rows = study.table()
    own = rows.query("method == 'cs' and n == 200 and term == 'beta1'")
    assert len(rows) == 40
    close(own["estimate"], study.select(n=200).params["cs"][:, 1])
