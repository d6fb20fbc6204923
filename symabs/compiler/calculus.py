"""Derivatives of real expressions.

SymPy's own `diff` takes an undeclared symbol to be complex, and turns a jump into a Dirac delta. Here
every symbol is real, and the result is the derivative wherever one exists. A jump therefore gives 0:
a proof that uses a Jacobian must also show continuity (`symabs.proof.continuity`).
"""

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp


@lru_cache(maxsize=1 << 16)
def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The derivative of an expression in the standard form."""
    if expression == variable:
        return sp.S.One
    if variable not in expression.free_symbols or isinstance(expression, sp.sign | sp.Heaviside):
        return sp.S.Zero
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((derivative(value, variable), condition) for value, condition in expression.args))
    arguments = expression.args
    if isinstance(expression, sp.Min | sp.Max):
        first, rest = arguments[0], expression.func(*arguments[1:])
        chosen = sp.Heaviside(first - rest if isinstance(expression, sp.Max) else rest - first)
        return derivative(rest, variable) + chosen * (derivative(first, variable) - derivative(rest, variable))
    if isinstance(expression, sp.Mul) and (found := _signed_power(expression, variable)):
        factor, power = found
        rest = sp.Mul(*(argument for argument in arguments if argument not in found))
        return (rest * (power.exp + 1) * derivative(factor, variable) + derivative(rest, variable) * factor) * power
    inner = [derivative(argument, variable) for argument in arguments]
    return sp.Add(*(_partial(expression, index) * slope for index, slope in enumerate(inner) if slope != 0))


def _signed_power(product: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """Factors g and |g|**p. Their product has the slope (p + 1) |g|**p, which the product rule leaves as 0/0."""
    for power in product.args:
        if power.is_Pow and isinstance(power.base, sp.Abs) and variable not in power.exp.free_symbols:
            for factor in (power.base.args[0], -power.base.args[0]):
                if factor in product.args:
                    return factor, power
    return None


def _partial(expression: sp.Expr, index: int) -> sp.Expr:
    """The derivative of an operation by its argument number `index`."""
    arguments = expression.args
    if isinstance(expression, sp.Add | sp.re):
        return sp.S.One
    if isinstance(expression, sp.Mul):
        return sp.Mul(*arguments[:index], *arguments[index + 1 :])
    if isinstance(expression, sp.Pow):
        base, exponent = arguments
        return exponent * base ** (exponent - 1) if index == 0 else expression * sp.log(base)
    if isinstance(expression, sp.Abs):
        return sp.sign(arguments[0])
    return expression.fdiff(index + 1)


def jacobian(expressions: Iterable[sp.Expr], variables: Iterable[sp.Symbol]) -> sp.ImmutableMatrix:
    """One row per expression, one column per variable."""
    rows, columns = [sp.S(expression) for expression in expressions], list(variables)
    return sp.ImmutableMatrix(len(rows), len(columns), [derivative(f, x) for f in rows for x in columns])
