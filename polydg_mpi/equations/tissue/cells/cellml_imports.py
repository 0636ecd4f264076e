"""A CellML document with its imports written into it, since myokit follows none.

Only local files are opened, and no external entity or document type is.
"""

import re
from collections.abc import Collection, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lxml import etree

from polydg_mpi.errors import InputError

_NAMESPACES = [f"http://www.cellml.org/cellml/{version}#" for version in ("1.0", "1.1", "2.0")]
_HREF = "{http://www.w3.org/1999/xlink}href"
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}RDF"
_IDS = ("id", "{http://www.cellml.org/metadata/1.0#}id")
_REMOTE = re.compile(r"[a-z][a-z0-9+.-]+:|[/\\]{2}", re.IGNORECASE)
_DEEPEST = 50


def flattened(path: Path) -> Any:
    """The root element of the file, without imports."""
    return _flattened(path, (), {})


def is_version_2(root: Any) -> bool:
    return _namespace(root) == _NAMESPACES[2]


def _namespace(element: Any) -> str:
    return str(etree.QName(element).namespace)


def _tag(root: Any, name: str) -> str:
    return f"{{{_namespace(root)}}}{name}"


def _named(root: Any, kind: str) -> dict[str, Any]:
    return {element.get("name"): element for element in root.findall(_tag(root, kind))}


def _parsed(path: Path) -> Any:
    options = {"remove_comments": True, "remove_pis": True, "no_network": True, "load_dtd": False}
    try:
        content = path.read_bytes()
        root = etree.fromstring(content, etree.XMLParser(resolve_entities=False, **options))
        declarations = root.getroottree().docinfo.internalDTD
        entities = [] if declarations is None else declarations.entities()
        if external := [entity.name for entity in entities if entity.system_url is not None]:
            raise InputError(f"{path}: the external entity {external[0]} is not read. Write its text in its place")
        if entities:
            root = etree.fromstring(content, etree.XMLParser(resolve_entities=True, **options))
    except (OSError, etree.LxmlError) as error:
        raise InputError(f"{path}: cannot read CellML: {' '.join(str(error).split())}. Give a valid file") from None
    if _namespace(root) not in _NAMESPACES:
        raise InputError(f"{path}: cannot read CellML: this XML is not of version 1.0, 1.1 or 2.0. Give a valid file")
    return root


def _flattened(path: Path, importers: tuple[Path, ...], done: dict[Path, Any]) -> Any:
    place = path.resolve()
    if place in (importer.resolve() for importer in importers):
        chain = " → ".join(file.name for file in (*importers, path))
        raise InputError(f"{importers[0]}: the imports form a cycle, {chain}. Remove one of them")
    if len(importers) > _DEEPEST:
        raise InputError(f"{importers[0]}: the imports are nested more than {_DEEPEST} deep. Join some of the files")
    if place not in done:
        root = _parsed(path)
        for request in root.findall(_tag(root, "import")):
            file = _local_file(path, request)
            source = deepcopy(_flattened(file, (*importers, path), done))
            if is_version_2(source) != is_version_2(root):
                raise InputError(f"{path}: it and {file} mix CellML 2.0 with 1.x. Convert one of them")
            for kind in ("units", "component"):
                for wanted in request.findall(_tag(root, kind)):
                    if wanted.get("name") is None or wanted.get(f"{kind}_ref") not in _named(source, kind):
                        known = ", ".join(map(str, _named(source, kind)))
                        raise InputError(
                            f"{path}, line {wanted.sourceline}: {file} has no {kind} '{wanted.get(f'{kind}_ref')}' to "
                            f"import as '{wanted.get('name')}'. It has: {known or 'none'}"
                        )
            _merge(root, request, _in_namespace(source, _namespace(root)))
            root.remove(request)
        done[place] = root
    return done[place]


def _local_file(path: Path, request: Any) -> Path:
    href, where = request.get(_HREF, "").strip(), f"{path}, line {request.sourceline}"
    if _REMOTE.match(unquote(href)):
        raise InputError(
            f"{where}: the import {href} is a URL, and only local files are opened. Save that file beside the model, "
            "and give its name"
        )
    file = path.parent / unquote(href).replace("\\", "/")
    if not file.is_file():
        raise InputError(f"{where}: the import '{href}' is missing. Put that file at {file}, or mend the xlink:href")
    return file


def _in_namespace(source: Any, namespace: str) -> Any:
    """A file of version 1.1 may import one of 1.0."""
    old, new = f"{{{_namespace(source)}}}", f"{{{namespace}}}"
    if old != new:
        for element in source.iter(etree.Element):
            element.tag = element.tag.replace(old, new)
            if f"{old}units" in element.attrib:
                element.set(f"{new}units", element.attrib.pop(f"{old}units"))
    return source


