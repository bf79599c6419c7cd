"""Imports run one way, and a folder keeps its underscore names to itself."""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

import jade

PACKAGE = Path(jade.__file__).parent
ORDER = ["support", "reports", "", "core", "operators", "models", "local", "drivers", "solvers"]
ORDER += ["sensitivity", "storage", "runtime", "tradeoffs", "conflicts", "compat", "studies", "cli"]
OF_NAMED_TUPLES = {"_replace", "_make", "_fields", "_asdict"}

MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent.name != "problems"
    and path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}


def folder(module):
    return "".join(MODULES[module].relative_to(PACKAGE).parts[:-1][:1])


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("jade."):
            source = node.module.removeprefix("jade").lstrip(".")
            for alias in node.names:
                inner = f"{source}.{alias.name}".lstrip(".")
                yield (inner if inner in MODULES else source), alias.name


def test_imports_run_one_way():
    graph = {module: {source for source, _ in imports(module) if source} for module in MODULES}
    graphlib.TopologicalSorter(graph).prepare()
    for module, sources in graph.items():
        for source in sources:
            assert ORDER.index(folder(source)) <= ORDER.index(folder(module)), (module, source)


def test_underscore_names_stay_in_their_folder():
    def private(name):
        return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES

    defined = defaultdict(set)
    for module, tree in TREES.items():
        assert not [name for _, name in imports(module) if private(name)], module
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[folder(module)].add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[folder(module)].add(getattr(node, "attr", getattr(node, "id", None)))
    for module, tree in TREES.items():
        if module.startswith("compat.openmdao"):  # its contract with drivers is of such names
            continue
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert set(filter(private, used)) - {"_exit"} <= defined[folder(module)], module


def test_only_the_public_model_lies_at_the_top():
    loose = {path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}
    assert loose == {"problem", "space", "result", "front", "version"}


def test_no_name_of_a_file_or_a_class_is_used_twice():
    files = [path.name for path in MODULES.values() if path.name != "__init__.py"]
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    classes = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert not [name for name, count in Counter(files + classes).items() if count > 1]


def test_the_schedule_names_no_method():
    for module in ("schedule", "continuous", "account"):
        sources = {source for source, _ in imports(f"local.portfolio.{module}")}
        local = {source.split(".")[1] for source in sources if source.startswith("local.")}
        assert local <= {"method", "portfolio", "noise", "twins"}, module
