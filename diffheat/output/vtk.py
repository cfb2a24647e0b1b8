"""The field of a cylinder in (r, z), in VTK's XML formats, which ParaView opens.

The section lies in the plane y = 0 with r along x, so that a rotation about z gives the body.
"""

from __future__ import annotations

import base64
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from diffheat.solvers.field import Section

_QUADRILATERAL = 9  # The cell type VTK_QUAD.
_TYPES = {"Float64": "<f8", "Int32": "<i4", "UInt8": "u1"}


def field_files(section: Section) -> dict[str, bytes]:
    """Files by name: `field.vtu` if steady, or else `field.pvd` and a `.vtu` for each frame."""
    if section.times is None:
        return {"field.vtu": _frame(section, 0)}
    files = {f"field_{i:02}.vtu": _frame(section, i) for i in range(len(section.times))}
    root, collection = _document("Collection")
    for name, time in zip(files, section.times, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
    return {"field.pvd": _as_bytes(root), **files}


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("VTKFile", type=kind, version="0.1", byte_order="LittleEndian")
    return root, ElementTree.SubElement(root, kind)


def _as_bytes(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _add_array(
    parent: ElementTree.Element, name: str, values: np.ndarray, kind: str = "Float64"
) -> None:
    """VTK's binary form is base64, of the count of bytes and then the bytes."""
    array = ElementTree.SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim == 2:
        array.set("NumberOfComponents", str(values.shape[1]))
    raw = np.asarray(values, _TYPES[kind]).tobytes()
    array.text = base64.b64encode(len(raw).to_bytes(4, "little") + raw).decode()


def _in_space(pairs: Float[np.ndarray, "r z 2"]) -> Float[np.ndarray, "points 3"]:
    """(r, z) as (x, 0, z)."""
    return np.insert(pairs.reshape(-1, 2), 1, 0.0, axis=1)


def _frame(section: Section, index: int) -> bytes:
    nodes = np.arange(len(section.r) * len(section.z)).reshape(len(section.r), -1)
    corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=-1)
    count = corners.size // 4
    root, grid = _document("UnstructuredGrid")
    sizes = {"NumberOfPoints": str(nodes.size), "NumberOfCells": str(count)}
    piece = ElementTree.SubElement(grid, "Piece", sizes)
    places = np.stack(np.meshgrid(section.r, section.z, indexing="ij"), axis=-1)
    _add_array(ElementTree.SubElement(piece, "Points"), "position", _in_space(places))
    cells = ElementTree.SubElement(piece, "Cells")
    _add_array(cells, "connectivity", corners.ravel(), "Int32")
    _add_array(cells, "offsets", 4 * np.arange(1, count + 1), "Int32")
    _add_array(cells, "types", np.full(count, _QUADRILATERAL), "UInt8")
    data = ElementTree.SubElement(piece, "PointData", Scalars="temperature", Vectors="heat_flux")
    _add_array(data, "temperature", section.temperature[index].ravel())
    _add_array(data, "heat_flux", _in_space(section.heat_flux[index]))
    return _as_bytes(root)
