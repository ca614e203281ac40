"""The architecture, checked: imports run one way, and Spark and the driver's libraries stay in their places."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import linkspark
from linkspark.methods.catalogue import METHODS

PACKAGE = Path(linkspark.__file__).parent
# Each may import only those before it.
TASK_LAYERS = ["loading", "frozen", "errors", "limits", "arrays", "monotone", "progress", "storage", "engine"]
TASK_LAYERS += ["families", "formula", "read", "prepare"]
TASK_LAYERS += ["inference", "linkage", "models", "methods", "advice", "records", "publish"]
TASK_LAYERS += ["splink", "simulate", "simulate_events"]
LAYERS = [*TASK_LAYERS, "settings", "options", "sources", "idle_settings", "report", "results"]
LAYERS += ["several_linkages", "pipeline", "table_pipeline", "weights_pipeline", "api", "cli", "__main__"]
SPARK_USERS = {"engine.spark", "engine.session", "read.spark_sources", "read.spark_files", "read.spark_filter"}
SPARK_USERS |= {"engine.uncached", "engine.batch_limit", "results.rows.scalar_udfs"}
DRIVER_ONLY = {*SPARK_USERS, "engine.runtime"}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imports(node):
    """Those that happen when the code runs, wherever they stand."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


IMPORTS = {module: set(imports(ast.parse(path.read_text()))) for module, path in MODULES.items()}


def layer_of(module):
    """A subfolder of a model's that is named for a layer stands on that layer."""
    parts = module.split(".")
    if parts[:2] == ["linkage", "splink"]:
        return "splink"
    return parts[2] if parts[0] == "models" and parts[2:] and parts[2] in LAYERS[LAYERS.index("models") :] else parts[0]


def test_imports_run_one_way():
    for module, names in IMPORTS.items():
        layers = {layer_of(name.partition(".")[2]) for name in names if name.startswith("linkspark.")} - {"__version__"}
        own = layer_of(module)
        assert layers <= set(LAYERS[: LAYERS.index(own) + 1]), module


def test_there_is_no_circle_of_imports():
    def module_of(name):
        parts = name.split(".")[1:]
        return next((m for end in (len(parts), len(parts) - 1) if (m := ".".join(parts[:end])) in MODULES), None)

    graph = {module: {module_of(n) for n in names if n.startswith("linkspark.")} for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_nothing_outside_the_methods_knows_one_by_name():
    for module, path in MODULES.items():
        texts = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
        assert module.startswith(("methods.", "models.")) or not texts & METHODS.keys(), module


def words_in(module):
    """The names that its code uses, and the texts that it compares with."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Name | ast.Attribute):
            yield ast.unparse(node).rpartition(".")[2]
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield ast.unparse(node)
        if isinstance(node, ast.Compare):
            yield from (repr(part.value) for part in ast.walk(node) if isinstance(part, ast.Constant))


def test_nothing_outside_a_models_folder_asks_whether_it_is_that_model():
    asking = {"survival", "is_survival", "has_follow_up", "shard.follow_up", "shard.spell"}
    asking |= {"'survival'", "'cox'", "'weibull'", "'multinomial'"}
    # The mixture is a method for survival alone. The released methods of a result and keys of its file stay typed.
    allowed = ("models.survival.", "models.multinomial.", "methods.survival_mixture.")
    declaring = {"results.result", "results.stored.model_records"}
    for module in (module for module in MODULES if not module.startswith(allowed)):
        assert not asking & set(words_in(module)) - ({"survival"} if module in declaring else set()), module
        imported = [name for name in IMPORTS[module] if name.removeprefix("linkspark.").startswith(allowed)]
        assert module in declaring or not imported, module
    for template in (PACKAGE / "report").rglob("*.html"):
        assert not re.search("{%[^%]*(survival|cox|weibull|multinomial)", template.read_text()), template.name


def test_no_model_asks_about_split_blocks_or_pools():
    asking = {"part_of", "split_blocks", "has_split_blocks", "split_totals", "other_pool", "shard.pool"}
    for module in (module for module in MODULES if module.startswith("models.")):
        assert not asking & set(words_in(module)), module
        assert not [name for name in IMPORTS[module] if ".wrong_partners." in name or ".coefficients." in name], module


def test_stages_do_not_take_the_whole_settings():
    stages = [path for module, path in MODULES.items() if layer_of(module) in TASK_LAYERS]
    assert [path.name for path in stages if "linkspark.settings" in path.read_text()] == []


def test_only_the_spark_engine_its_readers_and_start_up_import_pyspark():
    users = {module for module, names in IMPORTS.items() if any(n.startswith(("pyspark", "py4j")) for n in names)}
    assert users == SPARK_USERS


def test_what_tasks_run_needs_none_of_the_drivers_libraries():
    modules = [f"linkspark.{m}" for m in MODULES if layer_of(m) in TASK_LAYERS and m not in DRIVER_ONLY]
    banned = ["pydantic", "click", "rich", "jinja2", "markupsafe", "threadpoolctl", "pyspark"]
    code = f"import sys; sys.modules.update(dict.fromkeys({banned})); import {', '.join(modules)}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_public_surface():
    classes = {"Result", "Table", "MethodResult", "Settings", "InputError", "LinksparkError"}
    assert set(linkspark.__all__) == {"fit", "table", "link_weights", "from_splink", "load", "pool", *classes}
    assert all(getattr(linkspark, name).__doc__ for name in linkspark.__all__)
