"""The troubleshooting page quotes every warning in the source, and none that is gone."""

import ast
import re
from pathlib import Path

import fastgp

PAGE = (Path(__file__).parent.parent / "docs/troubleshooting.md").read_text(encoding="utf-8")
QUOTES = [
    re.compile(".*".join(map(re.escape, quote.split("…"))))
    for cell in re.findall(r'^\| (".*?) \|', PAGE, re.MULTILINE)
    for quote in re.findall(r'"(.*?)"', cell)
]
TREES = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for path in Path(fastgp.__file__).parent.rglob("*.py")
}
# A message is passed to one of these, or is returned or gathered by one of the authors.
CARRIERS = r"warn|warn_undefined|warnings\.warn|Doubt|(doubts|findings)\.append"
AUTHORS = r"warn_of.*|.*doubt.*"


def words_of(node, function=None):
    """The strings in an expression, and in what `function` assigns to the names that it reads."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    if isinstance(node, ast.Name) and function:
        assignments = (each for each in ast.walk(function) if isinstance(each, ast.Assign))
        return "".join(words_of(a.value) for a in assignments if ast.unparse(a.targets) == node.id)
    return "".join(words_of(child, function) for child in ast.iter_child_nodes(node))


def messages():
    for path, tree in TREES.items():
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            for node in ast.walk(function):
                is_call = isinstance(node, ast.Call)
                is_carried = is_call and re.fullmatch(CARRIERS, ast.unparse(node.func))
                is_own = re.fullmatch(AUTHORS, function.name) and (
                    isinstance(node, ast.Return)
                    or (is_call and ast.unparse(node.func).endswith(".append"))
                )
                if (is_carried or is_own) and len(words_of(node).split()) > 3:
                    yield f"{path.name}:{node.lineno}", words_of(node, function)


def test_every_warning_is_quoted():
    found = dict(messages())
    assert len(found) > 30
    assert [place for place, text in found.items() if not any(q.search(text) for q in QUOTES)] == []


def test_every_quote_is_in_the_source():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    strings = (node for node in nodes if isinstance(node, ast.Constant | ast.JoinedStr))
    source = "\n".join(map(words_of, strings))
    assert [quote.pattern for quote in QUOTES if not quote.search(source)] == []
