"""A power flow is a thousand times cheaper than a cone program, so a node with few plans left tries them all."""

import math

import numpy as np

from bnb import Relaxed, Subproblem
from bnb.plugins import Relaxation
from cases.rules import rivals
from cases.study import Plan
from policies.judge import Judge
from relaxations.decisions import Decisions

MAX_PLANS = 6000


class Enumerating:
    """Stands in for a relaxation. Only for a policy whose screened state is its true one."""

    def __init__(self, relaxation: Relaxation, judge: Judge, decisions: Decisions) -> None:
        self._relaxation, self._judge, self._decisions = relaxation, judge, decisions
        self._prices = judge.study.prices
        self._rivals = list(rivals(judge.study.variants).values())
        self._family = np.arange(decisions.options)
        """Options of one family exclude each other. One that changes several branches is in the last one's."""
        for number, options in enumerate(self._rivals):
            self._family[options] = decisions.options + number

    def __call__(self, node: Subproblem) -> Relaxed:
        plans = self._plans(node)
        if plans is None:
            return self._relaxation(node)
        study = self._judge.study
        working = plans[self._judge.survivors(plans)]
        for plan in working[np.argsort(working @ self._prices, kind="stable")]:
            if not study.broken_rules(plan) and all(plan[options].sum() <= 1 for options in self._rivals):
                return Relaxed(math.fsum(self._prices[plan]), self._decisions.point(plan))
        return Relaxed(node.cutoff)

    def _plans(self, node: Subproblem) -> Plan | None:
        """Every plan of the node that is cheaper than the incumbent, or None if there are many.

        Plans grow by one option at a time, each from a later family than the last, so none is made twice.
        """
        count = self._decisions.options
        built, free = node.lower[:count] > 0.5, np.flatnonzero(node.lower[:count] < node.upper[:count])
        family, price = self._family[free], self._prices[free]
        room = np.array([node.cutoff * (1 - 1e-14) - self._prices[built].sum()])
        latest, steps, total = np.array([-1]), [], 1
        while len(room):
            parent, option = np.nonzero((family > latest[:, None]) & (price < room[:, None]))
            if (total := total + len(parent)) > MAX_PLANS:
                return None
            room, latest = room[parent] - price[option], family[option]
            steps.append((parent, free[option]))
        layers = [built[None]]
        for parent, option in steps:
            layers.append(layers[-1][parent])
            layers[-1][np.arange(len(parent)), option] = True
        return np.concatenate(layers)
