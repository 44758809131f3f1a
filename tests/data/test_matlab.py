import math

import numpy as np
import pytest

from cases import InputError
from cases.matlab.statements import evaluate


def value(script):
    return evaluate(f"function mpc = demo\n{script}\n", "demo.m")["x"]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("mpc.x = [1 -2; 3 - 4, 5];", [[1, -2], [-1, 5]]),
        ("mpc.x = [1-2 +3 4+ 5];", [[-1, 3, 9]]),
        ("mpc.x = [50/3 135/sqrt(3)\n -50/3 Inf];", [[50 / 3, 135 / math.sqrt(3)], [-50 / 3, math.inf]]),
        ("mpc.x = [1, 2, ... and on\n 3;  % 7 8 ]\n 4 5 6];", [[1, 2, 3], [4, 5, 6]]),
        ("mpc.x = [1d2 1.e1 .5 -Inf];", [[100, 10, 0.5, -math.inf]]),
        ("mpc.x = -2^2 + 2^-1 + 2^3^2;", [[60.5]]),
        ("a = 2; mpc.x = [a (1) a' 1./a];", [[2, 1, 2, 0.5]]),
        ("mpc.x = [1 2; 3 4]; mpc.x(:, end) = mpc.x(:, 1) .* [10 20]';", [[1, 10], [3, 60]]),
        ("mpc.x = [1 2; 3 4; 5 6]; mpc.x(mpc.x(:, 1) > 2, 2) = 0; mpc.x(1, :) = [];", [[3, 0], [5, 0]]),
        ("mpc.x = ones(2, 4); define_constants; mpc.x(1:2, [PD QD]) = 7;", [[1, 1, 7, 7]] * 2),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, PF] = idx_brch; mpc.x = PF;", [[14]]),
        ("mpc.x = [1 2]; y = mpc; y.x(1, 1) = 9;", [[1, 2]]),
        (
            "mpc.x = 1;\nif 0\n k = find(isinf(y(end)));\n if 1, mpc.x = 2; end\n"
            "elseif 2 > 1\n mpc.x = 3;\nelse\n f();\nend",
            [[3]],
        ),
        ("mpc.x = 1;\n%{\nmpc.x = 2;\n%{\n%}\nmpc.x = 3;\n%}\nreturn\nmpc.x = 4;", [[1]]),
        ("mpc.x = 1; disp('a % b');\nend", [[1]]),
    ],
)
def test_reads_as_matlab_does(script, expected):
    np.testing.assert_allclose(value(script), expected)


def test_cell_arrays_of_names():
    assert value("mpc.x = {\n'It''s 5% }';\n'b'\n};") == [["It's 5% }"], ["b"]]


@pytest.mark.parametrize(
    ("script", "line", "cause"),
    [
        ("mpc.x = 1;\nmpc = scale_load(2, mpc);", 3, "'scale_load' is not a variable"),
        ("mpc.x = 1;\nfor k = 1:2\nend", 3, "unsupported statement 'for k = 1:2'"),
        ("eval('mpc.x = 1');", 2, "unsupported statement"),
        ("mpc.x = 1;\nload other", 3, "unsupported statement"),
        ("mpc.x = [1 2\n3 4\n5];", 4, "this row has 1 entries, and the first has 2"),
        ("mpc.x = [1 2\n3 4", 2, "no closing ]"),
        ("mpc.x = sqrt(-1);", 2, "not a real number"),
        ("mpc.x = [1 2] * [3; 4];", 2, "between matrices"),
        ("mpc.x = 1; mpc.x(2, 1) = 1;", 2, "from 1 to 1"),
        ("mpc.x = 1:1e12;", 2, "too much data"),
        ("mpc.x = " + "(" * 500 + "1" + ")" * 500, 2, "nested more than"),
        ("if 1\nmpc.x = 1;", 2, "has no end"),
    ],
)
def test_refuses_with_the_line(script, line, cause):
    with pytest.raises(InputError) as caught:
        value(script)
    assert str(caught.value).startswith(f"demo.m: line {line}: ")
    assert cause in caught.value.cause
