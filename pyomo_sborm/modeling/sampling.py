"""The samples that a constraint is evaluated on: its vectors' own, fresh draws or held-out data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_sborm.arrays import Ints
from pyomo_sborm.errors import ModelingError
from pyomo_sborm.evaluation.sampling.data_columns import named_items
from pyomo_sborm.evaluation.sampling.entry_names import EntryNames, as_index, listed
from pyomo_sborm.evaluation.sampling.joined import RearrangedSamples, side_by_side
from pyomo_sborm.evaluation.sampling.joint_distribution import distribution_items
from pyomo_sborm.evaluation.sampling.sample_source import DrawnSource, errors_about, whole_number
from pyomo_sborm.evaluation.sampling.samples import Samples
from pyomo_sborm.evaluation.sampling.stored import stored_samples
from pyomo_sborm.evaluation.sampling.weighting import weighting_of
from pyomo_sborm.modeling.random_vector import RandomVector

_PILOT_SIZE = 4096


def joint_samples(
    vectors: Sequence[RandomVector], default_size: Callable[[RandomVector], int], owner: str
) -> Samples:
    """The vectors' own samples side by side. Those with no size take the others', else the default."""
    with errors_about(f"'{owner}'"):
        _check_distinct_streams(vectors)
        fixed = [(vector.name, vector.fixed_size) for vector in vectors if vector.fixed_size is not None]
        if len({size for _, size in fixed}) > 1:
            sizes = ", ".join(f"'{name}' has {size}" for name, size in fixed)
            raise ModelingError(
                f"its random vectors have different numbers of samples: {sizes}. Samples are paired row by "
                "row, so give them equal sizes, or leave size= out of the drawn ones."
            )
        size = fixed[0][1] if fixed else max(map(default_size, vectors), default=1)
        return side_by_side([vector._samples(size) for vector in vectors])


def pilot_samples(vectors: Sequence[RandomVector], owner: str) -> Samples:
    """A few plain ones, which stand in until there is a design to draw adaptive ones for."""
    with errors_about(f"'{owner}'"):
        _check_distinct_streams(vectors)
        return side_by_side([vector._samples(_PILOT_SIZE) for vector in vectors])


def fresh_samples(
    vectors: Sequence[RandomVector], size: int, seed: int | None, owner: str, purpose: str = "evaluate"
) -> Samples:
    """Plain Monte Carlo draws, independent of the vectors' own and of those for another purpose."""
    with errors_about(f"'{owner}'"):
        size = whole_number(size, "size", least=1)
        seed = None if seed is None else whole_number(seed, "seed", least=0)
        _check_distinct_streams(vectors)
        parts = []
        for vector in vectors:
            if not isinstance(source := vector._source, DrawnSource):
                raise ModelingError(
                    f"RandomVector '{vector.name}' holds data, so no fresh samples can be drawn from it. "
                    "Pass held-out data as samples= instead."
                )
            parts.append(source.fresh(vector.name, size, seed, purpose))
        return side_by_side(parts)


def held_out_samples(
    vectors: Sequence[RandomVector],
    data: Any,
    used_columns: Ints,
    owner: str,
    weights: Any = None,
    likelihood_ratios: Any = None,
) -> Samples:
    """Other data in the column layout of `joint_samples`. Only the `used_columns` can be read.

    `data` is one table or RandomVector for all entries, or pairs (or a mapping) of a vector and its table.
    """
    entries = [_Entry(vector, name) for vector in vectors for name in vector]
    used = {int(column): entries[column] for column in used_columns}
    with errors_about(f"samples= for '{owner}'"):
        if not used:
            return side_by_side([])
        tables = _tables_for(data, used)
        components = [table for table, _ in tables if isinstance(table, RandomVector)]
        for component in components:
            if component.parent_block() is None:
                component.construct()
        _check_distinct_streams(components)
        if len(tables) == 1 and not components:
            return _from_table(*tables[0], len(entries), weights, likelihood_ratios)

        parts = [_from_table(table, dict(enumerate(own.values())), len(own)) for table, own in tables]
        if len(sizes := sorted({part.size for part in parts})) > 1:
            raise ModelingError(f"the tables have {listed(sizes)} rows. Give them the same number.")
        joined = side_by_side(parts)
        weighting = weighting_of(weights, likelihood_ratios, joined.size)
        if weighting is not None and joined.weights(0, 1) is not None:
            raise ModelingError("the RandomVector has weights or likelihood ratios already. Give them once.")
        columns = [column for _, own in tables for column in own]
        origins = {column: origin for origin, column in enumerate(columns)}
        return RearrangedSamples(joined, origins, len(entries), weighting)


