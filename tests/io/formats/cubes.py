"""The unit cube in 12 tetrahedra, written as other programs do. Material 1 has x < 0.25, and material 2 the rest."""

from itertools import permutations

import numpy as np

from polydg_mpi.io.formats.assembly import assemble
from polydg_mpi.io.formats.opening import read_listing
from tests.io.formats.samples import corners_of, volume_of

POINTS = np.array([(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 0.25, 1)], float)
CELLS = np.array([first + np.cumsum([0, *steps]) for first in (0, 1) for steps in permutations((1, 3, 6))])
MATERIALS = np.repeat([1, 2], 6)
CENTRES = POINTS[CELLS].mean(axis=1)
LEFT = np.array([(0, 3, 9), (0, 6, 9)])


def assert_cube(mesh, soft=1, hard=2, left=None):
    assert mesh.n_cells == 12
    np.testing.assert_allclose([volume_of(mesh, soft), volume_of(mesh, hard)], [0.25, 0.75])
    if left is not None:
        assert corners_of(mesh, left).shape == (2, 3, 3) and (corners_of(mesh, left)[..., 0] == 0).all()


def listed(path):
    """The cells as the file lists them, and the notices as one text."""
    listing = read_listing(path)
    return assemble(listing), "\n".join(listing.notices)


def lines(rows, template=None):
    rows = np.reshape(rows, (len(rows), -1)).tolist()
    return "".join(
        (template.format(k, *row) if template else " ".join(map(str, row))) + "\n" for k, row in enumerate(rows)
    )


def item(values):
    values = np.asarray(values)
    kind = "Float" if values.dtype.kind == "f" else "Int"
    return f'<DataItem Dimensions="{lines([values.shape]).strip()}" NumberType="{kind}">{lines(values)}</DataItem>'


def attribute(name, values, center="Cell", kind="Scalar"):
    return f'<Attribute Name="{name}" Center="{center}" AttributeType="{kind}">{item(values)}</Attribute>'


def grid(*attributes, cells=None, points=None):
    kind = cells is not None and {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}[len(cells[0])]
    topology = f'<Topology TopologyType="{kind}">{item(cells)}</Topology>' if kind else ""
    geometry = "" if points is None else f"<Geometry>{item(points)}</Geometry>"
    return f"<Grid>{topology}{geometry}{''.join(attributes)}</Grid>"


def xdmf(*grids):
    return f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"


def unknowns_of(values, cells=None):
    """DOLFIN's unknowns, values and offsets for (row, component) values on cells, or on the nodes of `cells`."""
    numbers = np.random.default_rng(0).permutation(values.size).reshape(values.shape)
    table = numbers if cells is None else numbers[np.sort(cells, axis=1)].transpose(0, 2, 1)
    return table.ravel(), values.ravel()[np.argsort(numbers.ravel())], np.arange(len(table) + 1) * table[0].size


def checkpoint(name, family, degree, arrays):
    items = "".join(map(item, [*arrays, np.arange(12)]))
    return (
        f'<Attribute ItemType="FiniteElementFunction" ElementFamily="{family}" ElementDegree="{degree}" '
        f'Name="{name}" Center="Other">{items}</Attribute>'
    )


def write_dolfin_hdf(path):
    """With its cells out of order, as several ranks write them."""
    import h5py

    order = np.roll(np.arange(12), 5)
    with h5py.File(path, "w") as file:
        file["mesh/coordinates"], file["mesh/topology"], file["mesh/cell_indices"] = POINTS, CELLS[order], order
        file["mesh/topology"].attrs["celltype"] = np.bytes_("tetrahedron")
        file["subdomains/topology"], file["subdomains/values"] = CELLS[::-1], MATERIALS[::-1].astype("u8")
        file["boundaries/topology"] = [*LEFT, (1, 4, 10), (2, 5, 11)]
        file["boundaries/values"] = np.array([7, 7, 0, 2**64 - 1], "u8")
        for name, element, arrays in (
            ("f0", "'Discontinuous Lagrange', tetrahedron, 0", unknowns_of(CENTRES)),
            ("u", "'Lagrange', tetrahedron, 1", unknowns_of(POINTS, CELLS)),
            ("w", "'Lagrange', tetrahedron, 2", unknowns_of(CENTRES)),
        ):
            file[f"{name}/cell_dofs"], file[f"{name}/vector_0"], file[f"{name}/x_cell_dofs"] = arrays
            file[f"{name}/cells"] = np.arange(12)
            file[name].attrs["signature"] = np.bytes_(f"VectorElement(FiniteElement({element}), dim=3)")


def write_vtkhdf(path):
    """A partition for each material."""
    import h5py

    parts = [np.unique(CELLS[tag == MATERIALS], return_inverse=True) for tag in (1, 2)]
    points = np.vstack([POINTS[nodes] for nodes, _ in parts])
    arrays = {"NumberOfPoints": [8, 8], "NumberOfCells": [6, 6], "NumberOfConnectivityIds": [24, 24], "Points": points}
    arrays |= {"Connectivity": np.ravel([local for _, local in parts]), "Offsets": np.tile(np.arange(0, 25, 4), 2)}
    arrays |= {"Types": np.full(12, 10, "u1"), "CellData/material": MATERIALS, "PointData/u": points}
    with h5py.File(path, "w") as file:
        file.create_group("VTKHDF").attrs["Type"] = np.bytes_("UnstructuredGrid")
        for name, values in arrays.items():
            file[f"VTKHDF/{name}"] = values


