"""YAML as people save and type it, read into plain data that remembers where each key stood.

Scalars stay text, and the schema gives them their types. That spares users YAML 1.1's guesses,
under which `1e-3` is a string, `010` is eight and a folder called `no` is false.
"""

import codecs
import re
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from torchfw.spelling import did_you_mean
from torchfw.training.config.custom_options import typed_if_option
from torchfw.training.config.shipped import shipped_configs
from torchfw.training.errors import UserError

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 100_000, 20, 20_000
DECIMAL_COMMA = "write decimals with a point, as in 0.05"

_OVERRIDE = "command line"
_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"
_BACKSLASH = "in double quotes a backslash starts an escape; put a Windows path in single quotes"
_PATH_KEY = re.compile(r"data\.root|model\.(weights|name)")
_ESCAPED = re.compile("[\0-\x1f\x85\xa0\u2028\u2029]")  # what \n, \t, \_ and their like become
_STANDARD_TAG = re.compile(r"tag:yaml\.org,2002:[a-z]+")
# [0,05], [0.1, 0,5] or [0,1, 0,5], as opposed to [16,32].
_COMMAS_IN_LIST = re.compile(r"[\[ ]\d+,0\d|, +0,\d+ *[,\]]|^\[ *\d+,\d+([,;] +\d+,\d+)+ *\]$")


@dataclass
class Document:
    """Settings not yet validated, and the place of each dotted key for error messages."""

    values: dict[str, Any] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    overridden: dict[str, Any] = field(default_factory=dict)  # what the command line gave

    def error(self, key: str, problem: str) -> UserError:
        known = key
        while known and known not in self.places:
            known = known.rpartition(".")[0]
        place = self.places.get(known)
        inner_places = [p for k, p in self.places.items() if k.startswith(f"{key}.")]
        if _OVERRIDE in inner_places and place != _OVERRIDE:
            place = f"{place} with the {_OVERRIDE}'s changes"
        return UserError(": ".join(filter(None, (place, key, problem))))

    def override(self, key: str, value: Any) -> None:
        self.set(key, value, _OVERRIDE)
        for earlier in list(self.overridden):
            if earlier == key or earlier.startswith(f"{key}."):
                del self.overridden[earlier]
        self.overridden[key] = value

    def set(self, key: str, value: Any, place: str) -> None:
        """Replace the value at a dotted key, in which a number indexes a list."""
        self.places = {k: p for k, p in self.places.items() if not k.startswith(f"{key}.")}
        self.places[key] = place
        parts = key.split(".")
        if len(parts) > MAX_DEPTH:
            raise UserError(f"{place}: a key is {_TOO_DEEP}")
        node: Any = self.values
        for depth, part in enumerate(parts, start=1):
            slot: Any = part
            if isinstance(node, list):
                if part not in map(str, range(len(node))):
                    raise self.error(key, f"no item {part!r} in a list of {len(node)}, from 0")
                slot = int(part)
            elif not isinstance(node, dict):
                raise self.error(key, f"{parts[depth - 2]} is a single value, with no keys")
            elif (
                part == "constraint"
                and node.get(part, "") is None
                and parts[depth:] not in ([], ["type"])
            ):
                raise self.error(key, "the constraint is null here, so it has no such key")
            elif part not in node:
                self.places[".".join(parts[:depth])] = place
                node[part] = None
            if depth == len(parts):
                node[slot] = deepcopy(value)
            elif node[slot] is None:
                node[slot] = {}
            elif part == "constraint" and isinstance(node[slot], str):
                node[slot] = {"type": node[slot]}
            node = node[slot]


def read_document(config: str | Path, overrides: Iterable[str] = ()) -> Document:
    """Read a file, or a shipped config by name, and apply `key=value` overrides."""
    path = find_config(config)
    reader = _YamlReader(str(path), numbered=True)
    values = reader.read(_decode(path))
    if not isinstance(values, dict):
        raise UserError(f"{path}: expected settings such as 'train: {{epochs: 5}}'")
    document = Document(values, reader.places)
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not (key and equals and text):
            raise UserError(
                f"expected key=value with no spaces around '=', got {override!r}; "
                "write, for example, data.root=my_photos or train.epochs=5"
            )
        # Only a list, a mapping or a quotation is YAML here: a path may hold ': ' or ' #'.
        is_yaml = text[0] in "[{'\"" or text.lower() == "null" or text == "~"
        reader = _YamlReader(f"{_OVERRIDE}: {key}")
        value = reader.read(text, key) if is_yaml else typed_if_option(key, text)
        document.override(key, value)
    return document


def find_config(config: str | Path) -> Path:
    path = Path(config).expanduser()
    if path.is_dir() and path.name != str(config):
        raise UserError(
            f"{path} is a folder, not a config; to go on with a run: --out DIR --resume"
        )
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_configs()
    name = path.name.removesuffix(".yaml")
    if name in shipped and path.parent in (Path(), Path("configs")):
        return shipped[name]
    raise UserError(
        f"no config file or shipped config {str(config)!r}{did_you_mean(name, shipped)}"
    )


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise UserError(f"{path}: a config may be at most {MAX_BYTES:,} bytes")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.find(b"\0") == 0:  # With no mark, UTF-16 shows in its first character's zero byte.
        encoding = "utf-16-be"
    elif raw.find(b"\0") == 1:
        encoding = "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: cannot read this text; save it as UTF-8") from None


