"""Under `vmap`, two batches of factorisations side by side can deadlock two cores."""

import jax


def assert_factorisations_in_one_chain(jaxpr):
    """Says whether there is any, in this program or in those that it calls."""
    waits_for = {}
    count = 0
    for equation in jaxpr.eqns:
        inner = [getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params)]
        has_one = [assert_factorisations_in_one_chain(part) for part in inner if hasattr(part, "eqns")]
        before = max((waits_for.get(id(variable), 0) for variable in equation.invars), default=0)
        if any(has_one) or equation.primitive.name in ("cholesky", "triangular_solve", "lu"):
            assert before == count, f"{equation.source_info.name_stack} does not wait for the one before"
            before = count = count + 1
        waits_for |= {id(variable): before for variable in equation.outvars}
    return count > 0
