import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxstop as js

LAYERS = [
    "base",
    "show",
    "maths",
    "bounds",
    "logs",
    "core",
    "backend",
    "inference",
    "studies",
    "app",
]
ROOT = Path(js.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def imports_of(source):
    """The project's modules that `source` imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            below = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in below}
    return found & set(MODULES)


IMPORTS = {name: imports_of(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def height(module):
    package = [*module.split("."), "app"][1]  # The top level gathers what the command uses.
    return LAYERS.index("app" if package == "__main__" else package)


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxstop
assert dict(jax.config.values) == before
heavy = {"pandas", "pyarrow", "matplotlib", "typer", "rich", "numpyro", "optax", "openpyxl"}
heavy |= {"jinja2", "llvmlite"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once its backend has started.
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_imports_point_one_way():
    upwards = [
        (own, other) for own in IMPORTS for other in IMPORTS[own] if height(other) > height(own)
    ]
    assert not upwards


def test_a_late_import_is_seen():
    assert imports_of("def late():\n    from jaxstop.app.cli import app") == {"jaxstop.app.cli.app"}


def test_there_is_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_only_the_bounds_lie_loose():
    assert {path.stem for path in ROOT.glob("*.py")} == {"__init__", "__main__", "bounds"}
