import math
import os
import pickle
import signal
from fractions import Fraction

import numpy as np
import pytest
from support.knapsacks import covering, enumerated, relax

import bnb
from bnb.granularity import Granularity
from bnb.node import FEW, Node, Unpacker, single_change
from bnb.pool import MAX_IDLE, CutPool
from bnb.propagation import RowPropagator, fix_by_reduced_costs
from bnb.rows import Rows


@pytest.mark.parametrize("selection", ["best-bound", "depth-first", "plunging"])
@pytest.mark.parametrize("branching", ["most-fractional", "groups", "pseudocost"])
def test_optimum_equals_enumeration(selection, branching):
    for seed in range(8):
        problem = covering(seed, integral=seed % 2 == 0, top=1 + (seed % 4 == 3))
        outcome = bnb.solve(problem, bnb.Settings(selection=selection, branching=branching, gap=0))
        assert outcome.status == "optimal"
        assert outcome.objective == pytest.approx(enumerated(problem), abs=1e-8)


def test_a_check_that_rejects_everything_gives_infeasible():
    outcome = bnb.solve(covering(0, check=lambda x: False))
    assert (outcome.status, outcome.point, outcome.bound) == ("infeasible", None, math.inf)
    assert outcome.policy_cuts > 0


def test_a_rejected_point_is_cut_off_and_the_same_node_solved_again():
    cost = np.array([1.0, 2.0, 4.0])
    problem = bnb.Problem(
        cost=cost, lower=0, upper=1, integer=True, relaxation=relax(cost), groups=[[0, 1, 2]], check=lambda x: x[2] == 1
    )
    outcome = bnb.solve(problem)
    assert (outcome.objective, outcome.nodes, outcome.policy_cuts) == (4, 1, 2)


def test_a_checks_own_cut_removes_many_points_at_once():
    plain = bnb.solve(covering(3, check=lambda x: x[6:].sum() == 4))
    cut = bnb.Row(range(6, 10), 1, lower=4)
    told = bnb.solve(covering(3, check=lambda x: bnb.Verdict(bool(x[6:].sum() == 4), cuts=[cut])))
    assert told.objective == plain.objective
    assert told.policy_cuts == 1 < plain.policy_cuts


def test_continuous_variables_are_closed_by_the_bound():
    cost = np.array([3.0, 1.0])
    rows = [bnb.Row([0, 1], [2, 1], lower=2.5)]
    problem = bnb.Problem(
        cost=cost, lower=0, upper=[3, 1], integer=[True, False], relaxation=relax(cost), constraints=rows
    )
    outcome = bnb.solve(problem)
    assert outcome.status == "optimal"
    assert outcome.point == pytest.approx([1, 0.5])


@pytest.mark.parametrize("limit", [{"node_limit": 0}, {"node_limit": 2}, {"time_limit": 0}])
def test_limits_leave_a_valid_bound(limit):
    problem = covering(5, integral=False)
    outcome = bnb.solve(problem, bnb.Settings(**limit))
    assert outcome.status == "limit"
    assert outcome.nodes <= limit.get("node_limit", 0)
    assert outcome.bound <= enumerated(problem) <= outcome.objective


@pytest.mark.parametrize("selection", ["best-bound", "depth-first"])
def test_a_loose_gap_stops_early_with_a_valid_bound(selection):
    worse = 0
    for seed in range(12):
        problem = covering(seed, integral=False)
        outcome = bnb.solve(problem, bnb.Settings(gap=0.4, selection=selection))
        assert outcome.status == "optimal"
        assert outcome.gap <= 0.4
        assert outcome.bound <= enumerated(problem) + 1e-9
        worse += outcome.objective > enumerated(problem) + 1e-9
    assert worse


@pytest.mark.parametrize("how", ["signal", "exception"])
@pytest.mark.parametrize("call", [1, 3, 6])
def test_ctrl_c_returns_the_best_point_and_a_valid_bound(how, call):
    plain, calls = covering(5, integral=False), []
    start = np.array([0, 0, 1, 0, 0, 1, 1, 1, 1, 1.0])

    def picky(x):
        return bool(x[6:].sum() == 4 and x[2] + x[5])

    def interrupting(node):
        calls.append(node)
        if len(calls) == call:
            if how == "exception":
                raise KeyboardInterrupt
            os.kill(os.getpid(), signal.SIGINT)
        return plain.relaxation(node)

    handler = signal.getsignal(signal.SIGINT)
    outcome = bnb.solve(covering(5, integral=False, relaxation=interrupting, check=picky), start=[start])
    assert outcome.status == "interrupted"
    assert outcome.bound <= enumerated(plain, picky) <= outcome.objective <= plain.cost @ start + 1e-12
    assert signal.getsignal(signal.SIGINT) is handler


def test_observers_see_the_bound_rise_and_the_cost_fall():
    seen = []
    outcome = bnb.solve(covering(5, integral=False), bnb.Settings(observers=[seen.append]))
    assert [p.bound for p in seen] == sorted(p.bound for p in seen)
    assert [p.objective for p in seen] == sorted((p.objective for p in seen), reverse=True)
    assert (seen[-1].objective, seen[-1].nodes) == (outcome.objective, outcome.nodes)


def test_a_users_branching_rule_and_propagator_are_used():
    branched = []

    def last_candidate(brancher):
        branched.append(brancher.candidates()[-1])
        return branched[-1]

    def forbid_nine(node):
        node.upper[9] = 0
        return True

    problem = covering(5, integral=False, propagators=[forbid_nine])
    outcome = bnb.solve(problem, bnb.Settings(branching=last_candidate))
    assert branched
    assert outcome.objective == pytest.approx(enumerated(problem, lambda x: problem.check(x) and not x[9]))


