"""The shape of the source tree."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A part imports from its own layer and from those above it here.
LAYERS = [
    "core",
    "recording",
    "detect io methods models",
    "engine",
    "configs data_pipelines evaluation report training",
    "cli",
    "__init__ __main__",
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts.split()}
UPWARDS = {("jaxfill.engine.result", "report")}  # `Result.report` imports it when it is called
NOT_FOR_NUMERICS = {"absl", "argparse", "logging", "pathlib", "rich", "jaxfill.io"}


def modules():
    for file in sorted(ROOT.glob("jaxfill/**/*.py")):
        yield ".".join(file.relative_to(ROOT).with_suffix("").parts), file
    for file in sorted([*ROOT.glob("configs/*.py"), *ROOT.glob("data_pipelines/*.py")]):
        yield f"jaxfill.{file.parent.name}.{file.stem}", file


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    upwards = {
        (module, name.split(".")[1])
        for module, file in modules()
        for name in imports(file)
        if name.startswith("jaxfill.") and LEVELS[name.split(".")[1]] > LEVELS[module.split(".")[1]]
    }
    assert upwards == UPWARDS


@pytest.mark.parametrize("part", ["methods", "models", "detect"])
def test_numerical_code_knows_nothing_of_files_flags_or_logging(part):
    found = {
        (module, name)
        for module, file in modules()
        for name in imports(file)
        if module.split(".")[1] == part
        and any(f"{name}.".startswith(f"{banned}.") for banned in NOT_FOR_NUMERICS)
    }
    assert not found


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    packages = {name.removesuffix(".__init__") for name, _ in modules() if "__init__" in name}
    assert set(listed) == packages
