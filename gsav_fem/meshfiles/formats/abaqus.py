"""Abaqus input files: flat ones, and assemblies of parts."""

import re
from collections import Counter, defaultdict
from itertools import count

import numpy as np

from ...parallel import Indices
from ..shapes import FACETS
from . import abaqus_keywords as syntax
from .abaqus_keywords import Keyword
from .abaqus_scope import Scope
from .abaqus_words import REFUSED
from .elements import Elements
from .raw import CellArray, Group, NodeSet, RawMesh, Source, UnusableMesh
from .text import decode

_GEOMETRY = ("NODE", "ELEMENT", "NSET", "ELSET", "INSTANCE", "SYSTEM")
_WRITE_OUT = "Import the file into Abaqus/CAE and write it again, which lists every node."
# Which of our facets is S1, S2 and so on, where the two orders differ.
_FACES = {
    "tetrahedron": [3, 0, 1, 2],
    "hexahedron": [4, 5, 0, 1, 2, 3],
    "prism": [3, 4, 0, 1, 2],
    "pyramid": [4, 0, 1, 2, 3],
}
# Abaqus/CAE saves a set of faces as their nodes, and under that name also the cells beside them.
_CLAIMS = {"ELSET": 0, "NSET": 1, "SURFACE": 2}


def read(source: Source) -> RawMesh:
    text = decode(source.content)
    keywords = list(syntax.keywords(text, source.path.parent))
    _check(keywords)
    scopes = _scopes(keywords)
    elements = Elements([cells for scope in scopes for cells in scope.cell_arrays])
    mesh = RawMesh(np.concatenate([scope.points for scope in scopes]), elements.cell_arrays)
    mesh.is_whole = "ELSET=Line" not in text  # as Gmsh calls its curves

    def nodes_of(places: Indices) -> Indices:
        nodes = [cells.nodes.ravel() for cells in elements.select(places).values()]
        return np.unique(np.concatenate([places[:0], *nodes]))

    for scope in scopes:
        scope.read_sets(nodes_of)
    _add_groups(mesh, scopes, elements)
    names = Counter(keyword.name for keyword in keywords)
    for name in ("PART", "INSTANCE", "ASSEMBLY"):
        if names[name] > names["END" + name]:
            mesh.warnings.append(f"it lacks an *END {name}, so it may be cut short.")
    for name in ("TIE", "EMBEDDED ELEMENT"):
        if names[name.replace(" ", "")]:
            mesh.warnings.append(f"*{name} joins no cells here, so nothing flows between them.")
    return mesh


def _check(keywords: list[Keyword]) -> None:
    for name, options, body in keywords:
        if name in REFUSED:
            raise UnusableMesh(f"the keyword *{REFUSED[name]} cannot be read. {_WRITE_OUT}")
        if name in _GEOMETRY and "<" in body:
            raise UnusableMesh(f"its *{name} uses a *PARAMETER. Write the values out.")
        if name == "INSTANCE" and "PART" not in options:
            raise UnusableMesh("an *INSTANCE is imported from another analysis. Give its own file.")
    if not any(keyword.name == "NODE" for keyword in keywords):
        raise UnusableMesh(
            "it has no *NODE, so it is not an Abaqus mesh. (AVS UCD and others use this suffix "
            "too.) Give the file with the nodes and the elements."
        )
    names = Counter(keyword.name for keyword in keywords)
    if names["PART"] > 1 and not names["INSTANCE"]:
        raise UnusableMesh("it has several parts, but no assembly that places them. Add one.")


def _scopes(keywords: list[Keyword]) -> list[Scope]:
    """The instances, and last what lies outside them."""
    if not any(keyword.name == "INSTANCE" for keyword in keywords):
        return [Scope("", keywords, 0, 0)]
    parts: dict[str, list[Keyword]] = {}
    instances: list[list[Keyword]] = []
    current = outside = list[Keyword]()
    for keyword in keywords:
        if keyword.name == "PART":
            current = parts[keyword.options.get("NAME", "").upper()] = []
        elif keyword.name == "INSTANCE":
            if (part := keyword.options["PART"]).upper() not in parts:
                raise UnusableMesh(f"it has no *PART called {part!r}. Include the part's file.")
            instances.append(current := [keyword, *parts[part.upper()]])
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(keyword)

    scopes: list[Scope] = []
    nodes = elements = 0
    for own in instances:
        scopes.append(scope := Scope(own[0].options.get("NAME", ""), own, nodes, elements))
        scope.points = syntax.placed(scope.points, own[0])
        nodes += len(scope.points)
        elements += sum(len(cells.nodes) for cells in scope.cell_arrays)
    assembly = Scope("", outside, nodes, elements)
    assembly.instances = {scope.name.upper(): scope for scope in scopes}
    return [*scopes, assembly]


