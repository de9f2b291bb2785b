"""Every public callable describes itself, has an example that runs, and names what it returns."""

import ast
import doctest
import inspect
import io
import re
import sys
from pathlib import Path

import pytest

import fastgp

MODULES = [fastgp, fastgp.kernels, *(getattr(fastgp, name) for name in fastgp._LAZY_MODULES)]
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("fastgp."): found
    for module in MODULES
    for name in module.__all__
    if callable(found := getattr(module, name))
}
CLASSES = {name: kind for name, kind in PUBLIC.items() if inspect.isclass(kind)}


def members():
    """The public methods and properties, each once, with the class that defines it."""
    found = {}
    for public, kind in CLASSES.items():
        for base in (base for base in kind.__mro__ if base.__module__.startswith("fastgp")):
            for name in vars(base):
                is_used = next(b for b in kind.__mro__ if name in vars(b)) is base
                if is_used and (name[0] != "_" or name == "__call__"):
                    found.setdefault((base, name), f"{public}.{name}")
    return {label: place for place, label in found.items()}


MEMBERS = members()
METHODS = {
    label: method
    for label, (base, name) in MEMBERS.items()
    if inspect.isroutine(method := getattr(base, name)) and callable(method)
}
CALLABLES = PUBLIC | METHODS


def definitions(label):
    """The `def`s of a function or member, with its overloads: from its source, or its stub."""
    owner, name = MEMBERS.get(label) or (None, PUBLIC[label].__name__)
    path = Path(sys.modules[(owner or PUBLIC[label]).__module__].__file__)
    if path.suffix != ".py":
        path = path.with_name(path.name.split(".")[0] + ".pyi")
    body = ast.parse(path.read_text(encoding="utf-8")).body
    if owner is not None:
        body = next(node for node in body if getattr(node, "name", "") == owner.__name__).body
    return [node for node in body if isinstance(node, ast.FunctionDef) and node.name == name]


def section(label, title):
    text = inspect.cleandoc(CALLABLES[label].__doc__ or "")
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def parameters(label):
    if label not in CLASSES:
        arguments = [ast.walk(definition.args) for definition in definitions(label)]
        names = {node.arg for nodes in arguments for node in nodes if isinstance(node, ast.arg)}
        return names - {"self", "cls"}
    # Users build the classes of the first two kinds. The others are results.
    kind = CLASSES[label]
    is_built = hasattr(kind, "get_params") or issubclass(kind, fastgp.kernels.Kernel)
    is_built |= kind in (fastgp.rkhs.Function, fastgp.reference.GP)
    return set(inspect.signature(kind).parameters) if is_built else set()


def results(label):
    if label in CLASSES:
        return []
    return [ast.unparse(node.returns) if node.returns else "Any" for node in definitions(label)]


@pytest.mark.parametrize("label", CALLABLES)
def test_a_callable_describes_its_parameters_and_its_result_and_has_an_example(label):
    heads = re.findall(r"^\S[^:\n]*", section(label, "Parameters"), re.MULTILINE)
    assert parameters(label) - set(re.findall(r"\w+", " ".join(heads))) == set()
    assert section(label, "Returns") or set(results(label)) <= {"None"}
    assert ">>> " in section(label, "Examples")


@pytest.mark.parametrize("label", [*sorted(PUBLIC.keys() - CLASSES.keys()), *MEMBERS])
def test_a_result_has_a_type_that_users_can_import(label):
    private = {
        name
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith("fastgp")
        for name, kind in vars(module).items()
        if inspect.isclass(kind) and kind.__module__.startswith("fastgp")
        if kind not in CLASSES.values()
    } - {name.split(".")[-1] for name in CLASSES}
    assert label not in CALLABLES or results(label), "The stub lacks it."
    assert set(re.findall(r"\w+", " ".join(results(label)))) & {"Any", *private} == set()


@pytest.mark.filterwarnings("error::fastgp.FastGPWarning")
@pytest.mark.parametrize("label", CALLABLES)
def test_an_example_runs_as_printed(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = CALLABLES[label].__doc__ or "", io.StringIO()
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, label, None, 0)
    code = " ".join(example.source for example in test.examples).replace("_", " ")
    for optional in re.findall(r"\b(casadi|numba|dask|polars|fmpy)\b", code):
        pytest.importorskip(optional)
    if "to control" in code:
        pytest.importorskip("control")
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(test, out=report.write)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    assert tried > 0
    assert failed == 0, report.getvalue()
