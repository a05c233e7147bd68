"""Reading and writing YAML, with rules that avoid its usual surprises.

`no` and 0111 are text, 1e-4 is a number, and a repeated key is an error. Text from a data file must be written with
`inline_yaml` or `yaml_comment`, so that it cannot be read back as anything else.
"""

import math
import re
import textwrap
from pathlib import Path
from typing import Any

import yaml

from simstudy.base import limits
from simstudy.base.decoding import detect_encoding, line_suffix
from simstudy.base.notes import Caution
from simstudy.base.terminal import say
from simstudy.errors import ConfigError

_COMMENT_WIDTH = 110


class SpelledFloat(float):
    """A float that remembers the text it was read from, because a value such as 47.10 may turn out to be a code."""

    spelling: str


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that recognises only the nulls, booleans, numbers and merge keys that this module defines."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012 - PyYAML keeps them on the class


class _Dumper(yaml.SafeDumper):
    """A YAML writer that quotes any text which `_Loader` or a standard YAML parser would read as another type."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _represent_text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style=None if text.isprintable() else '"')


def _represent_spelled_float(dumper: _Dumper, number: SpelledFloat) -> yaml.ScalarNode:
    return dumper.represent_scalar("tag:yaml.org,2002:float", number.spelling)


def _construct_spelled_float(loader: _Loader, node: yaml.ScalarNode) -> SpelledFloat:
    number = SpelledFloat(loader.construct_yaml_float(node))
    number.spelling = node.value
    return number


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?((0|[1-9][0-9_]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf",
    "merge": r"<<",
}.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:float", _construct_spelled_float)
_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(SpelledFloat, _represent_spelled_float)


def inline_yaml(value: Any, quote_all: bool = False) -> str:
    """Return a value as one line of YAML, which may stand after a key or inside brackets."""
    as_list = yaml.dump(
        [value],
        Dumper=_Dumper,
        default_style='"' if quote_all else None,
        default_flow_style=True,
        allow_unicode=True,
        sort_keys=False,
        width=math.inf,
    )
    # Unprintable characters occur only between double quotes, where YAML reads Python's escapes.
    return printable(as_list.removesuffix("\n")[1:-1])


def yaml_comment(text: str, indent: int = 0) -> list[str]:
    """Return any text as wrapped lines of YAML comment, indented by `indent` spaces."""
    prefix = " " * indent + "# "
    return textwrap.wrap(printable(text), _COMMENT_WIDTH, initial_indent=prefix, subsequent_indent=prefix)


def printable(text: str) -> str:
    """Replace each line break and each invisible character in the text by its escape, such as \\u2028."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def read_yaml(path: Path) -> Any:
    """Read a YAML file in any common encoding, and return its content. Any problem raises a `ConfigError`."""
    try:
        if path.stat().st_size > limits.YAML_BYTES:
            raise ConfigError(f"{path}: larger than {limits.YAML_BYTES:,} bytes, the limit for a YAML file.")
        raw = path.read_bytes()
        encoding = detect_encoding(raw)
        text = raw.decode(encoding)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise ConfigError(
            f"{path}{line_suffix(error)}: a byte cannot be read as text. Save the file as UTF-8."
        ) from error
    if not encoding.startswith("utf"):
        say(Caution(f"{path} is read as {encoding}. If its letters come out wrong, save it as UTF-8."))
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Parse YAML text, and return its content. `source` names the text in the `ConfigError` that a problem raises."""
    # Text pasted from a web page or a word processor is indented with no-break spaces.
    text = text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    text = re.sub(r"[ \t]+(?=\r?$)", "", text, flags=re.MULTILINE)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_tree(root, source, {})
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(f"{source}{line}: not valid YAML: {error.problem}.{_syntax_hint(error)}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(f"{source}: not valid YAML: {str(error).splitlines()[0]}.") from error
    except RecursionError as error:
        raise ConfigError(f"{source}: nested too deeply, or an alias contains itself.") from error


def _syntax_hint(error: yaml.MarkedYAMLError) -> str:
    """Return a sentence of advice for a common YAML syntax error, starting with a space, or "" if there is none."""
    if "double-quoted" in str(error.context):
        return " Put a Windows path in single quotes, or in none."
    if "'\\t'" in str(error.problem):
        return " Indent with spaces, not tabs."
    if "but got '{'" in str(error.problem):
        return " Put a name with braces in quotes."
    return ""


def _check_tree(node: yaml.Node, source: str, sizes: dict[int, int]) -> int:
    """Refuse repeated keys and aliases that expand past the limit, and return the number of values under a YAML node.

    `sizes` caches that number by the id of each node, so that a node with many aliases is visited only once.
    """
    if id(node) not in sizes:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
            seen = set()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
                if key.value in seen:
                    raise ConfigError(f"{source}, line {key.start_mark.line + 1}: the key '{key.value}' is repeated.")
                seen.add(key.value)
        sizes[id(node)] = 1 + sum(_check_tree(child, source, sizes) for child in children)
    if sizes[id(node)] > limits.YAML_VALUES:
        raise ConfigError(f"{source}: its aliases expand to more than {limits.YAML_VALUES:,} values, the limit.")
    return sizes[id(node)]
