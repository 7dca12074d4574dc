import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sborm import (
    BufferedReliabilityConstraint,
    EvaluationError,
    ModelingError,
    ModelingWarning,
    RandomVector,
    Recourse,
    ReliabilityConstraint,
    expectation,
    explain,
    superquantile,
)
from tests.two_stage import DEMANDS, lacking, shop, solve, two_towns

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_sborm.SmallSampleWarning")


def test_values_are_those_of_the_linear_programs():
    m = two_towns()
    m.x["pipe"] = 0.2
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    true = lacking(m)
    assert pyo.value(expectation(m.op.optimum)) == pytest.approx(true.mean(), rel=1e-10)
    assert pyo.value(superquantile(m.op.optimum, 0.1)) == pytest.approx(np.sort(true)[-40:].mean(), rel=1e-10)
    assert m.safe.evaluate().failure_probability == pytest.approx((true > 0).mean())
    assert m.op.response(range(400))["optimum"].to_numpy() == pytest.approx(true, abs=1e-11)
    assert m.op.flow.value is None


def test_a_response_is_by_number_or_by_entries():
    m = shop()
    assert m.op.response(4).to_dict() == {"optimum": 25, "short": 25}
    assert m.op.response({"v[demand]": 26})["short"] == 1
    assert pyo.value(m.op.optimum) == 5
    for sample, message in ((5, "no sample 5"), ("first", "takes a sample's"), ({"load": 1}, "'demand'")):
        with pytest.raises(ModelingError, match=message):
            m.op.response(sample)


def test_explain_shows_the_deciding_samples_and_their_responses():
    m = shop(np.arange(1000.0), (0, 2000))
    m.stock.value = 899.5
    m.gain = pyo.Param(initialize=1, mutable=True)
    m.op.served.set_value(m.gain * m.op.short + m.stock >= m.v["demand"])
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    why = explain(m.safe)
    assert why.samples.index.tolist() == list(range(999, 899, -1))
    assert why.responses["op"]["short"].tolist() == (np.arange(999, 899, -1) - 899.5).tolist()
    assert why.gradient["derivative"]["stock"] == pytest.approx(-1e-3, rel=0.1)
    assert why.failure_distance is None and "Responses of op" in repr(why)


def test_a_parameter_that_is_also_a_cost_has_no_derivative():
    m = shop()
    m.price = pyo.Param(initialize=2, mutable=True)
    m.op.cost.set_value(m.price * m.op.short)
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 20 * m.price, target=0.4)
    assert explain(m.safe).gradient["derivative"].isna().to_dict() == {"stock": False, "price": True}


def shortage_rule(block, product):
    m = block.model()
    block.sold = pyo.Var(bounds=(0, m.stock[product]))
    block.wanted = pyo.Constraint(expr=block.sold <= m.v["demand"])
    block.revenue = pyo.Objective(expr=m.price[product] * block.sold, sense=pyo.maximize)


def profit_rule(m):
    return sum(expectation(m.op[product].optimum) - m.stock[product] for product in m.products)


def test_an_abstract_indexed_block_is_cloned_pickled_and_printed():
    abstract = pyo.AbstractModel()
    abstract.products = pyo.Set()
    abstract.price = pyo.Param(abstract.products, mutable=True)
    abstract.stock = pyo.Var(abstract.products, domain=pyo.NonNegativeReals)
    abstract.v = RandomVector({"demand": [10, 20, 30, 40, 50]})
    abstract.op = Recourse(abstract.products, rule=shortage_rule)
    abstract.profit = pyo.Objective(rule=profit_rule, sense=pyo.maximize)
    m = abstract.create_instance({None: {"products": {None: [1, 2]}, "price": {1: 2, 2: 4}}})
    m.pprint(text := io.StringIO())
    assert "expectation(op[1].optimum)" in text.getvalue() and "wanted" in text.getvalue()
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.price[2] = 6
        solve(copy)
        assert copy.stock.extract_values() == pytest.approx({1: 30, 2: 50})
    assert m.stock[1].value is None


def test_the_block_is_read_when_it_is_used():
    m = shop()
    mean = expectation(m.op.optimum)
    m.op.design = pyo.Reference(m.stock)
    m.op.inner = pyo.Block()
    m.op.inner.least = pyo.Constraint(expr=m.op.short >= 10)
    assert pyo.value(mean) == pytest.approx(14)
    m.op.inner.deactivate()
    assert pyo.value(mean) == pytest.approx(9)


def test_a_list_of_variables_may_have_the_design_in_its_bounds():
    m = shop()
    m.op.drawn = pyo.VarList(bounds=(0, m.stock))
    m.op.served.set_value(m.op.drawn.add() + m.op.short >= m.v["demand"])
    assert m.op.response(4)["optimum"] == 25


def test_a_block_whose_optimum_is_not_used_is_named():
    m = shop()
    m.cost.set_value(m.stock + 4 * expectation(m.op.optimum))
    m.spare = Recourse([1])
    with pytest.warns(ModelingWarning, match=r"'spare\[1\]' has no effect"):
        solve(m)
    with pytest.raises(AttributeError, match=r"Write spare\[index\].optimum"):
        expectation(m.spare.optimum)


