"""Every public name has a complete docstring, and its example gives the output that it shows."""

import ast
import builtins
import dataclasses
import doctest
import importlib
import inspect
import re
import textwrap
from functools import cached_property
from itertools import pairwise

import pytest

import simstudy
from simstudy.indicators import plugins as indicator_plugins
from simstudy.plugins import interface, measures
from simstudy.plugins.catalogue import built_in_methods

PUBLIC = {name: getattr(simstudy, name) for name in simstudy.__all__}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
CONSTRUCTED_BY_USERS = ("Estimate", "Groups")


def public_members():
    """Return the public methods and properties of the public classes, including the inherited ones."""
    members = {}
    for class_name, kind in CLASSES.items():
        for name in dir(kind):
            member = inspect.getattr_static(kind, name)
            is_documentable = inspect.isfunction(member) or isinstance(
                member, property | cached_property | staticmethod
            )
            if is_documentable and not name.startswith("_"):
                members[f"{class_name}.{name}"] = getattr(kind, name)
    return members


MEMBERS = public_members()


def docstring_of(name):
    """Return a public name's own docstring. That of a type alias is the string after it in the source."""
    if name in FUNCTIONS or name in CLASSES:
        return inspect.cleandoc(PUBLIC[name].__doc__ or "")
    module = next(module for module, names in simstudy._NAMES_BY_MODULE.items() if name in names)
    statements = ast.parse(inspect.getsource(importlib.import_module(f"simstudy.{module}"))).body
    for statement, following in pairwise(statements):
        if isinstance(statement, ast.AnnAssign) and statement.target.id == name and isinstance(following, ast.Expr):
            return inspect.cleandoc(following.value.value)
    return ""


def sections_of(docstring):
    """Return the text of each section of a Google-style docstring, by its heading."""
    _, *parts = re.split(r"^(\w+):\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries_of(section):
    """Return the names that a section such as `Args:` describes, in order."""
    return re.findall(r"^    \**(\w+): \S", section, flags=re.MULTILINE)


def nodes_of(function_or_class):
    return ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function_or_class))))


def assert_documents_signature(function):
    sections = sections_of(inspect.getdoc(function))
    signature = inspect.signature(function)
    parameters = [name for name in signature.parameters if name != "self"]
    assert entries_of(sections.get("Args", "")) == parameters
    if parameters and signature.return_annotation not in (None, "None"):
        assert sections.get("Returns", "").strip()
    documented = entries_of(sections.get("Raises", ""))
    assert all(name in PUBLIC or hasattr(builtins, name) for name in documented)
    raised = {node.exc.func.id for node in nodes_of(function) if isinstance(node, ast.Raise)}
    assert raised <= set(documented)


@pytest.fixture
def restored_registries():
    """Remove the plugins that an example registers."""
    built_in_methods()  # they are registered only once, so that must happen before the copies are made
    registries = (interface.DEFINED, indicator_plugins.DEFINED, measures.DEFINED)
    copies = [dict(registry) for registry in registries]
    yield
    for registry, copy in zip(registries, copies, strict=True):
        registry.clear()
        registry.update(copy)


@pytest.mark.usefixtures("restored_registries")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_by_itself_and_gives_its_output(name):
    docstring = docstring_of(name)
    # The site shows an example as code only if it is indented below a sentence that introduces it.
    section = sections_of(docstring).get("Example", "")
    assert re.match(r"    \w.*\n\n        >>> ", section)
    assert ">>> import simstudy" in section
    test = doctest.DocTestParser().get_doctest(docstring, {"__name__": "__main__"}, name, None, 0)
    if name in FUNCTIONS or name in CLASSES:
        assert any(example.want for example in test.examples), "the example shows no output"
    report = []
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_result_and_errors(name):
    assert {"Args", "Returns"} <= sections_of(docstring_of(name)).keys()
    assert_documents_signature(FUNCTIONS[name])


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_documents_its_parameters_or_its_attributes(name):
    kind, sections = CLASSES[name], sections_of(docstring_of(name))
    if name in CONSTRUCTED_BY_USERS:
        assert entries_of(sections["Args"]) == list(inspect.signature(kind).parameters)
        return
    existing = set(dir(kind))
    if dataclasses.is_dataclass(kind):
        existing |= {field.name for field in dataclasses.fields(kind)}
    elif inspect.isfunction(kind.__init__):
        existing |= {
            node.attr
            for node in nodes_of(kind.__init__)
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        }
    documented = set(entries_of(sections["Attributes"]))
    assert documented
    assert documented <= existing


@pytest.mark.parametrize("name", MEMBERS)
def test_a_public_method_or_property_is_documented(name):
    member = MEMBERS[name]
    assert member.__doc__
    if inspect.isfunction(member):
        assert_documents_signature(member)
