"""Draws a problem from a seed, and the units and spellings that hide its good scaling from the solver."""

from dataclasses import dataclass

import numpy as np

from case_studies.verdicts.problem import Curve, Kink, Problem, System

# A sample is 1, three noises within +-3, a rare event that is otherwise zero, and a load capped at zero.
_NOISES, _EVENT, _CAPPED, _FEATURES = (1, 2, 3), 4, 5, 6
_MOST_VARIABLES = 6


@dataclass
class Disguise:
    """A written variable, cost, row or system is its canonical value times its unit."""

    variables: np.ndarray
    #: Negative to maximize.
    cost: float
    rows: np.ndarray
    equations: np.ndarray
    systems: np.ndarray
    #: Canonical, and NaN where there is none.
    start: np.ndarray
    #: Written on the open side of each row.
    absent_bound: float | None


@dataclass
class Case:
    problem: Problem
    disguise: Disguise
    family: str
    traits: list[str]


def generate(seed: int) -> Case:
    return _Draw(seed).case()


class _Draw:
    def __init__(self, seed: int) -> None:
        self.rng, self.traits = np.random.default_rng(seed), []
        self.form = self.pick(linear=45, convex=35, nonconvex=20)
        self.fate = self.pick(ordinary=86, tight=5, infeasible=5, unbounded=4)
        self.integers = self.pick(continuous=70, general=13, big_m=8, catalogue=9)
        self.traits += [self.form, self.fate, self.integers]

    def pick(self, **odds: float) -> str:
        return str(self.rng.choice(list(odds), p=np.array(list(odds.values())) / sum(odds.values())))

    def has(self, trait: str, chance: float) -> bool:
        drawn = self.rng.random() < chance
        if drawn and trait not in self.traits:
            self.traits.append(trait)
        return drawn

    def case(self) -> Case:
        self.add_variables()
        self.add_terms()
        self.add_cost()
        self.add_rows()
        p = self.problem
        p.systems += [self.system() for _ in range(1 + self.has("two_systems", 0.2))]
        if self.has("capped_load", 0.04):
            self.add_capped_load()
        if self.fate == "infeasible":
            self.add_contradiction()
        if self.fate == "unbounded":
            self.add_ray()
        elif self.has("noise", 0.12):
            self.add_rounding_noise()
        start = self.start()
        is_large = self.has("variable_units", 0.5)
        units = np.where(p.integer, 1, self.units(p.size, is_large))
        self.open_bounds(units)
        disguise = Disguise(
            variables=units,
            cost=float(self.units(1, self.has("cost_unit", 0.4))[0]) ** 2 * (-1) ** self.has("maximize", 0.2),
            rows=self.units(len(p.rows), is_large := self.has("row_units", 0.4)),
            equations=self.units(len(p.equations), is_large),
            systems=self.units(len(p.systems), self.has("system_units", 0.4)),
            start=start,
            absent_bound=self.rng.choice([1e20, 1e30]) if p.rows and self.has("row_1e20", 0.15) else None,
        )
        return Case(p, disguise, self.family(), self.traits)

    def family(self) -> str:
        p = self.problem
        if self.fate in ("infeasible", "unbounded"):
            return f"built to be {self.fate}"
        form = "nonlinear" if p.curves else "piecewise linear" if p.kinks else "linear"
        return f"{form}, {'convex' if p.is_convex else 'nonconvex'}{', integers' * bool(p.integer.any())}"

    def units(self, count: int, varied: bool) -> np.ndarray:
        """Up to 1e9 apart, and often that far."""
        return 10 ** self.rng.uniform(-6, 6, count).clip(-4.5, 4.5) if varied else np.ones(count)

    def add_variables(self) -> None:
        """The sizes, which all functions share, then those of a ray, then the binaries."""
        rng = self.rng
        rays = 2 * (self.fate == "unbounded")
        binaries = {"big_m": 1, "catalogue": 3 if rays else rng.integers(3, 5)}.get(self.integers, 0)
        room = _MOST_VARIABLES - rays - binaries
        self.sizes = n = int(rng.integers(min(2, room), room + 1))
        lower = np.append(rng.choice([0, 0.5, 1, -3], n, p=[0.4, 0.3, 0.15, 0.15]), np.zeros(rays + binaries))
        upper = np.concatenate([rng.integers(4, 11, n), np.full(rays, np.inf), np.ones(binaries)])
        integer = np.arange(len(lower)) >= n + rays
        anchor = np.append(rng.uniform(1.5, 3.8, n), np.zeros(rays + binaries))
        if self.integers == "general":
            integer[rng.choice(n + rays, rng.integers(1, min(3, n + rays) + 1), replace=False)] = True
            lower, anchor = (
                np.where(integer, np.ceil(lower), lower),
                np.where(integer, anchor.round(), anchor),
            )
        if binaries:
            anchor[-1] = 1
        if self.integers == "big_m":
            lower[0] = 0
        self.problem = Problem(lower, upper, integer, anchor, *self.samples(), cost=np.empty(0))

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        rng = self.rng
        count = int(rng.integers(5000, 20_001) if rng.random() < 0.04 else 3 * 100 ** rng.random())
        self.traits.append(f"samples={count}")
        noise = rng.normal(size=(count, len(_NOISES))).clip(-3, 3)
        if self.has("tied_samples", 0.2):
            noise = noise.round()
        event = np.where(rng.random(count) < 0.1, rng.uniform(0.5, 2, count), 0)
        event[0] = 1
        weights = rng.lognormal(size=count) if self.has("weights", 0.25) else np.ones(count)
        samples = np.column_stack([np.ones(count), noise, event, np.minimum(0, noise[:, 0])])
        return samples, weights / weights.sum()

    def add_terms(self) -> None:
        p, rng = self.problem, self.rng
        if self.has("kinks", 0.35):
            p.kinks += [self.kink() for _ in range(rng.integers(1, 4))]
        for _ in range(0 if self.form == "linear" else rng.integers(1, 4)):
            i, j = (int(k) for k in np.resize(rng.permutation(self.sizes), 2))
            kind = self.pick(
                square=3,
                reciprocal=5 * (p.lower[i] > 0),
                exp=2,
                product=6 * (self.form == "nonconvex" and i != j),
            )
            constant = rng.choice([-0.6, 0.3]) if kind == "exp" else rng.choice([0, rng.uniform(0, 4)])
            p.curves.append(Curve(kind, i, j, float(constant)))
            self.traits.append(kind)
        self.width = p.first_curve + len(p.curves)
        self.at_anchor = p.terms(p.anchor)
        #: The kinks and curves that no function has yet.
        self.unused = set(range(1 + p.size, self.width))

    def kink(self) -> Kink:
        p, rng = self.problem, self.rng
        spelling, pieces = self.pick(abs=2, max=1, min=1), np.zeros((2, 1 + p.size))
        for piece in pieces:
            chosen = rng.choice(self.sizes, min(self.sizes, rng.integers(1, 3)), replace=False)
            piece[1 + chosen] = rng.choice([-1, 1], len(chosen)) * rng.uniform(0.5, 1.5, len(chosen))
            piece[0] = rng.choice([0, rng.normal()]) - piece[1:] @ p.anchor
        if spelling == "abs":
            pieces[1] = -pieces[0]
        self.traits.append(spelling)
        return Kink(spelling, pieces, self.has("concave_kink", 0.25))

    def bends(self, chance: float, must_use: bool = False) -> np.ndarray:
        """Coefficients for some of the kinks and curves."""
        p, rng, row = self.problem, self.rng, np.zeros(self.width)
        for column in range(1 + p.size, self.width):
            if rng.random() < chance or (must_use and column in self.unused):
                self.unused.discard(column)
                if column < p.first_curve:
                    size = -0.5 if p.kinks[column - 1 - p.size].is_concave else 1
                else:
                    kind = p.curves[column - p.first_curve].kind
                    size = {"square": 0.3, "reciprocal": 5, "exp": 1, "product": 0.3}[kind]
                    size *= -1 if self.form == "nonconvex" and rng.random() < 0.5 else 1
                row[column] = size * rng.uniform(0.3, 1.2)
        return row

    def slopes(self, low: float, high: float, density: float) -> np.ndarray:
        row, is_used = np.zeros(self.width), self.rng.random(self.sizes) < density
        is_used[self.rng.integers(self.sizes)] = True
        row[1 : 1 + self.sizes] = is_used * self.rng.uniform(low, high, self.sizes)
        return row

    def through_anchor(self, row: np.ndarray, slack: float) -> np.ndarray:
        row[0] -= row @ self.at_anchor + slack
        return row

    def affine(self, constant: float, slopes: dict[int, float]) -> np.ndarray:
        row = np.zeros(self.width)
        row[[0, *(1 + i for i in slopes)]] = [constant, *slopes.values()]
        return row

    def add_cost(self) -> None:
        cost = self.slopes(0.3, 2, 1) + self.bends(0.35)
        cost[1 : 1 + self.sizes] *= np.where(self.rng.random(self.sizes) < 0.12, -0.5, 1)
        cost[0] = self.rng.choice([0, self.rng.normal(0, 5)])
        self.problem.cost = cost

    def add_rows(self) -> None:
        p, rng = self.problem, self.rng
        for _ in range(rng.integers(0, 3)):
            p.rows.append(
                self.through_anchor(self.slopes(-1, 1, 0.7) + self.bends(0.4), rng.uniform(0.05, 2))
            )
        if any(row[p.first_curve :].any() for row in p.rows):
            self.traits.append("nonlinear_row")
        free = [i for i in range(self.integers == "catalogue", self.sizes) if not p.integer[i]]
        if len(free) > 1 and self.has("equation", 0.2):
            row = self.slopes(-1, 1, 0.7)
            row[1 + free[-1]] = 1
            if self.form == "nonconvex" and self.has("nonlinear_equation", 0.7):
                row[rng.integers(p.first_curve, self.width)] = rng.uniform(0.2, 0.6)
            p.equations.append(self.through_anchor(row, 0))
        if self.integers == "big_m":
            p.rows.append(self.affine(0, {0: 1, p.size - 1: -rng.choice([10, 1e3, 1e6])}))
            p.cost[p.size] = rng.uniform(0.3, 4)
        if self.integers == "catalogue":
            p.catalogue = [i for i in range(p.size) if p.integer[i]]
            sizes = [*rng.uniform(max(p.lower[0], 0.5), p.upper[0], len(p.catalogue) - 1), p.anchor[0]]
            p.equations.append(self.affine(-1, dict.fromkeys(p.catalogue, 1)))
            p.equations.append(self.affine(0, {0: -1} | dict(zip(p.catalogue, sizes))))
            p.cost[1 + np.array(p.catalogue)] = rng.integers(2) * rng.uniform(0, 1, len(sizes))

    def limit_state(self, is_random: bool, noise: int) -> np.ndarray:
        rng, state = self.rng, np.zeros((_FEATURES, self.width))
        state[0] = self.slopes(-1.5, 0.3, 0.7) + self.bends(0.4, must_use=True)
        if is_random:
            # Under a third, so that a kink or curve keeps its sign on every sample.
            spread = rng.uniform(-0.25, 0.25, self.width) * (rng.random(self.width) < 0.6)
            state[rng.choice(_NOISES)] = state[0] * spread
            state[rng.choice(_NOISES), 1 : 1 + self.sizes] += rng.integers(2) * rng.normal(0, 0.1, self.sizes)
        self.through_anchor(state[0], 0)
        state[noise, 0] += 1
        return state

    def system(self) -> System:
        rng = self.rng
        gate = self.pick(series=70, parallel=10, cut_sets=11, k_of_n=9)
        self.traits.append(gate)
        count = int(rng.integers({"series": 1, "parallel": 2}.get(gate, 3), 5))
        # Tied members are equal on every sample at the anchor, and twins are equal everywhere.
        is_tied = count > 1 and self.has("tied_members", 0.2)
        is_random = not is_tied and self.has("random_slopes", 0.7)
        states = np.array(
            [self.limit_state(is_random, 1 if is_tied else rng.choice(_NOISES)) for _ in range(count)]
        )
        if count > 2 and self.has("twins", 0.08):
            states[-1] = states[0]
        factors = self.units(count, count > 1 and not is_tied and self.has("mixed_limit_states", 0.3))
        system = System(states, factors, float(rng.choice([0.001, 0.01, 0.05, 0.1, 0.2, 1 / 3])))
        system.least = {"parallel": count, "k_of_n": int(rng.integers(2, max(3, count)))}.get(gate, 1)
        if gate == "cut_sets":
            order = rng.permutation(count).tolist()
            system.cut_sets = [(order[0], order[1]), tuple(order[2:])]
            system.cut_sets += [(order[1], order[2])] * int(rng.integers(2))
        slack = rng.uniform(0.05, 1) - (rng.uniform(1, 6) if self.fate == "tight" else 0)
        if self.has("rare_event", 0.04):
            states[:, _EVENT] = states[:, 0]
            states[:, :_EVENT] = 0
            states[:, _EVENT, 0] -= slack
        else:
            self.shift_to_safety(system)
            states[:, 0, 0] -= slack
        return system

    def shift_to_safety(self, system: System) -> None:
        """Lower all limit states alike, by bisection, until the anchor is just safe."""
        constants, low, high = system.coefficients[:, 0, 0].copy(), -32.0, 32.0
        for _ in range(10):
            middle = (low + high) / 2
            system.coefficients[:, 0, 0] = constants - middle
            is_safe = self.problem.superquantile(system, self.problem.anchor) <= 0
            low, high = (low, middle) if is_safe else (middle, high)
        system.coefficients[:, 0, 0] = constants - high

    def add_capped_load(self) -> None:
        """A system whose tail is all zeros where the last size is zero."""
        state = np.zeros((1, _FEATURES, self.width))
        state[0, _CAPPED, 0], state[0, 0, self.sizes] = 1, -1
        self.problem.systems.append(System(state, np.ones(1), 0.1))

    def add_contradiction(self) -> None:
        p, gap = self.problem, 10 ** self.rng.uniform(-2, 0)
        kind = self.pick(opposed_rows=2, opposed_states=3, no_integer=3 * p.integer.any())
        self.traits.append(kind)
        if kind == "no_integer":
            i = int(p.integer.argmax())
            p.rows += [self.affine(p.anchor[i] - 0.7, {i: -1}), self.affine(0.3 - p.anchor[i], {i: 1})]
            return
        # Two functions that add up to the gap or more, so that one of them is always positive.
        pair = np.zeros((2, _FEATURES, self.width))
        pair[0, 0], pair[0, 1, 0] = self.through_anchor(self.slopes(0.3, 1, 0.7), 0), 0.1
        pair[1] = -pair[0]
        pair[1, 0, 0] += gap
        for number, curve in enumerate(p.curves):
            pair[1, 0, p.first_curve + number] = 0.1 * (curve.kind != "product")
        if kind == "opposed_rows":
            p.rows += list(pair[:, 0])
        else:
            p.systems.append(System(pair, np.ones(2), 0.1))

    def add_ray(self) -> None:
        """One variable earns and loads the systems. Another makes up for that, and costs less."""
        p, earner = self.problem, 1 + self.sizes
        p.cost[earner : earner + 2] = np.array([-1, self.rng.uniform(0.1, 0.9)]) * self.rng.uniform(0.1, 2)
        for system in p.systems:
            load = self.rng.uniform(0.2, 1, len(system.factors))
            system.coefficients[:, 0, earner : earner + 2] = np.outer(load, [1, -1.05])

    def add_rounding_noise(self) -> None:
        p = self.problem
        for row in [*p.rows, *(state[0] for system in p.systems for state in system.coefficients)]:
            slopes = row[1 : 1 + self.sizes]
            # A slope on the event's zeros would make the noise decide whether the tail is safe.
            if row[0]:
                slopes += (slopes == 0) * self.rng.choice([-1, 1], self.sizes) * np.cos(np.pi / 2)

    def start(self) -> np.ndarray:
        p, rng = self.problem, self.rng
        kind = self.pick(none=35, anchor=25, random=15, corner=12, partial=7, outside=6)
        self.traits.append(f"start={kind}")
        upper, coin = np.minimum(p.upper, 10), rng.random(p.size) < 0.5
        start = {
            "none": np.full(p.size, np.nan),
            "anchor": p.anchor,
            "random": rng.uniform(p.lower, upper),
            "corner": np.where(coin, p.lower, upper),
            "partial": np.where(coin, p.anchor, np.nan),
            "outside": np.where(coin, p.lower - 5, 1e3),
        }[kind]
        return np.where(p.integer, start.round(), start)

    def open_bounds(self, units: np.ndarray) -> None:
        """Remove bounds, widen them to 1e9 as written, or turn them into rows."""
        p, rng = self.problem, self.rng
        kind = self.pick(boxed=45, open=22, wide=20, as_rows=13)
        is_reckless = kind in ("open", "wide") and not p.curves and p.is_convex and self.has("any_side", 0.5)
        p.has_floor = self.fate != "unbounded" and not (is_reckless and kind == "open")
        self.traits.append(f"bounds={kind}")
        for i in range(0 if kind == "boxed" else self.sizes):
            curves = {c.kind for c in p.curves if i == c.i or (c.kind == "product" and i == c.j)}
            # An exponential would overflow, and a reciprocal must stay clear of zero.
            if "exp" in curves or rng.random() < 0.25:
                continue
            may_fall = "reciprocal" not in curves
            if kind == "as_rows":
                p.rows += [self.affine(-p.upper[i], {i: 1}), self.affine(p.lower[i], {i: -1})]
                rises, falls = True, may_fall
            elif is_reckless:
                rises, falls = True, rng.random() < 0.6
            else:
                rises, falls = self.cost_grows(i, 1), may_fall and self.cost_grows(i, -1)
            far = np.ceil(1e9 / units[i]) if kind == "wide" else np.inf
            p.lower[i], p.upper[i] = -far if falls else p.lower[i], far if rises else p.upper[i]

    def cost_grows(self, i: int, direction: int) -> bool:
        """Whether the cost stays bounded below as variable `i` goes off in `direction`."""
        p, has_square = self.problem, False
        for kink, price in zip(p.kinks, p.cost[1 + p.size :]):
            if price and kink.pieces[:, 1 + i].any() and (price < 0 or kink.spelling != "abs"):
                return False
        for curve, price in zip(p.curves, p.cost[p.first_curve :]):
            if price and (i == curve.i or (curve.kind == "product" and i == curve.j)):
                if price < 0 or curve.kind == "product":
                    return False
                has_square |= curve.kind == "square"
        return has_square or direction * p.cost[1 + i] > 0
