"""YAML as people type it, within limits."""

import itertools
import re
import warnings
from typing import Any

import yaml

_MAX_NODES, _MAX_DEPTH = 100_000, 20
_UNQUOTED = re.compile(r"mapping values are not allowed|but got '[{\[]'")


class _Loader(yaml.SafeLoader):
    """Numbers as in YAML 1.2: ``1e-3`` is one, ``010`` is ten, and ``0:4``, dates and ``no`` are text."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise ValueError(f"it nests more than {_MAX_DEPTH} levels deep")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in (
    ("null", r"~|null|Null|NULL|"),
    ("bool", r"true|True|TRUE|false|False|FALSE"),
    ("int", r"[-+]?[0-9]{1,30}"),
    (
        "float",
        r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)",
    ),
    ("merge", "<<"),
):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def _check_commas(node: yaml.Node, source: str) -> None:
    """In ``[0,5, 1,5]`` the commas without a space are likely decimal ones."""
    pairs = [(a, b) for a, b in itertools.pairwise(node.value) if a.end_mark.line == b.start_mark.line]
    tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
    if len(tight) < len(pairs) and any(a.tag.endswith("int") and str(b.value).isdecimal() for a, b in tight):
        warnings.warn(
            f"{source}, line {node.start_mark.line + 1}: each comma separates, so this list has {len(node.value)} "
            "values; write a fraction with a decimal point",
            stacklevel=1,
        )


def _inspect(root: yaml.Node, source: str) -> None:
    """Refuse duplicate keys, and aliases that expand without bound, before anything is built."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        if isinstance(node, yaml.ScalarNode):
            continue
        children = node.value
        if isinstance(node, yaml.MappingNode):
            lines: dict[str, int] = {}
            for key, _ in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    raise ValueError(f"line {key.start_mark.line + 1}: a key must be plain text")
                if key.value in lines:
                    raise ValueError(
                        f"duplicate key {key.value!r}, on lines {lines[key.value]} and {key.start_mark.line + 1}"
                    )
                lines[key.value] = key.start_mark.line + 1
                key.tag = key.tag if key.value == "<<" else "tag:yaml.org,2002:str"
            children = [value for _, value in node.value]
        else:
            _check_commas(node, source)
        seen += len(children)
        if seen > _MAX_NODES or depth > _MAX_DEPTH:
            raise ValueError(f"it expands to more than {_MAX_NODES:,} values or {_MAX_DEPTH} levels; check its aliases")
        pending.extend((child, depth + 1) for child in children)


def parse(text: str, source: str) -> Any:
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    if fenced := re.fullmatch(r"(?s)(\s*)```\w* *(\n.*)```\s*", text):  # As copied from a Markdown page.
        text = fenced[1] + fenced[2]
    if indented := re.search(r"(?m)^ *\t[ \t]*[^\s#]", text):
        raise ValueError(f"{source}, line {text.count(chr(10), 0, indented.start()) + 1}: indent with spaces, not tabs")
    try:
        loader = _Loader(text.replace("\t", " "))
        root = loader.get_single_node()
        if root is None:
            return None
        _inspect(root, source)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "\N{REPLACEMENT CHARACTER}" in text:
            raise ValueError(f"{source}{line}: {error.problem}; it is not all UTF-8, so save it as UTF-8") from None
        hint = (
            "; put text that holds a colon, a brace or a bracket in quotes"
            if _UNQUOTED.search(str(error.problem))
            else ""
        )
        raise ValueError(f"{source}{line}: {error.problem} {error.context or ''}".strip() + hint) from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{source}: {str(error).splitlines()[0]}") from None
