"""3D Slicer's segmentations: named segments in layers, which may overlap."""

import re
from typing import Any

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.images.streams import AGAIN, require_memory


def segment_numbers(header: dict[str, Any]) -> list[int]:
    return sorted({int(match[1]) for key in header if (match := re.fullmatch(r"Segment(\d+)_(Name|ID)", key))})


def flattened(layers: Ints, header: dict[str, Any], source: str) -> tuple[Ints, dict[str, int], list[str]]:
    """(i, j, k) labels from (i, j, k, layer), the label of each name, and notices."""
    segments = [_segment(header, n, layers.shape[3], source) for n in segment_numbers(header)]
    labels, notices = [value for _, _, value in segments], []
    if layers.shape[3] == 1:
        merged = layers[..., 0]
    else:
        if len(set(labels)) < len(labels):
            labels = list(range(1, len(labels) + 1))
            listed = ", ".join(f"{label} {name}" for label, (name, _, _) in zip(labels, segments))
            notices.append(f"{source}: its layers use the same labels, so the segments are numbered anew: {listed}")
        require_memory(layers.shape[:3], 8, source)
        merged = np.zeros(layers.shape[:3], np.min_scalar_type(max(labels)), order="F")
        for label, (name, layer, value) in zip(labels, segments):
            inside = layers[..., layer] == value
            if shared := np.count_nonzero(merged[inside]):
                notices.append(
                    f"{source}: the segment {name} overlaps earlier ones in {shared:,} voxels, and gets them"
                )
            merged[inside] = label
    names: dict[str, int] = {}
    for label, (name, _, _) in zip(labels, segments):
        if name in names:
            notices.append(f"{source}: several segments are named {name}. That of label {label} is {name}_{label}")
            name = f"{name}_{label}"
        names[name] = label
    return merged, names, notices


def segment_fields(names: dict[str, int]) -> dict[str, str]:
    """The header's entries for segments in one layer."""
    return {
        f"Segment{n}_{key}": " ".join(str(value).split())
        for n, (name, label) in enumerate(names.items())
        for key, value in (("ID", f"Segment_{label}"), ("Name", name), ("Layer", 0), ("LabelValue", label))
    }


def _segment(header: dict[str, Any], n: int, n_layers: int, source: str) -> tuple[str, int, int]:
    """Its name, layer and value. Before Slicer 4.11, each segment had a layer of its own, with the value 1."""
    name = header.get(f"Segment{n}_Name") or header.get(f"Segment{n}_ID", "")
    layer, value = header.get(f"Segment{n}_Layer", str(n)), header.get(f"Segment{n}_LabelValue", "1")
    if not (layer.isdecimal() and value.isdecimal() and int(layer) < n_layers and int(value) < 2**31):
        raise InputError(f"{source}: the header is damaged: the segment {name} has no valid layer and label. {AGAIN}")
    return name, int(layer), int(value)
