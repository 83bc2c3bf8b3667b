"""Functions share compiled code only if they are certain to compute the same thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.scipy import special
from support import close

import mejax as mj
from mejax.tracing import Aval, run_compiled, trace_program

Y = np.array([0.5, 1.0, 3.0, 4.5])
NUMBER = Aval((), np.float64)
VECTOR = Aval((3,), np.float64)


class Model:
    def __init__(self, slope):
        self.slope = slope

    def predict(self, x):
        return self.slope * np.asarray(x)

    def __repr__(self):  # as a scikit-learn model's, it leaves out what was fitted
        return "Model()"


def called_back(function, x):
    return jax.pure_callback(function, NUMBER, x, vmap_method="expand_dims")


def mean_prediction(model):
    return mj.estimate(lambda t, y: called_back(model.predict, y) - t, 0.0, Y).params


def test_a_callback_reaches_its_own_model_as_it_is_now():
    first = Model(1.0)
    close(mean_prediction(first), Y.mean())
    close(mean_prediction(Model(2.0)), 2 * Y.mean())
    first.slope = 3.0
    close(mean_prediction(first), 3 * Y.mean())
    close(mean_prediction(Model(1.0)), Y.mean())


def test_callbacks_to_one_model_share_a_program():
    model = Model(1.0)
    programs = [
        trace_program("f", lambda x: called_back(model.predict, x), [NUMBER]) for _ in range(2)
    ]
    assert programs[0] is programs[1]


def test_an_equal_closure_does_not_call_back_to_one_that_was_edited():
    def predictor(slope):
        return lambda x: called_back(lambda value: slope[0] * np.asarray(value), x)

    slope = np.array([2.0])
    assert run_compiled(predictor(slope), 1.0) == 2
    slope[0] = 5.0
    assert run_compiled(predictor(np.array([2.0])), 1.0) == 2


def test_an_equal_helper_does_not_read_an_array_that_was_edited():
    def program(table):
        return trace_program("f", jax.jit(lambda x: x * table), [VECTOR])

    table = np.array([2.0, 3.0, 4.0])
    program(table)
    table[0] = 9.0
    close(program(np.array([2.0, 3.0, 4.0])).jitted(np.ones(3)), [2.0, 3.0, 4.0])


def with_forward_rule(function, slope):
    rounded = jax.custom_jvp(function)
    rounded.defjvp(lambda at, change: (rounded(at[0]), slope * change[0]))
    return rounded


def with_rule_for_each_input(function, slope):
    rounded = jax.custom_jvp(function)
    rounded.defjvps(lambda change, value, at: slope * change)
    return rounded


def with_reverse_rule(function, slope):
    rounded = jax.custom_vjp(function)
    rounded.defvjp(lambda at: (rounded(at), None), lambda _, change: (slope * change,))
    return rounded


RULES = [with_forward_rule, with_rule_for_each_input, with_reverse_rule]


@pytest.mark.parametrize("with_rule", RULES)
@pytest.mark.parametrize("function", [lambda x: jnp.floor(x), jnp.floor], ids=["user's", "jax's"])
def test_rules_that_differ_only_in_a_later_input_are_told_apart(with_rule, function):
    def derivative(slope):
        rounded = with_rule(function, slope)
        program = trace_program("f", lambda t, a: rounded(a) - t, [NUMBER] * 2, differentiated=True)
        return jax.jvp(lambda a: program(0.0, a), (1.5,), (1.0,))[1]

    assert [derivative(1.0), derivative(3.0)] == [1, 3]


def test_rules_that_differ_only_in_the_second_derivative_are_told_apart():
    def curvature(slope):
        inner = with_forward_rule(jnp.floor, slope)
        outer = jax.custom_jvp(lambda x: x)
        outer.defjvp(lambda at, change: (at[0], inner(at[0]) * change[0]))
        program = trace_program("f", outer, [NUMBER], differentiated=True)
        return jax.grad(jax.grad(program.__call__))(1.5)

    assert [curvature(1.0), curvature(3.0)] == [1, 3]


def scaling_primitive(factor_of):
    primitive = Primitive("scale")
    primitive.def_abstract_eval(lambda x, by: x)
    definition = mlir.lower_fun(lambda x, by: x * factor_of(by), multiple_results=False)
    mlir.register_lowering(primitive, definition)
    return primitive


def scaled_one(primitive, by):
    return trace_program("f", lambda x: primitive.bind(x, by=by), [NUMBER]).jitted(1.0)


def test_a_parameter_is_not_known_by_its_repr():
    primitive = scaling_primitive(lambda model: model.slope)
    assert [scaled_one(primitive, Model(slope)) for slope in (1.0, 2.0)] == [1, 2]


def test_a_primitive_is_not_known_by_its_name():
    assert scaled_one(scaling_primitive(lambda by: by), 2.0) == 2
    assert scaled_one(scaling_primitive(lambda by: -by), 2.0) == -2


def test_a_constant_inside_a_linear_solve_counts():
    def solution(diagonal):
        def solve(b):
            divide = jax.jit(lambda x: x / diagonal)
            return lax.custom_linear_solve(lambda x: x, b, lambda _, x: divide(x), symmetric=True)

        return trace_program("f", solve, [VECTOR]).jitted(np.ones(3))

    close(solution(jnp.full(3, 2.0)), np.full(3, 0.5))
    close(solution(jnp.full(3, 4.0)), np.full(3, 0.25))


def of_jax_s_own_parts(x):
    matrix = jnp.outer(x, x) + jnp.eye(3)
    return [
        jax.nn.relu(x),
        jax.nn.softplus(x),
        special.log_ndtr(x),
        special.logit(x),
        special.xlogy(x, x),
        jnp.linalg.solve(matrix, x),
        jnp.linalg.slogdet(matrix),
        jnp.dot(x, x, precision="highest"),
        x.at[jnp.argsort(x)].add(x),
        jnp.searchsorted(x, x),
        jax.device_put(x),
        jax.checkpoint(jnp.sin, policy=jax.checkpoint_policies.dots_saveable)(x),
        lax.scan(lambda total, value: (total + value, total), 0.0, x),
        jax.random.gamma(jax.random.key(0), x),
        jax.random.poisson(jax.random.key(0), x),
    ]


def test_jax_s_own_functions_and_rules_share_a_program():
    first = trace_program("f", of_jax_s_own_parts, [VECTOR], differentiated=True)
    assert trace_program("f", of_jax_s_own_parts, [VECTOR], differentiated=True) is first


def test_a_signature_does_not_depend_on_where_objects_are_in_memory():
    def signature(shift):
        model = Model(1.0)
        rounded = with_forward_rule(jnp.floor, 1.0)

        def function(x):
            return called_back(lambda value: model.predict(value), x) + rounded(x) + shift

        return trace_program("f", function, [NUMBER]).signature()

    assert signature(1.0) == signature(1.0)
    assert signature(1.0) != signature(2.0)
