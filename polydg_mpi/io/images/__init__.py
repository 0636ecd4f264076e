"""Image files: NIfTI, FreeSurfer's MGZ, and NRRD. All of it is serial, prints nothing, and raises InputError."""

from polydg_mpi.io.images.components import TENSOR_ORDERS
from polydg_mpi.io.images.files import SUFFIXES, is_image, read_image, suffix_like, write_image
from polydg_mpi.io.images.image import Header, Image

__all__ = ["SUFFIXES", "TENSOR_ORDERS", "Header", "Image", "is_image", "read_image", "suffix_like", "write_image"]
