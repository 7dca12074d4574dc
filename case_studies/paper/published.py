"""The figures of Byun, de Oliveira and Royset 2023, doi:10.1016/j.ress.2023.109314 (CC BY 4.0)."""

# ruff: noqa: E501 (one line for each row of a table)

from case_studies.paper.runs import Run

# Tables 1, 5 and 7, by problem and target.
RUNS = {
    ("cantilever", 1e-3): Run(0.136, 7, 7, 2_797_200, 5600, (1297, 150.0), 2743, 9.985e-4, 2.678e-4),
    ("truss", 1e-3): Run(13.6, 3, 3, 1_198_800, 2400, (1.586, 1, 1.459, 1), 28.63, 9.735e-4, 3.654e-4),
    ("substation", 1e-3): Run(2.83, 10, 10, 3_996_000, 8000, (7.017, 7.047, 7.095, 7.024, 1, 7.016), 36.20, 9.860e-4, 4.429e-4),
    ("cantilever", 1e-2): Run(0.131, 8, 8, None, None, (1092, 150.0), 2334, 9.975e-3, 3.030e-3),
    ("truss", 1e-2): Run(40.4, 2, 2, None, None, (1.501, 1.090, 1.338, 1), 27.73, 9.015e-3, 3.636e-3),
    ("substation", 1e-2): Run(3.21, 6, 6, None, None, (6.435, 6.435, 6.435, 6.435, 2.218, 6.435), 34.39, 9.949e-3, 4.268e-3),
    ("cantilever", 1e-4): Run(0.561, 7, 7, None, None, (1471, 150.0), 3091, 9.976e-5, 3.100e-5),
    ("truss", 1e-4): Run(32.8, 3, 3, None, None, (1.668, 1, 1.765, 1), 29.72, 9.801e-5, 3.300e-5),
    ("substation", 1e-4): Run(5.80, 8, 8, None, None, (7.615, 7.616, 7.617, 7.616, 1, 7.616), 39.08, 9.801e-5, 4.350e-5),
    ("cantilever_truncated", 1e-3): Run(0.220, 7, 6, 2_797_200, 4800, (923.7, 119.9), 1967, 9.985e-4, 3.629e-4),
    ("truss_non_normal", 1e-3): Run(8.83, 2, 2, 799_200, 1600, (1.863, 1.071, 1.657, 1.008), 32.22, 9.885e-4, 3.629e-4),
    ("network", 1e-3): Run(4996, 5, 4, 1_998_000, 3200, (9.304, 9.321, 1, 9.812, 1, 9.337), 39.77, 8.058e-4, 4.279e-4),
}  # fmt: skip

# Tables 2 to 4: the lowest and highest seconds, outer loops, serious steps, cost and two probabilities.
SWEEPS = {
    "proximal_weight": {
        "cantilever": [(0.14, 0.73), (7, 26), (7, 26), (2718, 2743), (9.985e-4, 9.985e-4), (2.678e-4, 3.103e-4)],
        "truss": [(19, 55), (2, 4), (2, 4), (28.63, 29.35), (8.834e-4, 9.760e-4), (3.353e-4, 3.754e-4)],
        "substation": [(2.1, 4.9), (10, 10), (10, 10), (36.14, 36.78), (9.635e-4, 9.960e-4), (4.304e-4, 4.354e-4)],
    },
    "initial_penalty": {
        "cantilever": [(0.14, 0.21), (3, 12), (3, 10), (2718, 2743), (9.985e-4, 9.985e-4), (2.678e-4, 3.128e-4)],
        "truss": [(19, 51), (2, 4), (2, 3), (28.61, 28.82), (7.432e-4, 9.960e-4), (2.928e-4, 3.879e-4)],
        "substation": [(2.1, 2.2), (10, 10), (10, 10), (36.15, 39.21), (9.735e-4, 9.910e-4), (4.204e-4, 4.455e-4)],
    },
    "active_ratio": {
        "cantilever": [(0.14, 0.40), (8, 10), (6, 7), (2718, 2743), (9.985e-4, 9.985e-4), (2.678e-4, 3.05e-4)],
        "truss": [(19, 42), (2, 6), (2, 5), (28.61, 29.29), (8.684e-4, 9.860e-4), (3.353e-4, 3.779e-4)],
        "substation": [(1.4, 5.13), (10, 10), (10, 10), (36.06, 38.39), (9.585e-4, 9.860e-4), (4.054e-4, 4.330e-4)],
    },
}  # fmt: skip

# Table 6: the best design, its cost and two probabilities, and the share of starts within 3% of it.
STARTS = {
    "cantilever": ((1257, 150.0), 2709, 9.960e-4, 3.203e-4, 1.0),
    "truss": ((1.581, 1, 1.443, 1), 28.52, 9.835e-4, 3.679e-4, 0.46),
    "substation": ((7.215, 6.896, 7.391, 7.391, 1, 6.906), 36.80, 6.857e-4, 3.053e-4, 0.07),
}

# Sections 4.2 and 6.1: the grid's best design, cost and two probabilities under each constraint.
GRIDS = {
    "cantilever": {
        "buffered": ((1298, 149.0), 2745, 9.935e-4, 2.653e-4),
        "conventional": ((1298, 135.9), 2732, 12.21e-4, 2.678e-4),
    },
    "cantilever_truncated": {
        "buffered": ((924.2, 119.7), 1968, 9.835e-4, None),
        "conventional": ((924.2, 115.6), 1964, 11.11e-4, 3.604e-4),
    },
}
