"""The steps of a tape. Each reads the blocks of rows computed so far and returns a new block."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_sborm.arrays import Floats, Ints
from pyomo_sborm.evaluation.programs.operations import OPERATIONS

BoundInstruction = Callable[[list[Floats]], Floats]

# BLAS does about this many dense multiplications in the time of one sparse one.
_DENSE_ADVANTAGE = 12
# A row that is gathered is read, written and read again.
_COST_OF_GATHERING = 3


class Instruction(Protocol):
    def bind(self, coefficients: Floats, isolate_nan: bool) -> BoundInstruction: ...


def selector(rows: Ints) -> slice | Ints:
    """A slice where one will do, since it needs no copy."""
    first = int(rows[0])
    consecutive = rows.tolist() == list(range(first, first + len(rows)))
    return slice(first, first + len(rows)) if consecutive else rows


class Rows:
    """An operand gathered from earlier blocks, given as (block, row) pairs."""

    def __init__(self, places: list[tuple[int, int]]) -> None:
        blocks, rows = np.array(places).T
        self.count = len(places)
        self.parts = [
            (block, selector(np.flatnonzero(blocks == block)), selector(rows[blocks == block]))
            for block in sorted(set(blocks.tolist()))
        ]

    def bind(self, coefficients: Floats) -> BoundInstruction:
        return self.gather

    def gather(self, blocks: list[Floats]) -> Floats:
        if len(self.parts) == 1:
            block, _, rows = self.parts[0]
            return blocks[block][rows]
        gathered = np.empty((self.count, blocks[0].shape[1]))
        for block, positions, rows in self.parts:
            gathered[positions] = blocks[block][rows]
        return gathered


class Coefficients:
    """An operand that is the same for every sample."""

    def __init__(self, positions: list[int]) -> None:
        self.positions = np.array(positions, int)

    def bind(self, coefficients: Floats) -> BoundInstruction:
        column = coefficients[self.positions, None]
        return lambda blocks: column


class Elementwise:
    def __init__(self, op: str, operands: list[Rows | Coefficients]) -> None:
        self.op = op
        self.operands = operands

    def bind(self, coefficients: Floats, isolate_nan: bool) -> BoundInstruction:
        function = OPERATIONS[self.op]
        operands = [operand.bind(coefficients) for operand in self.operands]
        return lambda blocks: function(*[operand(blocks) for operand in operands])


class _Product:
    """A matrix of coefficients, given as (row, source row, coefficient) triples, times one block."""

    def __init__(self, count: int, block: int, triples: list[tuple[int, int, int]], spread: bool) -> None:
        self.block = block
        self.rows, sources, self.positions = np.array(triples).T
        used = sorted({source for _, source, _ in triples})
        self.columns = np.searchsorted(used, sources)
        self.used = np.array(used)
        self.sources = selector(self.used)
        self.shape = (count, len(used))
        self.is_full = count * len(used) == len(triples)
        self.is_diagonal = count == len(triples) and self.rows.tolist() == list(range(count))
        self.prefers_dense = spread and count * len(used) <= _DENSE_ADVANTAGE * len(triples)
        if self.is_diagonal:
            self.sources = selector(sources)

    def bind(self, coefficients: Floats, isolate_nan: bool, finite_inputs: bool) -> BoundInstruction:
        values, block, sources = coefficients[self.positions], self.block, self.sources
        if self.is_diagonal:
            return partial(_scaled_rows, values[:, None], block, sources)
        matrix: Any
        if self.is_full or (self.prefers_dense and not isolate_nan):
            matrix = np.zeros(self.shape)
            matrix[self.rows, self.columns] = values
            if self.shape[1] == 1:  # matmul is slow at outer products
                return lambda blocks: matrix * blocks[block][sources]
            if finite_inputs and block == 0:
                needed = np.flatnonzero(matrix.any(axis=0))
                if _COST_OF_GATHERING * len(needed) <= self.shape[1]:
                    matrix, sources = matrix[:, needed], self.used[needed]
        else:
            starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
            matrix = sparse.csr_array((values, self.columns, starts), self.shape)
        return lambda blocks: matrix @ blocks[block][sources]

    def is_tall(self, isolate_nan: bool) -> bool:
        """Whether to copy its inputs costs less than a pass over its outputs."""
        is_dense = self.is_full or (self.prefers_dense and not isolate_nan)
        return is_dense and self.shape[0] > _COST_OF_GATHERING * (self.shape[1] + 1)

    def bind_with_offsets(self, coefficients: Floats, offsets: Floats) -> BoundInstruction:
        matrix = np.hstack([np.zeros(self.shape), offsets])
        matrix[self.rows, self.columns] = coefficients[self.positions]
        block, used = self.block, self.used
        return lambda blocks: matrix @ np.vstack([blocks[block][used], np.ones(blocks[0].shape[1])])


def _scaled_rows(factors: Floats, block: int, sources: slice | Ints, blocks: list[Floats]) -> Floats:
    rows = blocks[block][sources]
    return np.multiply(rows, factors, out=None if isinstance(sources, slice) else rows)


class Linear:
    """Rows that are each an offset plus a weighted sum of earlier rows."""

    def __init__(
        self,
        count: int,
        offsets: Mapping[int, int],
        products: Mapping[int, list[tuple[int, int, int]]],
        nan_may_spread: bool,
    ) -> None:
        self.count = count
        self.offset_rows = np.array(list(offsets), int)
        self.offset_positions = np.array(list(offsets.values()), int)
        self.products = [_Product(count, *product, nan_may_spread) for product in products.items()]

    def matrix(self, coefficients: Floats, blocks: list[sparse.csr_array]) -> sparse.csr_array:
        """The rows in terms of the tape's inputs and a one, given the earlier `blocks` in those terms."""
        width = blocks[0].shape[1]
        places = self.offset_rows, np.full(len(self.offset_rows), width - 1)
        total = sparse.csr_array((coefficients[self.offset_positions], places), (self.count, width))
        for product in self.products:
            block, places = blocks[product.block], (product.rows, product.used[product.columns])
            total += (
                sparse.csr_array((coefficients[product.positions], places), (self.count, block.shape[0]))
                @ block
            )
        return total

    def bind(self, coefficients: Floats, isolate_nan: bool, finite_inputs: bool = False) -> BoundInstruction:
        offsets = np.zeros((self.count, 1))
        offsets[self.offset_rows, 0] = coefficients[self.offset_positions]
        if len(self.products) == 1 and len(self.offset_rows) and self.products[0].is_tall(isolate_nan):
            return self.products[0].bind_with_offsets(coefficients, offsets)
        products = [product.bind(coefficients, isolate_nan, finite_inputs) for product in self.products]

        def run(blocks: list[Floats]) -> Floats:
            if not products:
                return offsets.repeat(blocks[0].shape[1], axis=1)
            total = products[0](blocks)
            for product in products[1:]:
                total += product(blocks)
            if len(self.offset_rows):
                total += offsets
            return total

        return run