def _free(name: str, taken: Collection[str]) -> str:
    return next(spelling for n in range(1, len(taken) + 2) if (spelling := name + f"_{n}" * (n > 1)) not in taken)


def _merge(root: Any, request: Any, source: Any) -> None:
    """Add what one import asks for to the root."""
    units, attributes = _tag(root, "units"), ("units", _tag(root, "units"))
    # Each file has its own names for units, and a component's own units hide those of its file.
    taken = {element.get("name") for document in (root, source) for element in document.iter(units)}
    renamed: dict[str, str] = {}
    for name in _named(source, "units"):
        taken.add(renamed.setdefault(name, _free(str(name), taken)))
    for element in source.iter(etree.Element):
        for attribute in ("name",) if element.tag == units else attributes:
            if element.get(attribute) in renamed:
                element.set(attribute, renamed[element.get(attribute)])

    added = []
    for wanted in request.findall(units):
        added.append(etree.Element(units, name=wanted.get("name")))
        etree.SubElement(added[-1], _tag(root, "unit"), units=renamed[wanted.get("units_ref")])
    for wanted in request.findall(_tag(root, "component")):
        _add(root, _subtree(root, source, wanted.get("component_ref"), wanted.get("name")), added)
    _add(root, added[: len(request.findall(units))], [])
    definitions = _named(source, "units")
    while added:
        used = [element.get(attribute) for element in added.pop().iter(etree.Element) for attribute in attributes]
        _add(root, [definitions.pop(name) for name in dict.fromkeys(used) if name in definitions], added)
    if request.find(_tag(root, "component")) is not None:
        root.extend(source.findall(_RDF))  # it may mark the potential and the stimulus


def _add(root: Any, elements: list[Any], added: list[Any]) -> None:
    """Append to both, without the identifiers that the root has already."""
    ids = {element.get(attribute) for element in root.iter(etree.Element) for attribute in _IDS} - {None}
    for element in (inner for outer in elements for inner in outer.iter(etree.Element)):
        for attribute in _IDS:
            if element.get(attribute) in ids:
                del element.attrib[attribute]
    root.extend(elements)
    added += elements


def _subtree(root: Any, source: Any, top: str, name: str) -> list[Any]:
    """Copies of a component, of those that it encapsulates and of their connections. The root gets their hierarchy."""
    parents, components = _parents(source), _named(source, "component")
    taken, names, pending = {element.get("name") for element in root.iter(_tag(root, "component"))}, {top: name}, [top]
    while pending:
        parent = pending.pop()
        for child in components:
            if parents.get(child) == parent and child not in names:
                taken.add(names.setdefault(child, _free(child, taken)))
                pending.append(child)
    copies = []
    for old, new in names.items():
        copies.append(deepcopy(components[old]))
        copies[-1].set("name", new)
    for connection in map(deepcopy, source.findall(_tag(root, "connection"))):
        ends = connection if is_version_2(root) else connection.find(_tag(root, "map_components"))
        if ends is not None and all(ends.get(f"component_{k}") in names for k in (1, 2)):
            for k in (1, 2):
                ends.set(f"component_{k}", names[ends.get(f"component_{k}")])
            copies.append(connection)
    if len(names) > 1:
        _encapsulate(root, {names[child]: names[parents[child]] for child in names if child != top})
    return copies


def _parents(root: Any) -> dict[str, str]:
    """The component that encapsulates each one."""
    reference, kind = _tag(root, "component_ref"), f"{_tag(root, 'relationship_ref')}[@relationship='encapsulation']"
    groups = [group for group in root.findall(_tag(root, "group")) if group.find(kind) is not None]
    return {
        child.get("component"): parent.get("component")
        for group in (*groups, *root.findall(_tag(root, "encapsulation")))
        for parent in group.iter(reference)
        for child in parent.findall(reference)
    }


def _encapsulate(root: Any, parents: Mapping[str, str]) -> None:
    if is_version_2(root):  # it allows one such element, with each component once
        parents = _parents(root) | dict(parents)
        etree.strip_elements(root, _tag(root, "encapsulation"))
        group = etree.SubElement(root, _tag(root, "encapsulation"))
    else:
        group = etree.SubElement(root, _tag(root, "group"))
        etree.SubElement(group, _tag(root, "relationship_ref"), relationship="encapsulation")
    references = {n: etree.Element(_tag(root, "component_ref"), component=n) for n in (*parents.values(), *parents)}
    for name, reference in references.items():
        (references[parents[name]] if name in parents else group).append(reference)