class _Entry(NamedTuple):
    vector: RandomVector
    name: Any


def _check_distinct_streams(vectors: Sequence[RandomVector]) -> None:
    streams = [(v.name, v._source.seed) for v in vectors if isinstance(v._source, DrawnSource)]
    for (name, seed), count in Counter(streams).items():
        if count > 1:
            raise ModelingError(
                f"{count} random vectors have the name '{name}' and the seed {seed}, so their draws would "
                "not be independent. Give them different seeds, or put them in one model."
            )


def _tables_for(data: Any, used: dict[int, _Entry]) -> list[tuple[Any, dict[int, _Entry]]]:
    """Each table, with the entries that it must supply by their columns."""
    pairs = list(data.items()) if isinstance(data, Mapping) else data
    if not (isinstance(pairs, (list, tuple)) and pairs and all(map(_is_vector_pair, pairs))):
        return [(data, used)]
    tables = []
    for vector in {id(entry.vector): entry.vector for entry in used.values()}.values():
        given = [table for key, table in pairs if key is vector]
        if len(given) != 1:
            raise ModelingError(f"there are {len(given)} tables for RandomVector '{vector.name}'. Give one.")
        tables.append((given[0], {column: entry for column, entry in used.items() if entry.vector is vector}))
    return tables


def _is_vector_pair(item: Any) -> bool:
    return isinstance(item, (list, tuple)) and len(item) == 2 and isinstance(item[0], RandomVector)


def _from_table(
    table: Any, wanted: dict[int, _Entry], width: int, weights: Any = None, likelihood_ratios: Any = None
) -> Samples:
    if isinstance(table, RandomVector):
        if table.fixed_size is None:
            raise ModelingError(f"RandomVector '{table.name}' has no size. Give it size=.")
        return RearrangedSamples(table._samples(table.fixed_size), _find(wanted, list(table)), width)
    if distribution_items(table) is not None:
        raise ModelingError("distributions are not samples. Wrap them in a RandomVector with a size.")
    items = named_items(table)
    positions = _find(wanted, [name for name, _ in items])
    samples = stored_samples([items[position] for position in positions.values()], weights, likelihood_ratios)
    return RearrangedSamples(samples, {column: origin for origin, column in enumerate(positions)}, width)


def _find(wanted: dict[int, _Entry], names: list[Any]) -> dict[int, int]:
    """The position among `names` of each wanted entry. The other names may be anything."""
    positions: dict[Any, list[int]] = {}
    for position, name in enumerate(map(as_index, names)):
        if name is not None and name == name:
            positions.setdefault(name, []).append(position)
    available = EntryNames(positions)
    takers: dict[int, _Entry] = {}
    for entry in wanted.values():
        if (match := available.find(entry.name)) is None:
            raise ModelingError(
                f"there is no column for entry {entry.name!r} of RandomVector '{entry.vector.name}'. Add it, "
                f"or rename one of {listed(available.names)}."
            )
        position, *repeats = positions[available.names[match]]
        if repeats:
            raise ModelingError(f"several columns are named {entry.name!r}. Keep one.")
        if (other := takers.setdefault(position, entry)) is not entry:
            raise ModelingError(
                f"the column {entry.name!r} could belong to '{other.vector.name}' or '{entry.vector.name}'. "
                "Give each vector its own table: [(vector, table), ...]."
            )
    return dict(zip(wanted, takers))
