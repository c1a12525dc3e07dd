"""Imports run one way, so that each package can be read without those above it."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


FILES = {module_of(path): path for top in ("agent", "sim_host") for path in (ROOT / top).rglob("*.py")}


def imported_by(path):
    """Those inside functions and for type checking too. A package is given as its `__init__`."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                options = (whole, f"{whole}.__init__", node.module, f"{node.module}.__init__")
                if alias.name != "__version__":
                    yield from [name for name in options if name in FILES][:1]
        elif isinstance(node, ast.Import):
            yield from (
                name for alias in node.names for name in (alias.name, f"{alias.name}.__init__") if name in FILES
            )


IMPORTS = {name: set(imported_by(path)) for name, path in FILES.items()}
PACKAGES = sorted(name.removesuffix("__init__") for name in FILES if name.endswith(".__init__"))


def reached_from(name):
    reached = [name]
    for module in reached:
        reached += IMPORTS[module] - set(reached)
    return reached


@pytest.mark.parametrize("package", PACKAGES)
def test_the_parts_of_a_package_never_import_each_other_in_a_ring(package):
    def part(module):
        return module.removeprefix(package).partition(".")[0]

    graph = {}
    for module, imports in IMPORTS.items():
        if module.startswith(package):
            others = {part(name) for name in imports if name.startswith(package)} - {part(module)}
            graph.setdefault(part(module), set()).update(others)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)  # it raises on a ring, and names it


def test_a_pi_needs_nothing_of_the_host():
    assert not [name for name in FILES if name.startswith("agent") and any("sim_host" in n for n in IMPORTS[name])]


@pytest.mark.parametrize("judge", ["sim_host.results.ac_check", "sim_host.studies.ipopt", "agent.peer_check.__init__"])
def test_the_judges_share_no_code_with_the_methods(judge):
    assert not [name for name in reached_from(judge) if name.startswith("agent.algorithms")]


def test_the_protocol_knows_no_config_and_no_socket():
    for name in FILES:
        if name.startswith("agent.protocol"):
            assert not [other for other in reached_from(name) if other.startswith(("agent.daemon", "agent.devices"))]


def test_no_two_public_classes_share_a_name():
    homes = {}
    for module, path in FILES.items():
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes.setdefault(node.name, []).append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}