def _has_backslash_in_quotes(text: str, error: Any) -> bool:
    """Whether the scanner stopped in double quotes that hold a backslash."""
    quoted = text[error.context_mark.index : error.problem_mark.index + 1]
    return quoted.startswith('"') and "\\" in quoted


def _is_garbled_path(key: str, value: str) -> bool:
    r"""Such as "C:\new\train", which is valid YAML for a text with a line break and a tab."""
    is_path = _PATH_KEY.search(key) or re.match("[A-Z]:", value)
    return bool(is_path and _ESCAPED.search(value)) and not value.startswith("/")


class _Composer(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem=_TOO_DEEP, problem_mark=self.peek_event().start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _YamlReader:
    """Turns PyYAML's node graph into plain data, within the limits."""

    def __init__(self, source: str, numbered: bool = False) -> None:
        self.source, self.numbered = source, numbered
        self.places: dict[str, str] = {}
        self.count = 0

    def read(self, text: str, key: str = "") -> Any:
        self.text = text
        try:
            root = yaml.compose(text, _Composer)
        except yaml.MarkedYAMLError as error:
            mark: Any = error.problem_mark
            problem = " ".join(filter(None, (error.context, error.problem)))
            if text[mark.index : mark.index + 1] == "\t":
                problem = "a tab, where YAML allows only spaces"
            elif text.startswith("```", mark.index):
                problem = "a Markdown fence; remove the lines with ```"
            elif (space := text.find("\xa0", 0, mark.index + 1)) >= 0:
                line = text.count("\n", 0, space) + 1
                problem += (
                    f"; line {line} has a no-break space, which YAML does not take as a space"
                )
            elif "quoted scalar" in problem and _has_backslash_in_quotes(text, error):
                problem += f"; {_BACKSLASH}"
            elif "alias" in problem:
                problem += "; put a pattern that starts with * in quotes"
            raise UserError(
                f"{self.place(mark.line)}, column {mark.column + 1}: {problem}"
            ) from None
        except yaml.reader.ReaderError as error:
            place = self.place(text.count("\n", 0, error.position))
            raise UserError(f"{place}: a control character; is this a text file?") from None
        return None if root is None else self.convert(root, key, 1)

    def place(self, line: int) -> str:
        return f"{self.source}, line {line + 1}" if self.numbered else self.source

    def refuse(self, node: Any, problem: str) -> UserError:
        return UserError(f"{self.place(node.start_mark.line)}: {problem}")

    def convert(self, node: Any, key: str, depth: int) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise self.refuse(node, f"more than {MAX_VALUES:,} values, with aliases expanded")
        if depth > MAX_DEPTH:
            raise self.refuse(node, f"{_TOO_DEEP}, with aliases expanded")
        if not _STANDARD_TAG.fullmatch(node.tag):
            raise self.refuse(node, f"a config is plain data, and cannot hold the tag {node.tag}")
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key, depth)
        if isinstance(node, yaml.SequenceNode):
            written = self.text[node.start_mark.index : node.end_mark.index]
            if node.flow_style and _COMMAS_IN_LIST.search(written):
                raise self.refuse(node, f"{key}: {DECIMAL_COMMA}")
            for i, item in enumerate(node.value):
                self.places[f"{key}.{i}"] = self.place(item.start_mark.line)
            return [self.convert(v, f"{key}.{i}", depth + 1) for i, v in enumerate(node.value)]
        if node.style == '"' and _is_garbled_path(key, node.value):
            raise self.refuse(node, f"{key}: this reads as {node.value!r:.60}, since {_BACKSLASH}")
        is_home = key == "data.root" and node.value == "~"
        if node.tag.endswith(":null") and not is_home:
            return None
        return node.value if node.style else typed_if_option(key, node.value)

    def mapping(self, node: Any, prefix: str, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name, value in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise self.refuse(name, "a key must be a plain name")
            if name.tag.endswith(":merge"):
                bases = self.convert(value, prefix, depth + 1)
                for base in bases if isinstance(bases, list) else [bases]:
                    if not isinstance(base, dict):
                        raise self.refuse(name, "<< takes a mapping, or a list of them")
                    merged = base | merged
                continue
            key = f"{prefix}.{name.value}" if prefix else name.value
            if name.value in own:
                raise self.refuse(name, f"duplicate key {key!r}, first at {self.places[key]}")
            # Inside braces, `lr: 0,05` parses as lr: 0 and a key 05.
            start = name.start_mark.index
            if own and re.fullmatch(r"\d,\d", self.text[start - 2 : start + 1]):
                raise self.refuse(name, f"{prefix}.{list(own)[-1]}: {DECIMAL_COMMA}")
            if ":" in name.value and value.value == "":
                raise self.refuse(name, f"put a space after the colon in {name.value!r}")
            self.places[key] = self.place(name.start_mark.line)
            own[name.value] = self.convert(value, key, depth + 1)
        return merged | own
