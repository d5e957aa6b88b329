"""Turns rustdoc's JSON into what users may rely on, and finds what a later version breaks.

A type is known by a path that users can write, so it may move between private modules, or be
renamed behind a public alias. Signatures must otherwise be the same, down to the names of their
generic parameters.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

Json = Any
# Where an item is defined, which may be a private module.
Origin = tuple[str, ...]
# What is promised, and the signature that it has.
Promise = tuple[str, str]

# The compiler implements these, and stable Rust cannot name them.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}


@dataclass(frozen=True)
class Item:
    crate: Json
    id: int

    @property
    def record(self) -> Json:
        return self.crate["index"][str(self.id)]

    @property
    def kind(self) -> str:
        return str(next(iter(self.record["inner"])))

    @property
    def inner(self) -> Json:
        return self.record["inner"][self.kind]

    @property
    def name(self) -> str:
        return str(self.record["name"])

    @property
    def is_exhaustive(self) -> bool:
        return "non_exhaustive" not in self.record["attrs"]

    def others(self, ids: list[int | None]) -> list["Item"]:
        return [Item(self.crate, other) for other in ids if other is not None]

    def origin_of(self, other: int) -> Origin:
        return tuple(self.crate["paths"].get(str(other), {}).get("path", ()))


class Api:
    """The public items of some crates, by every path that leads to them."""

    def __init__(self, crates: list[Json]) -> None:
        items = (Item(crate, int(key)) for crate in crates for key in crate["index"])
        self.defined = {item.origin_of(item.id): item for item in items if item.origin_of(item.id)}
        self.public: list[tuple[str, Item]] = []
        self.foreign: list[Promise] = []
        for crate in crates:
            root = Item(crate, crate["root"])
            self.add(root.name, root)

    def add(self, path: str, item: Item) -> None:
        self.public.append((path, self.behind_alias(item)))
        if item.kind == "module":
            self.add_members(path, item)

    def add_members(self, path: str, parent: Item) -> None:
        for member in parent.others(parent.inner["variants" if parent.kind == "enum" else "items"]):
            if member.kind == "use":
                self.add_reexport(path, member)
            elif member.kind != "impl":
                self.add(f"{path}::{member.name}", member)

    def add_reexport(self, path: str, use: Item) -> None:
        origin = use.origin_of(use.inner["id"])
        target = self.defined.get(origin)
        if target is None:
            self.foreign.append((f"re-export {path}::{use.inner['name']}", "::".join(origin)))
        elif use.inner["is_glob"]:
            self.add_members(path, target)
        else:
            self.add(f"{path}::{use.inner['name']}", target)

    def behind_alias(self, item: Item) -> Item:
        """The type that `item` merely gives another name, or else `item`."""
        if item.kind != "type_alias" or "resolved_path" not in item.inner["type"]:
            return item
        path = item.inner["type"]["resolved_path"]
        arguments = (path["args"] or {}).get("angle_bracketed", {}).get("args", [])
        passed = [given.get("lifetime") or given.get("type", {}).get("generic") for given in arguments]
        target = self.defined.get(item.origin_of(path["id"]))
        if target is None or passed != [taken["name"] for taken in item.inner["generics"]["params"]]:
            return item
        return self.behind_alias(target)


class Promises:
    """What an API promises, with each type named by its first path among `known_paths`."""

    def __init__(self, api: Api, known_paths: set[str]) -> None:
        self.api = api
        self.names: dict[Origin, str] = {}
        for path, item in sorted(api.public, key=lambda pair: (pair[0] not in known_paths, pair[0])):
            self.names.setdefault(item.origin_of(item.id), path)
        self.all = set(api.foreign)
        # The items that an implementation of each trait must have.
        self.required: dict[str, set[str]] = {}
        for path, item in api.public:
            self.all.update(self.of_item(path, item))

    def of_item(self, path: str, item: Item) -> Iterator[Promise]:
        yield f"{item.kind} {path}", self.text(item, signature(item))
        if item.kind == "function" and item.inner["header"]["is_const"]:
            yield f"that {path} is const", ""
        if item.kind in ("struct", "variant"):
            yield from self.of_fields(path, item)
        if item.kind == "enum":
            yield from self.of_variants(path, item)
        if item.kind == "trait":
            yield from self.of_trait(path, item)
        if item.kind in ("struct", "enum", "union", "trait"):
            for block in item.others(item.inner.get("impls") or item.inner.get("implementations", [])):
                yield from self.of_impl(path, block)

    def of_fields(self, path: str, item: Item) -> Iterator[Promise]:
        shape = item.inner["kind"]
        form, body = (shape, []) if isinstance(shape, str) else next(iter(shape.items()))
        ids: Json = body["fields"] if isinstance(body, dict) else body
        has_private = body["has_stripped_fields"] if isinstance(body, dict) else None in ids
        fields = item.others(ids)
        for field in fields:
            yield f"field {path}.{field.name}", self.text(field, field.inner)
        if item.is_exhaustive and not has_private:
            yield f"the full list of fields of {path}", f"{form} {sorted(f.name for f in fields)}"

    def of_variants(self, path: str, item: Item) -> Iterator[Promise]:
        variants = item.others(item.inner["variants"])
        for variant in variants:
            yield from self.of_item(f"{path}::{variant.name}", variant)
        if item.is_exhaustive:
            yield f"the full list of variants of {path}", str([variant.name for variant in variants])

    def of_trait(self, path: str, item: Item) -> Iterator[Promise]:
        self.required[path] = set()
        if item.inner["is_dyn_compatible"]:
            yield f"that {path} can be dyn", ""
        for member in item.others(item.inner["items"]):
            yield from self.of_item(f"{path}::{member.name}", member)
            default = {"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[member.kind]
            if not member.inner[default]:
                self.required[path].add(member.name)

    def of_impl(self, path: str, block: Item) -> Iterator[Promise]:
        inner, members = block.inner, block.others(block.inner["items"])
        if inner["blanket_impl"] or inner["is_negative"]:
            return
        head = self.text(block, [inner["trait"], inner["for"], inner["generics"]])
        if inner["trait"] is None:
            for member in members:
                for what, text in self.of_item(f"{path}::{member.name}", member):
                    yield what, f"{text} in {head}"
        elif (trait := self.name_of(block, inner["trait"])).split("::")[-1] not in UNSTABLE_TRAITS:
            types = {member.name: member.inner for member in members if member.kind == "assoc_type"}
            yield f"an impl of {trait} that involves {path}", f"{head} {self.text(block, types)}"

    def text(self, item: Item, value: Json) -> str:
        return json.dumps(self.portable(item, value), sort_keys=True)

    def portable(self, item: Item, value: Json) -> Json:
        """`value` with names in place of ids, which differ from one run to the next."""
        if isinstance(value, list):
            return [self.portable(item, part) for part in value]
        if not isinstance(value, dict):
            return value
        if "id" in value and "path" in value:
            return [self.name_of(item, value), self.portable(item, value["args"])]
        return {key: self.portable(item, part) for key, part in value.items() if part}

    def name_of(self, item: Item, reference: Json) -> str:
        origin = item.origin_of(reference["id"])
        if (defined := self.api.defined.get(origin)) is not None:
            target = self.api.behind_alias(defined)
            origin = target.origin_of(target.id)
        if not origin:
            return str(reference["path"].split("::")[-1])
        return self.names.get(origin, f"{origin[0]}::{origin[-1]}")


def signature(item: Item) -> Json:
    """The parts of an item that its users depend on, leaving out its members."""
    inner = item.inner
    if item.kind == "function":
        inputs = [[name == "self", type_] for name, type_ in inner["sig"]["inputs"]]
        header = inner["header"] | {"is_const": False}
        return [inputs, inner["sig"]["output"], inner["generics"], header]
    parts = ("type", "generics", "bounds", "is_unsafe", "is_mutable", "discriminant")
    return {part: inner.get(part) for part in parts} if isinstance(inner, dict) else None


def breaks(released: Api, today: Api) -> list[str]:
    known_paths = {path for path, _ in released.public}
    old, new = Promises(released, known_paths), Promises(today, known_paths)
    kept = {what for what, _ in new.all}
    found = {f"{'changed' if what in kept else 'removed'}: {what}" for what, _ in old.all - new.all}
    for trait, required in old.required.items():
        added = new.required.get(trait, set()) - required
        found.update(f"has no default: {trait}::{name}" for name in added)
    return sorted(found)
