"""From SymPy equations to their structure, their derivatives and CasADi functions: once per kind of agent."""

from symabs.compiler.calculus import derivative, jacobian
from symabs.compiler.emit import casadi_expressions, to_casadi
from symabs.compiler.structure import CompiledAgent, compile_agent

__all__ = ["CompiledAgent", "casadi_expressions", "compile_agent", "derivative", "jacobian", "to_casadi"]