def _add_groups(mesh: RawMesh, scopes: list[Scope], elements: Elements) -> None:
    """Element sets get the first tags, then node sets, then surfaces."""
    users = defaultdict(set)
    for scope in scopes:
        surfaces = (surface.options["NAME"].upper() for surface in scope.surfaces())
        for key in (*scope.sets["ELSET"], *scope.sets["NSET"], *surfaces):
            users[key].add(scope)

    def full(scope: Scope, name: str) -> str:
        return f"{scope.name}.{name}" if scope.name and len(users[name.upper()]) > 1 else name

    tags = count(1)
    for scope in scopes:
        for own in scope.sets["ELSET"].values():
            parts = list(elements.select(own.places()).values())
            mesh.groups.append(Group(full(scope, own.name), next(tags), parts, _CLAIMS["ELSET"]))
    for scope in scopes:
        for own in scope.sets["NSET"].values():
            name = full(scope, own.name)
            mesh.node_sets.append(NodeSet(name, next(tags), own.places(), _CLAIMS["NSET"]))

    types = (k.options["TYPE"] for scope in scopes for k in scope.keywords if k.name == "ELEMENT")
    solid_dim = 2 if any(map(syntax.is_plane, types)) else 3
    found: dict[str, Group] = {}  # by the name under which other surfaces combine it
    for scope in scopes:
        for surface in scope.surfaces():
            name = surface.options["NAME"]
            kind = surface.options.get("TYPE", "ELEMENT").upper()
            if kind in ("SEGMENTS", "CYLINDER", "REVOLUTION"):
                mesh.warnings.append(f"the *SURFACE {name!r} is left out: it is analytical.")
            elif kind == "NODE":
                nodes = scope.find("NSET", [line[0] for line in surface.lines()])
                claim = _CLAIMS["SURFACE"]
                mesh.node_sets.append(NodeSet(full(scope, name), next(tags), nodes, claim))
            else:
                key = f"{scope.name}.{name}".lstrip(".").upper()
                if key not in found:
                    found[key] = Group(full(scope, name), next(tags), [], _CLAIMS["SURFACE"])
                found[key].parts.extend(_surface(surface, scope, elements, found, solid_dim))
    mesh.groups += found.values()


def _surface(
    surface: Keyword, scope: Scope, elements: Elements, found: dict[str, Group], solid_dim: int
) -> list[CellArray]:
    options = {key: value.upper() for key, value in surface.options.items()}
    if options.get("COMBINE") == "UNION":
        words = {word.strip().replace('"', "") for line in surface.lines() for word in line}
        keys = [f"{scope.name}.{word}".lstrip(".").upper() for word in sorted(words)]
        if all(key in found for key in keys):
            return list({id(part): part for key in keys for part in found[key].parts}.values())
    for option in ("COMBINE", "CROP", "TYPE"):
        if options.get(option, "ELEMENT") != "ELEMENT":
            raise UnusableMesh(
                f"the *SURFACE {surface.options['NAME']!r} with {option}={options[option]} cannot "
                "be read. List its elements and their faces, or remove it."
            )
    members = defaultdict(list)
    for word, face, *_ in (line + [""] for line in surface.lines()):
        members[face.strip().upper()].append(word)
    return [
        part
        for face, words in members.items()
        for cells in elements.select(scope.find("ELSET", words)).values()
        for part in _faces(cells, face, elements, solid_dim)
    ]


def _faces(cells: CellArray, face: str, elements: Elements, solid_dim: int) -> list[CellArray]:
    """Without a face, a shell stands for itself and a solid for its outside."""
    if face in ("SPOS", "SNEG") or (not face and cells.dim < solid_dim):
        return [cells]
    if face in ("", "EDGE"):
        return elements.free_facets(cells)
    order = _FACES.get(cells.shape, range(len(FACETS[cells.shape])))
    if (match := re.fullmatch(r"(?:S|E|END)([1-6])", face)) and int(match[1]) <= len(order):
        return [cells.facet(order[int(match[1]) - 1])]
    raise UnusableMesh(
        f"a *SURFACE names the face {face} of element {cells.numbers[0]}, a {cells.shape}, which "
        "cannot be read. Name faces as S1, S2 and so on."
    )
