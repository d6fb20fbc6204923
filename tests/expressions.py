"""Random SymPy expressions that are defined for all real arguments."""

import sympy as sp

x, y = sp.symbols("x y", real=True)

UNARY = [
    sp.sin,
    sp.cos,
    sp.tanh,
    sp.atan,
    sp.asinh,
    sp.erf,
    sp.Abs,
    lambda e: e**2,
    lambda e: e**3,
    lambda e: 1 / (2 + e**2),
    lambda e: sp.exp(-(e**2)),
    lambda e: sp.log(1 + e**2),
    lambda e: sp.sqrt(1 + e**2),
    lambda e: (2 + sp.sin(e)) ** 1.7,
    lambda e: sp.cosh(sp.cos(e)) + sp.sinh(sp.sin(e)),
    lambda e: sp.tan(sp.sin(e)),
    lambda e: sp.asin(sp.sin(e) / 2) * sp.acos(sp.cos(e) / 2),
    lambda e: sp.atanh(sp.sin(e) / 2) + sp.acosh(2 + e**2),
]
BINARY = [lambda a, b: a + b, lambda a, b: a - 0.3 * b, lambda a, b: a * b, lambda a, b: sp.atan2(a, 1 + b**2)]
SWITCHING = [
    lambda a, v: sp.Min(a, v, 1),
    lambda a, v: sp.Max(a, v),
    lambda a, v: a * sp.sign(v - 0.25),
    lambda a, v: a * sp.Heaviside(v + 0.5),
    lambda a, v: sp.Piecewise((a, (v < 0.5) & (v > -1)), (v**2, v >= 1), (2, True)),
    lambda a, v: a + sp.real_root(v, 3),
]


def random_expression(random, depth=3):
    def pick(options):
        return options[random.integers(len(options))]

    if depth == 0:
        return pick([x, y, x + sp.Rational(1, 3), 1.5 * y, x * sp.pi])
    first, roll = random_expression(random, depth - 1), random.random()
    if roll < 0.45:
        return pick(UNARY)(first)
    return (
        pick(BINARY)(first, random_expression(random, depth - 1))
        if roll < 0.8
        else pick(SWITCHING)(first, pick([x, y]))
    )
