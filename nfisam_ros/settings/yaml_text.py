"""YAML as settings are written in it, with errors fit to show."""

import re
from typing import Any

import yaml

from nfisam_ros.errors import InputError

_MOST_CHARACTERS = 200_000
_NULLS = "~", "null", "Null", "NULL"
_ZERO_WIDTH = re.compile("[\u200b\u2060]")
_OTHER_SPACES = "[\xa0\u2000-\u200a\u202f\u205f\u3000]"
_LAYOUT_SPACE = re.compile(rf"(?<!\w){_OTHER_SPACES}|{_OTHER_SPACES}(?!\w)")
"""Text from a web page has these for spaces, and YAML takes them for letters. Between two words one may be an id's."""


class _TextLoader(yaml.BaseLoader):
    """Scalars stay text, so an id such as 007 survives and each setting reads its own type. Null is empty."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        for _, value in node.value:
            if isinstance(value, yaml.ScalarNode) and not value.style and value.value in _NULLS:
                value.value = ""
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, source: str) -> Any:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{source} is longer than the {_MOST_CHARACTERS} characters that parameters may take")
    try:
        return yaml.load(_LAYOUT_SPACE.sub(" ", _ZERO_WIDTH.sub("", text)), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source} is not YAML: {str(error).splitlines()[0]}") from None
