"""Stored machine code is used only if it is whole and current; and the graph searches agree with SciPy's."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse import csgraph

from bnb.sparse import Sparse
from cases.compiled import Kernel
from cases.graphs import DisjointSets, breadth_first, components

PROGRAM = """
import sys
import numpy as np
from cases.compiled import Kernel, helper

@helper
def scaled(value, factor):
    return value * factor

@Kernel
def fill(out, given, factor, shift):
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = scaled(given[j], factor) + shift * i
    return out.size

sys.platform = sys.argv[1]
out = np.zeros((2, 3), dtype=complex)
size = fill(out, np.arange(3, dtype=np.int32), 0.5, -2)
print(size, out.real.sum(), "numba" in sys.modules, "llvmlite" in sys.modules)
"""


def run(folder, platform="linux", **more):
    command, env = [sys.executable, folder / "program.py", platform], os.environ | {"XDG_CACHE_HOME": str(folder / "c")}
    return subprocess.run(command, capture_output=True, text=True, check=True, env=env | more).stdout.split()


LINKERS = {
    "working": None,
    "missing": "",
    "failing": "#!/bin/sh\nexit 1\n",
    "unloadable": "#!/bin/sh\necho junk > out.so\n",
}


@pytest.mark.skipif(sys.platform != "linux", reason="code is stored on Linux alone")
@pytest.mark.parametrize("linker", LINKERS)
def test_stored_code_is_reused_and_is_compiled_again_if_damaged_or_outdated(tmp_path, linker):
    if LINKERS[linker]:
        (tmp_path / "ld").write_text(LINKERS[linker])
        (tmp_path / "ld").chmod(0o755)
    path = os.environ["PATH"] if linker == "working" else str(tmp_path)
    linked, again = linker == "working" and bool(shutil.which("ld")), partial(run, tmp_path, PATH=path)
    (tmp_path / "program.py").write_text(PROGRAM)
    assert [again(), again()] == [["6", "-3.0", "True", "True"], ["6", "-3.0", "False", str(not linked)]]
    (stored,) = tmp_path.glob("__pycache__/fill.*." + ("so" if linked else "o"))
    stored.write_bytes(stored.read_bytes()[:-40] + bytes(40))
    assert again()[:3] == ["6", "-3.0", "True"]
    (tmp_path / "program.py").write_text(PROGRAM.replace("value * factor", "value / factor"))
    assert again()[:3] == ["6", "6.0", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="code is stored on Linux alone")
def test_code_goes_to_the_users_cache_if_it_cannot_lie_beside_the_source(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").write_text("")
    assert [run(tmp_path)[2], run(tmp_path)[2]] == ["True", "False"]
    assert list(tmp_path.glob("c/gridbound/fill.*o"))


def test_other_systems_use_numba_as_it_is(tmp_path):
    (tmp_path / "program.py").write_text("import numba\n" + PROGRAM)
    assert run(tmp_path, "freebsd")[:2] == ["6", "-3.0"]
    assert not list(tmp_path.rglob("fill.*o"))


def test_a_strided_array_is_refused():
    with pytest.raises(TypeError, match="C order"):
        Kernel(lambda values: 0)(np.zeros(4)[::2])


@pytest.mark.parametrize("seed", range(10))
def test_graphs_and_products_agree_with_scipy(seed):
    rng, size = np.random.default_rng(seed), 30
    tails, heads = rng.integers(size, size=(2, 6 * seed))
    weights, x, sets = rng.random(len(tails)), rng.random((size, 2)), DisjointSets(size)
    matrix, ours = sp.csr_array((weights, (tails, heads)), (size, size)), Sparse(tails, heads, weights, (size, size))
    count, labels = csgraph.connected_components(matrix, directed=False)
    assert components(size, tails, heads).tolist() == labels.tolist()
    assert sum(map(sets.merge, tails, heads)) == size - count
    depths = csgraph.shortest_path(matrix, unweighted=True, indices=0)
    assert depths[heads[breadth_first(size, tails, heads, 0)]].tolist() == sorted(depths[np.isfinite(depths)])[1:]
    assert ours.T @ x == pytest.approx(matrix.T @ x)
    assert ours.rows(np.array([7, 2])) @ x[:, 0] == pytest.approx(matrix[[7, 2]] @ x[:, 0])
