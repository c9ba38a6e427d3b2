"""Answers for the infinite supply chain, as changes to the baseline.

They come from an independent solver: policy iteration with sparse LU on two boxes that
agree to 1e-8.
"""

# (changes, objective, r(0..20))
UNCONSTRAINED = [
    ({}, 1800.119588, [0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7, 8]),
    (
        {"setup_cost": 150.0},
        1976.945966,
        [0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7],
    ),
    (
        {"setup_cost": 200.0},
        2153.771015,
        [0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7],
    ),
    (
        {"shipment_after": 1},
        1779.373776,
        [-1, -1, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3],
    ),
    (
        {"discount_rate": 0.1},
        180.0,
        [-1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1],
    ),
    (
        {"setup_cost": 0.0, "order_quantity": 5, "discount_rate": 0.05},
        148.3658599,
        [2, 3, 3, 4, 5, 5, 6, 6, 7, 7, 8, 8, 8, 9, 9, 9, 9, 9, 9, 9, 10],
    ),
    (
        {"discount_rate": 0.0},
        17.51844552,
        [0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7, 7, 7, 8, 8, 8, 8, 8],
    ),
    (
        {"transport_rate": 0.5},
        1878.493594,
        [1, 2, 3, 4, 4, 5, 6, 6, 7, 7, 7, 8, 8, 8, 9, 9, 9, 9, 10, 10, 10],
    ),
    (
        {"lead_time": "independent"},
        1927.220296,
        [0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7, 8, 8],
    ),
    ({"arrival_phases": 2}, 1694.406615, None),
    ({"production_phases": 3}, 1712.836595, None),
]
# (measure, bound on its average, objective, shadow price)
CONSTRAINED = [
    ("orders", 1.7, 1805.780052, -83.22662811),
    ("stockout", 0.06, 1824.177603, -1735.86827),
]