@pytest.mark.parametrize(
    ("costs", "unit"), [([2, 3], 1), ([0.5, 0.75], 0.25), ([0.1, 0.3], 0.1), ([1, math.pi], 0), ([1, 1 + 1e-9], 0)]
)
def test_the_cost_unit(costs, unit):
    found = Granularity(bnb.Problem(cost=costs, lower=0, upper=1, integer=True, relaxation=None))
    assert found.unit == unit
    if unit:
        assert found.round_up(3.01 * unit) == pytest.approx(4 * unit)
        assert found.round_up(3 * unit + 1e-12) == pytest.approx(3 * unit)


def test_row_propagation_keeps_every_feasible_point_and_fixes_some():
    rng, fixed = np.random.default_rng(0), 0
    points = np.array(np.meshgrid(*[range(-1, 3)] * 4)).reshape(4, -1).T
    for _ in range(200):
        rows = Rows([bnb.Row(range(4), rng.integers(-3, 4, 4), *sorted(rng.integers(-12, 12, 2))) for _ in range(2)], 4)
        feasible = np.array([x for x in points if (rows.violation(x) <= 0).all()])
        lower, upper = np.full(4, -1.0), np.full(4, 2.0)
        assert RowPropagator(rows, np.ones(4, bool))(lower, upper) or not len(feasible)
        assert not len(feasible) or ((feasible >= lower) & (feasible <= upper)).all()
        fixed += (upper - lower < 3).any()
    assert fixed > 20


def test_reduced_costs_narrow_only_what_cannot_pay():
    lower, upper = np.zeros(4), np.array([5.0, 5, 1, 1])
    fix_by_reduced_costs(lower, upper, np.array([True, True, True, False]), np.array([2.0, -3, 4, 9]), room=4.0)
    assert (lower.tolist(), upper.tolist()) == ([0, 4, 0, 0], [2, 5, 1, 1])


def test_an_idle_cut_leaves_the_relaxation_and_comes_back_when_violated():
    pool = CutPool(Rows([], 2))
    pool.add([bnb.Row([0], [1], upper=0.5)])
    for _ in range(2 * MAX_IDLE):
        assert not pool.revive(np.zeros(2))
    assert len(pool.rows) == 0
    assert pool.revive(np.ones(2))
    assert len(pool.rows) == 1


def test_a_node_pickles():
    node = Node(1.5, 2, (single_change(1, 1.0, 1.0),))
    assert pickle.loads(pickle.dumps(node)) == node


@pytest.mark.parametrize("longest", [1, 5, FEW + 1, 60])
def test_a_box_is_the_intersection_of_its_changes_whichever_node_came_before(longest):
    random, unpacker, path, kinds = np.random.default_rng(longest), Unpacker(-np.ones(7), np.ones(7)), [], set()
    for _ in range(300):
        del path[max(len(path) - random.integers(3), 0) :]
        while len(path) < random.integers(longest + 1):
            path.append((random.integers(6), *random.normal([-1.5, 1.5])))
        lower = [max([-1, *(entry[1] for entry in path if entry[0] == column)]) for column in range(7)]
        upper = [min([1, *(entry[2] for entry in path if entry[0] == column)]) for column in range(7)]
        box = unpacker.box(tuple(single_change(*entry) for entry in path))
        kinds.add(empty := bool(np.greater(lower, upper).any()))
        assert box is None if empty else np.array_equal(box, [lower, upper])
        for side in box or ():
            side[:] = 9
    assert kinds == {False, True}


@pytest.mark.parametrize("seed", range(5))
def test_best_bound_gives_the_least_bound_then_the_deepest_then_the_more_promising_sibling(seed):
    random, queue, held = np.random.default_rng(seed), bnb.BestBound(), []
    for family in range(200):
        ranks = random.integers(4, size=(random.integers(3), 2)).tolist()
        nodes = [Node(bound, depth, hint=(-family, place)) for place, (bound, depth) in enumerate(ranks)]
        queue.push(nodes)
        held = sorted(held + nodes, key=lambda node: (node.bound, -node.depth, node.hint))
        assert (sorted(queue), len(queue)) == (sorted(held), len(held))
        assert queue.bound() == (held[0].bound if held else np.inf)
        if held:
            assert queue.pop(np.inf).hint == held.pop(0).hint


@pytest.mark.parametrize("seed", range(20))
def test_the_cost_unit_is_the_greatest_common_divisor_of_the_exact_fractions(seed):
    random = np.random.default_rng(seed)
    scale = Fraction(int(random.integers(1, 50)), int(random.choice([1, 3, 8, 10])))
    exact = [scale * Fraction(*map(int, random.integers([-99, 1], [99, 12]))) for _ in range(5)]
    common = math.lcm(*(cost.denominator for cost in exact))
    unit = Fraction(math.gcd(*(int(cost * common) for cost in exact)), common)
    problem = bnb.Problem(cost=list(map(float, exact)), lower=0, upper=1, integer=True, relaxation=None)
    assert Granularity(problem).unit == float(unit)


def test_rows_stacked_after_others_equal_rows_stacked_at_once():
    random = np.random.default_rng(0)
    rows = [bnb.Row(random.integers(6, size=size), random.normal(size=size), -size, 1) for size in (0, 3, 5, 0, 2)]
    whole = Rows(rows, 6)
    for split in range(len(rows) + 1):
        joined = Rows(rows[split:], 6, after=Rows(rows[:split], 6))
        assert joined.rows == whole.rows
        for name in ("lower", "upper", "magnitude", "data", "index", "starts"):
            np.testing.assert_array_equal(getattr(joined, name), getattr(whole, name), strict=True)
