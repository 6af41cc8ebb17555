# SPDX-License-Identifier: GPL-3.0-or-later
"""YAML as plain mappings, lists and text, with the line of each key.

Scalars stay text for the schema to interpret, so that 1e6, 010 and `no` mean what their field
says they mean. Tags are refused, so nothing in a file can run.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from typing import Any

import yaml

from arraycal.errors import ArraycalError
from arraycal.support import checks, limits
from arraycal.text.schema import Location, plain_key

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DEEPEST = 12
_SETTING = re.compile(
    r"\s*\w+\s*(?:[=;].*|\s[-+\[{.\d][^a-z]*(?:[ij]|db|e[-+]?\d+)?|\s(?:star|chain|all_pairs))",
    re.I,
)
"""A word and a value, without the colon between them."""


def parse_yaml(text: str, top_keys: Collection[str]) -> tuple[Any, dict[Location, int]]:
    """The data and its lines. Lines of title before the first of `top_keys` are passed over."""
    events = yaml.parse(_tidied(text, top_keys), _LOADER)
    builder = _Builder(e for e in events if isinstance(e, yaml.NodeEvent | yaml.CollectionEndEvent))
    try:
        first = next(builder.events, None)
        if first is None:
            raise ArraycalError("the file is empty")
        data = builder.node(first, ())
        for later in builder.events:
            if builder.node(later, ()) is not None:
                raise ArraycalError(f"line {_line(later)}: a second YAML document starts here")
    except yaml.MarkedYAMLError as error:
        line = (error.problem_mark.line if error.problem_mark else 0) + 1
        raise ArraycalError(f"line {line}: this is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise ArraycalError(f"this is not valid YAML: {str(error).splitlines()[0]}") from None
    return data, builder.lines


class _Dumper(yaml.SafeDumper):
    """Writes text that holds a number without quotes, as it was read."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        return self.DEFAULT_SCALAR_TAG if tag.endswith((":int", ":float", ":bool")) else tag


for _kind in (int, float, bool):
    _Dumper.add_representer(_kind, lambda dumper, value: dumper.represent_str(str(value).lower()))


def dump_yaml(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)


def _tidied(text: str, top_keys: Collection[str]) -> str:
    """Undoes what word processors do to quotes and tabs, and blanks any title lines."""
    text = text.translate({0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'"})
    lines = [line.expandtabs(2).rstrip() for line in text.split("\n")]
    for number, line in enumerate(lines[:10]):
        words = re.findall(r"\w+", line.lower())
        if line.lstrip().startswith("#") or not words:
            continue
        is_setting = _SETTING.fullmatch(line)
        if ":" in line or (words[0] in top_keys and not is_setting) or line.lstrip()[0] in "-[{%":
            break
        if is_setting and (key := difflib.get_close_matches(words[0], top_keys, 1, 0.75)):
            raise ArraycalError(
                f"line {number + 1}: {line.strip()!r} is neither a title nor a key with its value: "
                f"did you mean `{key[0]}: ...`? A title can start with #"
            )
        if len(words) <= 2:
            warning = "line %d, %a, is taken for a title. Start it with #."
            checks.warn(warning, number + 1, line[:80])
        lines[number] = ""
    return "\n".join(lines)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.lines: dict[Location, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliased = 0

    def node(self, event: Any, place: Location) -> Any:
        where = f"line {_line(event)}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise ArraycalError(f"{where}: the alias *{event.anchor} is undefined")
            aliased, size = self._anchors[event.anchor]
            self._values, self._aliased = self._values + size, self._aliased + size
            if self._aliased > limits.ALIASED_VALUES:
                raise ArraycalError(
                    f"{where}: aliases stand for over {limits.ALIASED_VALUES:,} values"
                )
            return aliased
        before = self._values
        self._values = self._values + 1
        if event.tag is not None or len(place) > _DEEPEST:
            raise ArraycalError(f"{where}: YAML tags and such deep nesting are not allowed")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            empty = not event.style and event.value.lower() in ("", "~", "null")
            value = None if empty else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._item(item, (*place, k)) for k, item in enumerate(self._children())]
        else:
            value = self._mapping(place)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _item(self, event: Any, place: Location) -> Any:
        if not isinstance(event, yaml.ScalarEvent):
            self.lines[place] = _line(event)
        return self.node(event, place)

    def _mapping(self, place: Location) -> dict[str, Any]:
        mapping = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                raise ArraycalError(f"line {_line(event)}: a key must be a plain name")
            key = plain_key(event.value)
            if key in mapping:
                raise ArraycalError(f"line {_line(event)}: the key `{key}` is given twice")
            self.lines[(*place, key)] = _line(event)
            mapping[key] = self.node(next(self.events), (*place, key))
        return mapping
