"""A new branching rule: solve both children of the three most fractional candidates, and raise the weaker one most."""

import gridbound
from bnb import Branch, Brancher


def strongest_of_three(brancher: Brancher) -> Branch:
    candidates = sorted(brancher.candidates(), key=lambda branch: abs(branch.fraction - 0.5))[:3]
    for branch in candidates:
        brancher.probe(branch)
    return max(candidates, key=lambda branch: min(branch.bounds))


for name, rule in (("most fractional", "most-fractional"), ("strongest of three", strongest_of_three)):
    result = gridbound.solve("example:ieee30", relaxation="distflow", branching=rule, node_limit=10)
    print(f"{name}: bound {result.bound:g} after {result.nodes} nodes")
