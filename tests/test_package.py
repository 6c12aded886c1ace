import ast
import subprocess
import sys
from pathlib import Path

import jaxstop as js

LAYERS = [
    "checks storage figures",
    "component results numerics bounds",
    "statistics",
    "model rules log",
    "engine",
    "inference tuning sweeping",
    "files",
    "live",
    "report",
    "cli __init__ __main__",
]


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxstop
assert dict(jax.config.values) == before
heavy = {"pandas", "pyarrow", "matplotlib", "typer", "rich", "numpyro", "optax", "openpyxl"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once its backend has started.
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_imports_point_one_way():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    root = Path(js.__file__).parent
    for path in root.rglob("*.py"):
        own = height[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxstop."):
                assert height[node.module.split(".")[1]] <= own, f"{path} imports {node.module}"