def test_the_gradient_of_a_loss_of_load_is_its_density():
    m = shop(stats.norm(30, 5), size=20_000, sampling="sobol")
    m.stock.value = 38
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.1)
    slope = explain(m.safe).gradient["derivative"]["stock"]
    assert slope == pytest.approx(-stats.norm(30, 5).pdf(38), rel=0.1)


def other_block(m):
    m.other = Recourse()
    m.other.y = pyo.Var(bounds=(0, 1))
    m.other.cost = pyo.Objective(expr=m.other.y)
    return m.other


def row(statement, on_block=True):
    return lambda m: (m.op if on_block else m).add_component("row", pyo.Constraint(expr=statement(m)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m.op.short, "domain", pyo.Integers), "'op.short' is not continuous"),
        (row(lambda m: m.op.short**2 <= 9), "'op.row' is not linear in 'op.short'"),
        (row(lambda m: m.v["demand"] * m.op.short <= 9), r"coefficient of 'op.short' .* 'v\[demand\]'"),
        (row(lambda m: m.stock * m.op.short <= 9), "depends on the variable 'stock'"),
        (
            lambda m: m.op.cost.set_value(m.v["demand"] * m.op.short),
            "cost of 'op.short' depends on the random",
        ),
        (lambda m: m.op.short.setub(2 * m.op.short), "State that as a Constraint in the block"),
        (row(lambda m: m.op.short / m.v["demand"] <= 9), r"coefficient of 'op.short' .* 'v\[demand\]'"),
        (row(lambda m: m.stock <= 9), "'op.row' has no variable of the Recourse"),
        (row(lambda m: m.op.short >= other_block(m).optimum), "cannot depend on an optimum"),
        (row(lambda m: m.op.short >= other_block(m).y), "uses 'other.y', a variable of the Recourse"),
        (row(lambda m: m.op.short <= m.stock, False), "'row' uses 'op.short', a variable of the Recourse"),
        (row(lambda m: m.op.optimum <= 3, False), "'row' uses op.optimum, which has another value"),
        (lambda m: m.op.deactivate() or m.cost.set_value(m.op.optimum), "'cost' uses op.optimum"),
        (lambda m: m.cost.set_value(expectation(m.op.short)), "uses 'op.short', a variable of the Recourse"),
        (lambda m: m.op.cost.deactivate(), "has 0 active objectives"),
        (lambda m: m.op.add_component("inner", Recourse()), "holds 'op.inner'"),
        (lambda m: m.cost.set_value(-expectation(m.op.optimum)), "worse as op.optimum gets higher"),
        (lambda m: m.cost.set_value(expectation((m.v["demand"] - 30) * m.op.optimum)), "factors of one sign"),
        (lambda m: m.cost.set_value(expectation(pyo.sqrt(m.op.optimum))), "only in sums"),
    ],
)
@pytest.mark.parametrize("use", [solve, pyo.TransformationFactory("sborm.extensive_form").apply_to])
def test_what_is_not_a_linear_response_is_refused_by_name(change, message, use):
    m = shop()
    m.cost.set_value(m.stock + 4 * expectation(m.op.optimum))
    change(m)
    with pytest.raises(ModelingError, match=message):
        use(m)


@pytest.mark.parametrize("use", [solve, lambda m: m.safe.evaluate(), lambda m: m.op.response([0, 4])])
def test_a_sample_with_no_optimum_is_named(use):
    m = shop()
    m.safe = ReliabilityConstraint(limit_states=m.op.optimum <= 0, target=0.4)
    m.op.short.setub(20)
    with pytest.raises(EvaluationError, match=r"'op' is infeasible on sample 4 .* shortfall variable"):
        use(m)
    m.op.short.setub(None)
    m.op.cost.set_value(-m.op.short)
    with pytest.raises(EvaluationError, match="'op' is unbounded on sample 0"):
        use(m)
    assert m.stock.value == 25


@pytest.mark.parametrize("writer", ["highs", "appsi_highs", "lp", "nl"])
@pytest.mark.parametrize("use", [expectation, lambda optimum: optimum])
def test_other_solvers_refuse_the_model(writer, use, tmp_path):
    m = shop()
    m.cost.set_value(m.stock + 4 * use(m.op.optimum))
    with pytest.raises(Exception, match=r"Recourse|OnlySbormSolves|degree|polynomial"):
        pyo.SolverFactory(writer).solve(m) if "highs" in writer else m.write(str(tmp_path / f"m.{writer}"))


def test_linearize_refuses_it():
    m = two_towns(demands=DEMANDS[:, :20])
    m.safe = BufferedReliabilityConstraint(limit_states=m.op.optimum <= 1, target=0.4)
    with pytest.raises(ModelingError, match="'safe' uses the optimum of a Recourse"):
        pyo.TransformationFactory("sborm.linearize").apply_to(m)
