"""Adapting the probes of a value (its recipe) to a gradient: their depth and their budget.

One eigenvalue near zero can dominate a derivative and hardly move the value. So the first block of
probes, the guard, takes Lanczos steps until it has found any such eigenvalue or ruled it out.
"""

from .._core import Bracket, Budget, OutOfMatvecsError
from .._krylov import Inverse
from .._sampling import DEEP, SIGNS, Design, Draw, Recipe, constant_control, next_depth
from .pairs import PairedProbes


def guard_block(probes: PairedProbes, recipe: Recipe, may_deepen: bool, budget: Budget) -> Draw:
    """Return the recipe's first block, deep enough for the quadrature of ``1 / x`` to converge.

    Its Lanczos basis is stored in `probes` for reuse. Deepening takes at most half of the budget.
    """
    block = probes.blocks(recipe.draws[0])[0]
    while probes.matvecs(block) > budget.left and block.depth > 1:
        block = block._replace(depth=block.depth // 2)
    assert probes.bases is not None
    basis = probes.bases[block.key, block.first, block.probes] = probes.basis_of(block)
    inverse, reserve = Inverse.like(probes.logarithm), budget.left // 2
    while True:
        budget.spend(max(0, block.depth - basis.steps) * block.probes * probes.operator.products)
        matrices = basis.advance(block.depth)
        if not (probes.logarithm.integrate(matrices).resolved and inverse.wants_depth(matrices)):
            return block
        deeper = block._replace(depth=next_depth(block.depth, probes.step_cost()))
        is_affordable = probes.matvecs(deeper) <= budget.left - reserve
        if not (may_deepen and is_affordable and deeper.depth <= inverse.max_steps):
            return block
        block = deeper


def deep_probes_within(probes: PairedProbes, recipe: Recipe, matvecs: int) -> Recipe:
    """Return a recipe of plain Lanczos quadrature that takes at most so many `matvecs`.

    The polynomial control variates are dropped, since their telescoping sum needs every term.
    """
    deep = [draw for draw in recipe.draws if draw.level == DEEP]
    draws = []
    for block in (block for draw in deep for block in probes.blocks(draw)):
        if (cost := probes.matvecs(block)) <= matvecs:
            draws.append(block)
            matvecs -= cost
    further = deep[-1]._replace(first=deep[-1].first + deep[-1].probes, probes=1, scheme=SIGNS)
    if recipe.design.depths and (count := matvecs // (2 * probes.matvecs(further))):
        draws.append(further._replace(probes=count))
    if not draws:
        raise OutOfMatvecsError
    control = constant_control(0.0, Bracket(0.0))
    return recipe._replace(
        draws=draws, design=Design(), classes=None, control=control, skips_uniform=False
    )
