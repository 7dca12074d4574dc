import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from pyomo.core.base.param import ParamData
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.util.check_units import assert_units_consistent, assert_units_equivalent
from scipy import stats

from pyomo_sborm.errors import ModelingError
from pyomo_sborm.modeling.random_vector import RandomVector
from pyomo_sborm.modeling.sampling import joint_samples
from tests.evaluation.sampling.sample_tables import table

DATA = {"load": [1.0, 3.0], ("bar", 2): [10.0, 30.0], "7": [5.0, 7.0]}
NORMAL = {"a": stats.norm(2, 1)}


def model_with(source, **options):
    m = pyo.ConcreteModel()
    m.v = RandomVector(source, **options)
    return m


def own_samples(vector):
    return joint_samples([vector], lambda _: 100, "c")


def test_entries_are_mutable_params_at_their_means():
    m = model_with(DATA, doc="Loads")
    entry = m.v["bar", 2]
    assert isinstance(entry, ParamData) and entry.parent_component() is m.v
    assert list(m.component_objects(pyo.Param)) == [m.v] and m.v.doc == "Loads"
    assert pyo.value(np.float64(2) * entry + pyo.exp(m.v["load"] - 2)) == 41
    assert [p.name for p in identify_mutable_parameters(2 * entry + 1)] == ["v[bar,2]"]
    assert m.v.extract_values() == {"load": 2, ("bar", 2): 20, "7": 6}
    assert [m.v.column(name) for name in DATA] == [0, 1, 2]
    assert (m.v.is_drawn, m.v.fixed_size) == (False, 2)


def test_numbers_and_their_digits_find_each_other():
    m = model_with(DATA)
    assert m.v[7] is m.v[np.int64(7)] is m.v["7"] and 7 in m.v and 8 not in m.v
    assert m.v["bar", "2"] is m.v["bar", 2]
    both = model_with({1: [1.0], "1": [2.0]})
    assert (both.v[1].value, both.v["1"].value) == (1, 2)


def test_the_names_are_an_ordinary_index_set():
    m = model_with({(i, t): [i * t] for i in (1, 2) for t in (3, 4)})
    m.x = pyo.Var(m.v.index_set(), initialize=lambda m, i, t: m.v[i, t].value)
    assert [entry.value for entry in m.v[2, :]] == [6, 8]
    assert m.x[1, 4].value == 4
    assert m.find_component("v[1,3]") is m.v[1, 3] and m.find_component("v[9,9]") is None


def test_an_unknown_name_suggests_a_known_one():
    m = model_with(DATA)
    for error in (KeyError, ModelingError):
        with pytest.raises(error, match=r"^RandomVector 'v' has no entry 'Lod'\. Did you mean 'load'\?"):
            m.v["Lod"]


@pytest.mark.parametrize(
    "change",
    [
        lambda v: v.__setitem__("load", 1),
        lambda v: v["load"].set_value(1),
        lambda v: setattr(v["load"], "value", 1),
        lambda v: v.store_values({"load": 1}, check=False),
        lambda v: v.__delitem__("load"),
        lambda v: v["load"].clear(),
        lambda v: v.clear(),
    ],
)
def test_entries_cannot_be_changed(change):
    m = model_with(DATA).clone()
    with pytest.raises(ModelingError, match="RandomVector 'v' cannot be changed"):
        change(m.v)
    assert m.v["load"].value == 2


def test_errors_name_the_component():
    m = pyo.ConcreteModel()
    m.site = pyo.Block([1])
    with pytest.raises(ModelingError, match=r"^RandomVector 'site\[1\]\.v': column 'a' is nan in row 0"):
        m.site[1].v = RandomVector({"a": [np.nan]})


def test_a_callable_scipy_object_is_not_taken_for_a_rule():
    assert model_with(stats.rv_histogram(([1], [0, 2]))).v[0].value == 1
    assert model_with(stats.gaussian_kde([1, 2, 6])).v[0].value == pytest.approx(3)


def test_an_abstract_model_takes_rules_and_params():
    m = pyo.AbstractModel()
    m.periods, m.n = pyo.Set(), pyo.Param()
    m.v = RandomVector(lambda m: {t: stats.norm(t) for t in m.periods}, size=m.n, seed=lambda m: 3)
    m.w = RandomVector(DATA, weights=lambda m: [m.n.value, 0])
    m.x = pyo.Var(m.v.index_set())
    m.pprint(io.StringIO())
    with pytest.raises(ModelingError, match="create_instance"):
        m.v.to_frame()
    for periods, n in (([1, 2], 5), ([7], 9)):
        instance = m.create_instance({None: {"periods": {None: periods}, "n": {None: n}}})
        expected = model_with({t: stats.norm(t) for t in periods}, size=n, seed=3).v.to_frame()
        assert_frame_equal(instance.v.to_frame(), expected)
        assert instance.w["load"].value == 1 and list(instance.x) == periods
    with pytest.raises(ModelingError, match="no values from instance data"):
        m.create_instance({None: {"periods": {None: [1]}, "n": {None: 1}, "v": {1: 0.0}}})


