"""The checker. It derives a bound from a model and a witness, with outward rounding and no optimisation solver.

The code that searches for witnesses can be wrong without making a bound wrong. Each module opens with the
argument that it checks. Read the first list, then the one for your kind of certificate, each in order.

Every certificate
    intervals, matrices         arithmetic and linear algebra with outward rounding
    evaluation, enclosure       the range of an expression on a box
    continuity                  that an expression does not jump, so that its slopes bound its differences

A network (`certify`)
    premises, network           what is assumed, and the whole argument
    laws, topology              the closed loop, and the coupling of agents and of groups
    mismatch, sensitivity       how an error starts, and the slopes by which it moves
    comparison                  the bound per agent. With one state per agent, you can stop here
    response                    a sharper one for several states
    quadratic, interconnection  the paper's bound, which counts only where it is the lower one
    contraction                 a Jacobian bounded as a whole, by an inequality

Your own simulation function (`check_simulation_function`)
    simulation                  Definition 2.2 as inequalities, and the level that V stays below
    monotone                    functions of class K, their inverses, and the decay of V

A composition (`compose`)
    subsystem, composition      the parts, and the whole argument
    error_system, supplied      a generated storage function, and your own, by inequalities and `monotone`
    interconnection             Theorems 3 and 4

A linear system
    linear_system, linear       the matrices, and the whole argument
    linear_exact, linear_response, linear_quadratic

An inequality, wherever one is named above
    inequality, polynomials, squares

Outside this package, a bound rests on `symabs.model`, which reads the equations, on `calculus` and `structure`
in `symabs.compiler`, which differentiate them, and on `symabs.aggregation`, which writes the small model.
"""
