"""The rules of the code base: who imports whom, and what is public."""

import ast
import functools
import graphlib
import importlib
import inspect
import re
import subprocess
import sys

import pytest

import fklib as fk
from tests.support import ROOT

# Each part of the library may import those before it, and nothing else. So there is no circle.
ORDER = [
    *("errors", "_core", "storage", "kernels"),
    *("estimate", "laws", "model", "collector", "parallel"),
    *("exact", "resampling", "variance", "filtering", "smoothing", "moves", "samplers"),
    *("inference", "rare"),
    *("models", "datasets", "display"),
]
CONFINED = {
    "numba": "kernels",
    "llvmlite": "kernels",
    "matplotlib": "display",
    "ipywidgets": "display",
    "IPython": "display",
}
NAMESPACES = [
    "fklib",
    "fklib.exact",
    "fklib.laws",
    "fklib.resampling",
    "fklib.models",
    "fklib.datasets",
    "fklib.display",
]
SOURCES = [path for path in ROOT.glob("fklib/**/*.py") if path != ROOT / "fklib/__init__.py"]


@functools.cache
def nodes(path):
    kinds = ast.Import, ast.ImportFrom, ast.Compare
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)]


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def public():
    """Map each public object's qualified name to the object, under its shortest name."""
    found = {}
    for namespace in NAMESPACES:
        module = importlib.import_module(namespace)
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item) and not any(item is known for known in found.values()):
                found[f"{namespace}.{name}"] = item
    return found


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def part(name):
    return name.split(".")[1]


MODULES = {module_name(path): path for path in SOURCES}


def own_imports(name):
    """Yield the modules of the library that one imports."""
    for words in imports(MODULES[name]):
        paths = (".".join(words[:k]) for k in range(len(words), 0, -1))
        if words[0] == "fklib" and not name.startswith("fklib.storage.old"):
            yield next(path for path in paths if path in MODULES)


def test_imports_point_one_way():
    edges = [(name, target) for name in MODULES for target in own_imports(name)]
    assert [(a, b) for a, b in edges if ORDER.index(part(b)) > ORDER.index(part(a))] == []
    # The exact answers share no arithmetic with the samplers that they check. So the
    # Rao-Blackwellised filter, which has the same Kalman step, is checked by dense Gaussians.
    shared = {b for a, b in edges if (part(a), part(b)) == ("exact", "kernels")}
    assert shared == {"fklib.kernels.kalman"}


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({name: set(own_imports(name)) for name in MODULES}).prepare()


def test_a_folder_is_reached_through_its_front_door():
    for name in MODULES:
        for target in own_imports(name):
            folder, _, file = target.rpartition(".")
            if file.startswith("_") and folder != "fklib":
                assert f"{name}.".startswith(f"{folder}."), (name, target)


def test_heavy_packages_stay_in_their_folders():
    for name, path in MODULES.items():
        assert {CONFINED.get(top, part(name)) for top, *_ in imports(path)} <= {part(name)}, name


def test_no_code_compares_the_name_of_a_scheme():
    for name, path in MODULES.items():
        for node in nodes(path):
            if isinstance(node, ast.Compare) and not name.startswith("fklib.storage.old"):
                constants = {getattr(leaf, "value", 0) for leaf in ast.walk(node)}
                assert not constants & set(fk.resampling.SCHEMES), name


def test_importing_fklib_loads_nothing_heavy_and_compiles_and_patches_nothing():
    code = (
        "import sys, numba, numpy, tqdm\n"
        "hooks = list(sys.meta_path), list(sys.path_hooks)\n"
        "import fklib\n"
        "assert hooks == (sys.meta_path, sys.path_hooks)\n"
        "ours = {n: m for n, m in sys.modules.items() if n.startswith('fklib')}\n"
        "assert all(m.__spec__ and m.__spec__.name == n for n, m in ours.items())\n"
        "assert not any('/storage/old/' in m.__file__ for m in ours.values())\n"
        "heavy = {'matplotlib', 'IPython', 'pandas', 'scipy.stats', 'joblib'} & {*sys.modules}\n"
        "assert not heavy, heavy\n"
        "compiled = [k for n, m in ours.items() if n.startswith('fklib.kernels')"
        " for k, v in vars(m).items() if getattr(v, 'signatures', None)]\n"
        "assert not compiled, compiled\n"
        "assert not hasattr(fklib.weight_windows, '__wrapped__')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(
        r"\.\. auto(?:function|class|exception|data):: ([\w.]+)",
        "".join(path.read_text() for path in ROOT.glob("book/appendix/api*.md")),
    )
    assert sorted(listed) == sorted(public())


def entry_points():
    """The functions, and the classes that a user builds. Results and protocols are left out."""
    for name, item in public().items():
        built = inspect.isclass(item) and "Parameters\n" in inspect.getdoc(item)
        if inspect.isfunction(item) or built:
            yield name, item


def test_every_entry_point_has_an_example():
    assert [name for name, item in entry_points() if ">>>" not in inspect.getdoc(item)] == []


def test_one_spelling_for_one_idea():
    synonyms = {
        "N",
        "n",
        "num_particles",
        "n_samples",
        "n_replicates",
        "n_reps",
        "random_state",
        "scheme",
        "pool",
        "func",
    }
    for name, item in entry_points():
        parameters = inspect.signature(item).parameters
        assert not synonyms & set(parameters), name
        for option in {"seed", "executor", "n_particles", "killed"} & set(parameters):
            assert parameters[option].kind is inspect.Parameter.KEYWORD_ONLY, (name, option)


@pytest.mark.parametrize(
    "package", ["filtering", "inference", "rare", "samplers", "smoothing", "variance"]
)
def test_algorithms_are_exported_at_the_top(package):
    assert set(importlib.import_module(f"fklib.{package}").__all__) <= set(fk.__all__)