def test_an_abstract_model_leaves_mapped_data_on_disk(tmp_path):
    np.save(tmp_path / "v.npy", np.ones((5, 2)))
    m = pyo.AbstractModel()
    m.v = RandomVector(np.load(tmp_path / "v.npy", mmap_mode="r"))
    assert not own_samples(m.create_instance().v).in_memory


def test_a_pickled_abstract_model_keeps_its_distributions():
    m = pyo.AbstractModel()
    m.v = RandomVector({"a": stats.Normal(mu=3, sigma=2)}, size=5)
    expected = model_with({"a": stats.norm(3, 2)}, size=5).v.to_frame()
    assert_frame_equal(pickle.loads(pickle.dumps(m)).create_instance().v.to_frame(), expected)


def test_equal_seeds_are_independent_in_block_rules_and_on_detached_blocks():
    def rule(block, _):
        block.v = RandomVector(NORMAL, size=5000, seed=1)

    m = pyo.ConcreteModel()
    m.ruled = pyo.Block([1, 2], rule=rule)
    for name in ("left", "right"):
        block = pyo.Block(concrete=True)
        rule(block, None)
        own_samples(block.v)
        m.add_component(name, block)
    rows = [vector.to_frame()["a"] for vector in m.component_objects(pyo.Param)]
    assert abs(np.corrcoef(rows) - np.eye(4)).max() < 0.05


@pytest.mark.parametrize("source", [DATA, NORMAL])
def test_a_clone_shares_the_samples(source):
    m = model_with(source)
    m.e = pyo.Expression(expr=2 * next(iter(m.v.values())))
    clone = m.clone()
    assert own_samples(clone.v) is own_samples(m.v)
    assert next(identify_mutable_parameters(clone.e.expr)).parent_component() is clone.v


def test_a_pickle_keeps_the_samples_but_not_the_draws():
    m = model_with(lambda m: NORMAL, size=100_000)
    m.w = RandomVector(DATA, weights=[1, 3])
    drawn = table(own_samples(m.v))
    pickled = pickle.dumps(m)
    copy = pickle.loads(pickled)
    assert len(pickled) < 10_000
    assert_array_equal(table(own_samples(copy.v)), drawn)
    assert copy.w[7].value == 6.5 and own_samples(copy.w).weights(0, 2).tolist() == [0.25, 0.75]


def test_printing_is_short_whatever_the_size():
    m = model_with(NORMAL, size=1e15, seed=4)
    for show in (m.pprint, m.v.display):
        show(ostream=(text := io.StringIO()))
        assert "Samples=1000000000000000, Source=random draws, seed 4" in text.getvalue()
        assert "a :  2.0" in text.getvalue() and len(text.getvalue()) < 250


def test_units_for_all_entries_or_for_each():
    u = pyo.units
    m = model_with(DATA, units={"load": u.kN, 7: u.m})
    m.w = RandomVector(NORMAL, units=u.kN * u.m)
    m = pickle.loads(pickle.dumps(m.clone()))
    m.e = pyo.Expression(expr=m.v["load"] * m.v[7] * m.v["bar", 2] - m.w["a"])
    assert_units_consistent(m)
    assert_units_equivalent(m.e, u.kN * u.m)
    assert pyo.value(u.convert(m.v["load"], u.N)) == pytest.approx(2000)
    with pytest.raises(ModelingError, match="units= names 'lod'"):
        model_with(DATA, units={"lod": u.kN})
    with pytest.raises(ModelingError, match="Give Pyomo units"):
        model_with(DATA, units="kN")


def test_to_frame_is_a_copy_with_the_entries_names():
    m = model_with(DATA)
    frame = m.v.to_frame()
    assert frame.to_dict("list") == DATA
    frame.iloc[0, 0] = 99
    assert m.v.to_frame().to_dict("list") == DATA
    with pytest.raises(ModelingError, match="it has 2 samples"):
        m.v.to_frame(1)


def test_to_frame_without_a_size_shows_the_samples_last_used():
    m = model_with(NORMAL)
    with pytest.raises(ModelingError, match="Pass size="):
        m.v.to_frame()
    used = table(own_samples(m.v))
    assert len(m.v.to_frame(7)) == 7
    assert_frame_equal(m.v.to_frame(), pd.DataFrame({"a": used[0]}))


def test_a_frame_too_large_for_memory_is_refused():
    m = pyo.ConcreteModel()
    m.v = RandomVector({"load": stats.norm()}, size=10**12)
    with pytest.raises(ModelingError, match=r"'v'.*size=1,000,000,000,000 needs about 8 TB"):
        m.v.to_frame()
