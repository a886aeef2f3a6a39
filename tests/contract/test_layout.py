"""The rules of the layout that import-linter, which holds the layers, does not see."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import epicore as ec

ROOT = Path(ec.__file__).parent
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def nodes(tree, kind):
    return (node for node in ast.walk(tree) if isinstance(node, kind))


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def is_own(attribute):
    owner = attribute.value.func if isinstance(attribute.value, ast.Call) else attribute.value
    return isinstance(owner, ast.Name) and owner.id in ("self", "cls", "super", "sys")


def test_few_modules_are_loose():
    assert len(list(ROOT.glob("*.py"))) <= 4


def test_no_import_closes_a_cycle_even_within_a_function():
    modules = {".".join(("epicore", *parts)).removesuffix(".__init__"): parts for parts in TREES}
    imports = defaultdict(set)
    for module, parts in modules.items():
        for node in nodes(TREES[parts], ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                imports[module].add(inner if inner in modules else node.module)
        for node in nodes(TREES[parts], ast.Import):
            imports[module] |= {alias.name for alias in node.names}
        imports[module].discard(module)  # a compiled module, imported by its package
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("epicore._base.checks") < order.index("epicore")


def test_no_package_reads_the_private_attributes_of_another():
    declared = defaultdict(set)
    for (package, *_), tree in TREES.items():
        for cls in nodes(tree, ast.ClassDef):
            declared[package] |= {node.name for node in nodes(cls, ast.FunctionDef)}
            names = (*nodes(cls, ast.Name), *nodes(cls, ast.Attribute))
            stored = (node for node in names if isinstance(node.ctx, ast.Store))
            declared[package] |= {getattr(node, "id", None) or node.attr for node in stored}
    foreign = [
        f"{'/'.join(parts)}.py:{node.lineno}: {node.attr}"
        for parts, tree in TREES.items()
        for node in nodes(tree, ast.Attribute)
        if is_private(node.attr) and isinstance(node.ctx, ast.Load) and not is_own(node)
        if node.attr not in declared[parts[0]]
    ]
    foreign += [
        f"{'/'.join(parts)}.py:{node.lineno}: {alias.name}"
        for parts, tree in TREES.items()
        for node in nodes(tree, ast.ImportFrom)
        for alias in node.names
        if is_private(alias.name) and node.module != "epicore"
    ]
    assert not foreign


def test_no_layer_above_asks_which_kind_a_model_is():
    kinds = {"BuiltIn", "OwnModel", "Compartmental", "Equations", *ec.models.__all__}
    asking = [
        f"{'/'.join(parts)}.py:{call.lineno}"
        for parts, tree in TREES.items()
        if parts[0] != "_model"
        for call in nodes(tree, ast.Call)
        if getattr(call.func, "id", "") in ("isinstance", "issubclass")
        if any(kind in ast.unparse(call.args[1]) for kind in kinds)
    ]
    assert not asking
