"""`mbga compile` leaves nothing for a run to compile."""

import ast
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "mbga_ros"
DECORATORS = {"kernel", "brief", "inline"}


def kernels_that_python_calls():
    """Those that only other kernels call are compiled into them."""
    from numba.core.dispatcher import Dispatcher

    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        if {"ros", "simulation", "__init__"} & set(parts):
            continue
        names = vars(import_module(".".join(parts)))
        for top in ast.parse(path.read_text()).body:
            if DECORATORS & set(map(ast.unparse, getattr(top, "decorator_list", ()))):
                continue
            for node in ast.walk(top):
                first, _, second = ast.unparse(node).partition(".") if _is_name(node) else [""] * 3
                value = getattr(names.get(first), second, None) if second else names.get(first)
                if isinstance(value, Dispatcher):
                    yield value


def _is_name(node):
    return isinstance(node, ast.Name | ast.Attribute)


@pytest.mark.slow
def test_every_kernel_is_compiled_and_none_for_two_sets_of_types():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True, check=True)
    said, counts = done.stdout.splitlines()
    assert "ready" in said and all("Compiling" in line for line in done.stderr.splitlines())
    assert len(counts := json.loads(counts)) > 50
    assert {name: count for name, count in counts.items() if count != 1} == {}


if __name__ == "__main__":
    from mbga_ros.cli.main import main

    main(["compile"])
    kernels = kernels_that_python_calls()
    print(json.dumps({f"{k.__module__}.{k.__name__}": len(k.signatures) for k in kernels}))
