"""Small results with known fields."""

import numpy as np

from polydg_mpi.io.formats.vtk_encoding import pvd_text
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.images import Image, write_image
from polydg_mpi.mesh.generators import box


def sample_frame(dimension, time=0.0):
    """The box 2 × 1 (× 1) in two elements. u = x + 2y + time in the first, where x < 1, and 10 more in the second."""
    mesh = box([4, 2, 2][:dimension], [0] * dimension, [2, 1, 1][:dimension], False)
    corners = mesh.points[mesh.simplices]
    elements = (corners[..., 0].mean(axis=1) > 1).astype(int)
    points = corners.reshape(-1, dimension)
    u = points[:, 0] + 2 * points[:, 1] + time + 10 * np.repeat(elements, dimension + 1)
    point_data = {"u": u, "activation": np.where(u < 9 + time, u, np.nan), "gradient": points * 0 + 3}
    cell_data = {"element": elements, "degree": 1 + 3 * elements}
    return Frame(points, np.arange(len(points)).reshape(-1, dimension + 1), point_data, cell_data)


CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
OBLIQUE = np.array([[-0.5, -0.5, 2, 10], [-0.5, 1, -1, -20], [0.25, 1, 2, 5], [0, 0, 0, 1]])  # left-handed


def linear(points, time=0.0):
    return points @ [1, 2, 3] + 10 * time


def write_cells(path, cells, time=0.0):
    """A .vtu file of (VTK type, (corner, axis) points) cells, each an element, with the `linear` u."""
    import pyvista

    points = np.concatenate([corners for _, corners in cells]).astype(float)
    counts = [len(corners) for _, corners in cells]
    entries = np.insert(np.arange(len(points)), np.cumsum([0, *counts[:-1]]), counts)
    grid = pyvista.UnstructuredGrid(entries, np.array([kind for kind, _ in cells], np.uint8), points)
    grid.point_data["u"], grid.point_data["flux"] = linear(points, time), points
    grid.cell_data["element"], grid.cell_data["degree"] = np.arange(len(cells)), np.ones(len(cells), int)
    path.parent.mkdir(parents=True, exist_ok=True)
    grid.save(path)
    return path


def write_voxel_result(folder, affine=OBLIQUE, shape=(8, 6, 4), suffix=".nii.gz", times=()):
    """What a run on an image writes. The body lacks the first layer along i, and each voxel is an element."""
    indices = np.moveaxis(np.indices(shape), 0, -1)
    centres, inside = indices @ affine[:3, :3].T + affine[:3, 3], indices[..., 0] > 0
    fields = {
        "material": 1 + (indices[..., 1] > 2),
        "element": inside.cumsum().reshape(shape),
        "degree": 1 * inside,
        "rank": 1 + (indices[..., 0] > 3),
        "error": 1.0 * indices[..., 0],
        "u": linear(centres, max(times, default=0)),
        "w": centres,
        **{f"u_{n:04d}": linear(centres, time) for n, time in enumerate(times)},
    }
    for name, values in fields.items():
        values[~inside] = 0
        write_image(Image(values, affine, "mm"), folder / "images" / (name + suffix))
    kind, corners = (9, CORNERS[:4] - [0.5, 0.5, 0]) if shape[2] == 1 else (12, CORNERS - 0.5)
    cells = [(kind, centre + corners @ affine[:3, :3].T) for centre in centres[inside]]
    frames = {f"frames/solution_{n:06d}.vtu": time for n, time in enumerate(times)}
    for name, time in (frames or {"solution.vtu": 0}).items():
        write_cells(folder / name, cells, time)
    if frames:
        (folder / "solution.pvd").write_text(pvd_text(frames))
    return folder
