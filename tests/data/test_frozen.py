"""Our frozen classes behave as the standard library's do, and a small study loads nothing that it can do without."""

import copy
import itertools
import pickle
import subprocess
import sys
from dataclasses import FrozenInstanceError, asdict, dataclass, field, replace

import pytest

from cases.frozen import frozen, frozen_value


def made(decorator):
    @decorator
    class Base:
        a: int

        def __post_init__(self):
            vars(self)["seen"] = list(vars(self))

    @decorator
    class Thing(Base):
        b: int
        c: tuple = field(default_factory=tuple, repr=False)
        d: int = 4

    return Thing


@frozen_value
class Stored:
    items: list = field(default_factory=list)


def behaviour(kind, values, named):
    try:
        one, twin = kind(*values, **named), kind(*values, **named)
    except TypeError:
        return "refused"
    for change in (lambda: setattr(one, "a", 0), lambda: delattr(one, "a")):
        with pytest.raises(FrozenInstanceError):
            change()
    alike = one == twin, len({one, twin}), one == replace(one, d=-1), one == values
    return repr(one), asdict(one), one.seen, asdict(replace(one, b=7)), alike, kind.__match_args__


@pytest.mark.parametrize(("ours", "eq"), [(frozen, False), (frozen_value, True)])
def test_every_way_of_calling_does_what_a_dataclass_does(ours, eq):
    kinds, accepted = (made(ours), made(dataclass(frozen=True, eq=eq))), 0
    for count, size in itertools.product(range(6), range(5)):
        for names in itertools.permutations("abcdz", size):
            found, wanted = (behaviour(kind, tuple(range(count)), dict.fromkeys(names, 9)) for kind in kinds)
            assert found == wanted
            accepted += found != "refused"
    assert accepted > 50


def test_instances_share_no_default_and_can_be_copied():
    one = Stored()
    one.items.append(1)
    assert Stored().items == []
    assert pickle.loads(pickle.dumps(one)) == copy.deepcopy(one) == Stored([1])


def test_a_small_study_is_solved_without_the_slow_imports():
    program = "import sys, gridbound; print(gridbound.solve('example:ieee30').status, *sys.modules)"
    for _ in range(2):
        status, *loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert status == "optimal"
    assert sys.platform != "linux" or not {"numpy.ma", "pydantic_core", "scipy", "numba", "highspy"} & set(loaded)