def write_with_meshio(path):
    import meshio

    suffix = path.suffix[1:]
    tags = {"bdf": "nastran:ref", "vol": "netgen:index", "med": "cell_tags"}.get(suffix)
    mesh = meshio.Mesh(POINTS, [("tetra", CELLS)], cell_data={tags: [MATERIALS]} if tags else {})
    options = {"msh": {"file_format": "ansys", "binary": False}, "h5m": {"add_global_ids": False}}.get(suffix, {})
    mesh.write(path, **options)


def mesh_function(dimension, values):
    entries = lines(values, '<entity index="{}" value="{}"/>')
    opening = f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">'
    return f"<dolfin>{opening}\n{entries}</mesh_function></dolfin>"


FACETS = [tuple(np.delete(cell, k).tolist()) for cell in np.sort(CELLS, axis=1) for k in range(4)]


def left_is_7(facets):
    return mesh_function(2, [7 * (POINTS[list(facet), 0] == 0).all() for facet in facets])


_VERTICES = lines(POINTS, '<vertex index="{}" x="{}" y="{}" z="{}"/>')
_TETRAHEDRA = lines(CELLS, '<tetrahedron index="{}" v0="{}" v1="{}" v2="{}" v3="{}"/>')
_TAGGED = np.column_stack([CELLS, MATERIALS])
_FROM_ONE = np.column_stack([np.arange(1, 13), MATERIALS, CELLS + 1])
TEXTS = {
    "carp.pts": {
        "carp.pts": f"12\n{lines(POINTS)}",
        "carp.elem": "12\n" + lines(_TAGGED, "Tt {1} {2} {3} {4} {5}"),
        "carp.lon": f"2\n{lines(np.hstack([CENTRES, -CENTRES]))}",
    },
    "dolfin.xml": {
        "dolfin.xml": '<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="tetrahedron" dim="3">\n<vertices size="12">\n'
        f'{_VERTICES}</vertices>\n<cells size="12">\n{_TETRAHEDRA}</cells>\n</mesh>\n</dolfin>\n',
        "dolfin_physical_region.xml": mesh_function(3, MATERIALS),
        "dolfin_facet_region.xml": left_is_7(sorted(set(FACETS))),
    },
    "kratos.mdpa": {
        "kratos.mdpa": "Begin Properties 1\nEnd Properties\nBegin Nodes // in tens\n"
        + lines(POINTS, "{}0 {} {} {}")
        + "End Nodes\nBegin Elements Element3D4N\n"
        + lines(_TAGGED, "{0} {5} {1}0 {2}0 {3}0 {4}0")
        + "End Elements\nBegin Conditions SurfaceCondition3D3N\n"
        + lines(LEFT, "{} 0 {}0 {}0 {}0")
        + "End Conditions\nBegin SubModelPart left\n Begin SubModelPartConditions\n 0\n 1\n"
        " End SubModelPartConditions\nEnd SubModelPart\n"
    },
    "netgen.vol": {
        "netgen.vol": "mesh3d\ndimension\n3\ngeomtype\n0\nfacedescriptors\n1\n1 1 0 1 1\nsurfaceelements\n2\n"
        + lines(LEFT + 1, "1 1 1 0 3 {1} {2} {3}")
        + "volumeelements\n12\n"
        + lines(_FROM_ONE, "{2} 4 {3} {4} {5} {6}")
        + f"points\n12\n{lines(POINTS)}identifications\n1\n1 3 1\nmaterials\n2\n1 soft\n2 hard\nbcnames\n1\n1\tleft\n"
        "face_transparencies\n1\n1 1\nendmesh\n"
    },
    "named.su2": {
        "named.su2": "NDIME= 3\nNELEM= 12\n"
        + lines(CELLS, "10 {1} {2} {3} {4} {0}")
        + f"NPOIN= 12\n{lines(POINTS)}NMARK= 1\nMARKER_TAG= left\nMARKER_ELEMS= 2\n"
        + lines(LEFT, "5 {1} {2} {3}")
    },
    "text.ugrid": {"text.ugrid": f"12 2 0 12 0 0 0\n{lines(POINTS)}{lines(LEFT + 1)}7\n7\n{lines(CELLS + 1)}"},
    "groups.f3grid": {
        "groups.f3grid": lines(np.column_stack([np.arange(1, 13), POINTS]), "G {1:.0f} {2} {3} {4}")
        + lines(_FROM_ONE, "Z T4 {1} {3} {4} {5} {6}")
        + lines(LEFT + 1, "F T3 {0} {1} {2} {3}")
        + 'ZGROUP "soft"\n1 2 3 4 5 6\nZGROUP "hard" SLOT 1\n7 8 9 10 11 12\nFGROUP "left" SLOT 1\n0 1\n'
    },
    "checkpoint.xdmf": {
        "checkpoint.xdmf": xdmf(
            grid(
                attribute("material", MATERIALS),
                checkpoint("f0", "DG", 0, unknowns_of(CENTRES)),
                checkpoint("u", "CG", 1, unknowns_of(POINTS, CELLS)),
                checkpoint("w", "CG", 2, unknowns_of(CENTRES)),
                cells=CELLS[:, ::-1],
                points=POINTS,
            )
        )
    },
}
"""The file to open → each file's name → its text."""
WRITERS = {
    "dolfin.h5": write_dolfin_hdf,
    "parts.vtkhdf": write_vtkhdf,
    **{f"meshio.{suffix}": write_with_meshio for suffix in ("bdf", "vol", "med", "su2", "cgns", "mdpa", "lb8.ugrid")},
    **{f"meshio.{suffix}": write_with_meshio for suffix in ("f3grid", "tec", "msh", "post", "h5m", "xml")},
}


def write(folder, name):
    if name in WRITERS:
        WRITERS[name](folder / name)
    for own, text in TEXTS.get(name, {}).items():
        (folder / own).write_text(text)
    return folder / name
