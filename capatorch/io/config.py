"""Read YAML configs as people write them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import yaml

from capatorch.io.formats.text import read_text
from capatorch.io.limits import MAX_CONFIG_BYTES, FilePath

CONFIG_VERSION = 1

INTEGER, FLOAT = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"
# PyYAML follows YAML 1.1, in which 1e-4 is text, 010 is 8, 1:30 is 90 and 2024-01-02 is a date.
NUMBERS = {
    INTEGER: r"[-+]?\d+(_\d+)*$",
    FLOAT: r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?$|[-+]?\.(inf|Inf|INF)$|\.(nan|NaN|NAN)$",
}
# Text pasted from a web page or a PDF has these, and YAML takes them for letters.
ODD_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u200b\u202f\u3000"
# Where an ordinary space would have indented a line, or ended a dash or a key, or begun a comment.
MISPLACED_SPACE = re.compile(f"(?:^-?|:)([{ODD_SPACES}])|([{ODD_SPACES}])#")


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in pairs if tag not in NUMBERS and "timestamp" not in tag]
        for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def scan_plain(self) -> yaml.ScalarToken:
        token = super().scan_plain()
        if found := MISPLACED_SPACE.search(token.value):
            space = found[1] or found[2]
            # Text without quotes may run over several lines.
            source = self.buffer[token.start_mark.pointer : token.end_mark.pointer]
            token.start_mark.line += source[: source.index(space)].count("\n")
            name = f"{unicodedata.name(space).lower()} (U+{ord(space):04X})"
            problem = f"it has a {name}, which YAML does not take for a space; type an ordinary one"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=token.start_mark)
        token.value = token.value.rstrip(ODD_SPACES + " ")
        return token

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        # Checked before `<<` merges are applied, which may override keys on purpose.
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                problem = f"the key {key.value!r} appears twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return node


for _tag, _pattern in NUMBERS.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor(INTEGER, lambda _, node: int(node.value))


def read_yaml(path: FilePath, newest: int = CONFIG_VERSION) -> dict[str, Any]:
    """The settings in a YAML file, without their optional `version` key, which is checked."""
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is not None and _count_values(root, {}) > MAX_CONFIG_BYTES:
            raise ValueError(f"its aliases expand to over {MAX_CONFIG_BYTES:,} values")
        config = None if root is None else loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise ValueError(f"{path}{line}: {cause}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply, or an alias contains itself") from None
    if config is None:
        return {}
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold `key: value` pairs, not {config!r:.40}")
    return check_version(config, path, newest)


def parse_value(text: str) -> Any:
    """One value as a config would give it: 1e-4, true, [1, 2] or {name: value}."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError):
        raise ValueError(f"{text!r} is not a value such as 3, 1e-4, true, name or [1, 2]") from None


def check_version(
    config: Mapping[str, Any], source: FilePath, newest: int = CONFIG_VERSION
) -> dict[str, Any]:
    """`config` without its optional `version` key; refuses a version that this release does not know."""
    settings = dict(config)
    version = settings.pop("version", CONFIG_VERSION)
    if type(version) is not int or version < 1:
        raise ValueError(f"{source}: version must be a whole number from 1, not {version!r}")
    if version > newest:
        raise ValueError(
            f"{source} is a version {version} config, but this capatorch reads up to version "
            f"{newest}; upgrade capatorch"
        )
    return settings


def _count_values(node: yaml.Node, known: dict[yaml.Node, int]) -> int:
    if node not in known:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in children for child in pair]
        known[node] = 1 + sum(_count_values(child, known) for child in children)
    return known[node]
