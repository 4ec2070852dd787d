"""The shape of the source tree."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each part imports only from itself and from those before it.
PARTS = [
    *("core", "numerics", "io", "methods", "models", "detect", "report", "engine", "adapters"),
    *("data_pipelines", "training", "configs", "evaluation", "cli"),
    *("functional", "__init__", "__main__"),
]
NOT_FOR_NUMERICS = {"absl", "argparse", "logging", "pathlib", "rich", "jaxfill.io"}
NOT_FOR_A_REPAIR = {"flax", "jinja2", "matplotlib", "pandas", "sklearn"}


def modules():
    """The source of each module, by the name that it has when installed."""
    found = {}
    for folder, above in (
        ("jaxfill", ()),
        ("configs", ("jaxfill",)),
        ("data_pipelines", ("jaxfill",)),
    ):
        for file in sorted((ROOT / folder).rglob("*.py")):
            found[".".join([*above, *file.relative_to(ROOT).with_suffix("").parts])] = (
                file.read_text()
            )
    return found


def imports(source):
    """Wherever they stand: at the top, in a function, under a condition, or in a string."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and node.args:
            if re.search(r"\b(import_module|__import__|run_module)$", ast.unparse(node.func)):
                name = re.match(r"f?'([\w.]*)", ast.unparse(node.args[0]))
                assert not (name and name[1].startswith(".")), "a relative import"
                yield from [name[1]] if name else []
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            # A module's name may reach `importlib` through a table.
            named = re.fullmatch(r"jaxfill\.(\w+)[\w.:]*", node.value)
            yield from [node.value] if named and named[1] in PARTS else []


def upward_imports(module, source):
    def place(name):
        part = [*name.split("."), ""][1]
        return PARTS.index(part if part in PARTS else "__init__")

    own = PARTS.index(module.split(".")[1])
    ours = (name for name in imports(source) if name.split(".")[0] == "jaxfill")
    return {name for name in ours if place(name) > own}


def test_imports_point_one_way():
    found = {name: upward_imports(name, source) for name, source in modules().items()}
    assert not {name: upward for name, upward in found.items() if upward}


@pytest.mark.parametrize(
    "source",
    [
        "import jaxfill",
        "from jaxfill import repair",
        "from jaxfill import engine",
        "def late():\n    import jaxfill.engine.api",
        "if TYPE_CHECKING:\n    from jaxfill.engine.write.result import Result",
        "importlib.import_module('jaxfill')",
        "import_module(f'jaxfill.{part}')",
        "import_module(f'jaxfill.cli.{name}')",
        "HOMES = {'repair': 'jaxfill.engine.api'}",
    ],
)
def test_an_upward_import_cannot_hide(source):
    assert upward_imports("jaxfill.report.page", source)
    assert not upward_imports("jaxfill.__main__", source)


@pytest.mark.parametrize("part", ["numerics", "methods", "models", "detect"])
def test_numerical_code_knows_nothing_of_files_flags_or_logging(part):
    # A network opens its own export, and no other file.
    unwanted = NOT_FOR_NUMERICS - {"pathlib"} if part == "models" else NOT_FOR_NUMERICS
    found = {
        (module, name)
        for module, source in modules().items()
        if module.split(".")[1] == part
        for name in imports(source)
        if any(f"{name}.".startswith(f"{banned}.") for banned in unwanted)
        and (part, name) != ("models", "jaxfill.io.exported")
    }
    assert not found


def libraries_after(program):
    listing = "import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    printed = subprocess.check_output([sys.executable, "-c", f"{program}\n{listing}"], text=True)
    return set(printed.splitlines()[-1].split())


def test_the_package_and_its_overview_load_without_jax():
    loaded = libraries_after(
        "import jaxfill.cli; jaxfill.__version__; jaxfill.cli.main(['--help'])"
    )
    assert "jaxfill" in loaded
    assert not loaded & {"jax", "numpy", *NOT_FOR_A_REPAIR}


def test_a_plain_repair_loads_no_library_that_it_does_not_use(tmp_path):
    source, out = ROOT / "tests/stored/1/study/ann/1.edf", tmp_path / "fixed.edf"
    arguments = ["repair", str(source), "--bads=Cz", f"--out={out}"]
    loaded = libraries_after(f"from jaxfill import cli; assert cli.main({arguments}) == 0")
    assert "scipy" in loaded
    assert not loaded & {"jax", *NOT_FOR_A_REPAIR}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    packages = {name.removesuffix(".__init__") for name in modules() if "__init__" in name}
    assert set(listed) == packages


def test_the_engine_names_no_method():
    shared = {"base", "calibration", "migrations", "surprise", "table", "trust"}
    found = {
        (module, name)
        for module, source in modules().items()
        if module.startswith("jaxfill.engine.")
        for name in imports(source)
        if name.startswith("jaxfill.methods.") and name.split(".")[2] not in shared
    }
    assert not found
