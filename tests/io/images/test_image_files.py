import gzip
import pickle
from dataclasses import replace

import nibabel
import nrrd
import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.images import SUFFIXES, Image, is_image, read_image, streams, suffix_like, write_image
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("error:::polydg_mpi")

OBLIQUE = np.array([[-0.5, -0.5, 2, 10], [-0.5, 1, -1, -20], [0.25, 1, 2, 5], [0, 0, 0, 1]])
VALUES = np.arange(120, dtype=np.int16).reshape(6, 5, 4)
LPS = {
    "space": "left-posterior-superior",
    "space directions": (OBLIQUE[:3, :3] * [[-1], [-1], [1]]).T,
    "space origin": [-10, 20, 5],
}


def nifti(path, values=VALUES, **fields):
    """A file whose header holds these fields, however wrong they are."""
    image = nibabel.Nifti1Image(values, OBLIQUE)
    data = image.to_bytes()
    header = nibabel.Nifti1Header(data[:348])
    for name, value in fields.items():
        header[name] = value
    data = header.binaryblock + data[348:]
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def test_the_shared_oblique_image_has_its_documented_centroid():
    image = read_image(shared("images/oblique.nii.gz"))
    centre = image.affine @ [*np.argwhere(image.values == 5).mean(axis=0), 1]
    assert centre[:3] == pytest.approx([14, -22.75, 10.875])
    assert (image.values.dtype, image.unit, image.notices) == (np.uint8, "mm", ())


@pytest.mark.parametrize(
    ("kind", "name", "suffix"),
    [
        (nibabel.Nifti1Image, "a.nii", ".nii"),
        (nibabel.Nifti2Image, "a.nii.gz", ".nii.gz"),
        (nibabel.Nifti1Pair, "a.hdr", ".nii.gz"),
        (nibabel.Nifti2Pair, "a.img", ".nii.gz"),
        (nibabel.Nifti1Pair, "a.img.gz", ".nii.gz"),
        (nibabel.MGHImage, "a.mgz", ".mgz"),
        (nibabel.MGHImage, "a.mgh", ".mgh"),
    ],
)
def test_what_nibabel_writes_is_read_and_results_lie_on_it(tmp_path, kind, name, suffix):
    kind(VALUES, OBLIQUE).to_filename(tmp_path / name)
    assert is_image(tmp_path / name) and suffix_like(tmp_path / name) == suffix
    image = pickle.loads(pickle.dumps(read_image(tmp_path / name)))
    assert np.array_equal(image.values, VALUES) and image.values.dtype == np.int16
    assert image.affine == pytest.approx(OBLIQUE, abs=1e-5)
    write_image(replace(image, values=VALUES / 4), tmp_path / f"u{suffix}")
    written = nibabel.load(tmp_path / f"u{suffix}")
    assert np.array_equal(written.affine, nibabel.load(tmp_path / name).affine)
    assert np.array_equal(written.get_fdata(), VALUES / 4)
    assert isinstance(written, nibabel.Nifti2Image) == ("2" in kind.__name__)


def test_content_decides_and_other_files_are_no_images(tmp_path):
    assert np.array_equal(read_image(nifti(tmp_path / "a.gz").rename(tmp_path / "scan")).values, VALUES)
    for n, data in enumerate([b"", b"$MeshFormat\n", b"\x1f\x8bxx", gzip.compress(b"solid"), b"\0\0\0\1" * 20]):
        (tmp_path / f"{n}.nii").write_bytes(data)
        assert not is_image(tmp_path / f"{n}.nii")
        with pytest.raises(InputError, match=f"{n}.nii"):
            read_image(tmp_path / f"{n}.nii")
    assert not any(map(is_image, [tmp_path, tmp_path / "absent", "a\0b"]))


def test_sform_then_qform_then_voxel_sizes(tmp_path):
    path = tmp_path / "a.nii"
    image = read_image(nifti(path, qform_code=1, qoffset_x=13, sform_code=4, xyzt_units=3))
    assert np.array_equal(image.affine, OBLIQUE) and "up to 3 apart" in image.notices[0] and image.unit == "µm"
    write_image(image, tmp_path / "b.nii")
    header = nibabel.load(tmp_path / "b.nii").header
    assert [header[name] for name in ("qform_code", "qoffset_x", "sform_code", "xyzt_units")] == [1, 13, 4, 3]
    image = read_image(nifti(path, qform_code=1, sform_code=0, srow_x=0))
    assert image.affine == pytest.approx(OBLIQUE, abs=1e-5) and not image.notices and image.unit is None
    image = read_image(nifti(path, qform_code=0, sform_code=0))
    assert image.affine == pytest.approx(np.diag([0.75, 1.5, 3, 1])) and "neither" in image.notices[0]


def test_a_changed_affine_wins_over_the_header(tmp_path):
    write_image(replace(read_image(nifti(tmp_path / "a.nii")), affine=np.eye(4)), tmp_path / "b.nii")
    assert np.array_equal(nibabel.load(tmp_path / "b.nii").affine, np.eye(4))


def test_scaling_byte_order_and_short_axes(tmp_path):
    path = tmp_path / "a.nii"
    values = read_image(nifti(path, scl_slope=1000, scl_inter=-3)).values
    assert values.dtype.kind == "i" and np.array_equal(values, 1000 * VALUES.astype(int) - 3)
    assert np.array_equal(read_image(nifti(path, scl_slope=0.5, scl_inter=0)).values, VALUES / 2)
    nibabel.Nifti1Image(VALUES, OBLIQUE, nibabel.Nifti1Header(endianness=">")).to_filename(path)
    assert np.array_equal(read_image(path).values, VALUES)
    assert read_image(nifti(path, VALUES[:, :, 0])).values.shape == (6, 5, 1)
    assert read_image(nifti(path, VALUES[..., None, None])).values.shape == (6, 5, 4)
    assert np.isnan(read_image(nifti(path, VALUES * np.nan)).values).all()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dim": [3, 30000, 30000, 30000, 1, 1, 1, 1]}, "GB of memory"),
        ({"dim": [3, 200, 200, 200, 1, 1, 1, 1]}, "truncated"),
        ({"dim": [3, 6, 5, 5, 1, 1, 1, 1]}, "truncated"),
        ({"dim": [3, 6, 0, 4, 1, 1, 1, 1]}, "no voxel"),
        ({"dim": [9, 6, 5, 4, 1, 1, 1, 1]}, "9 axes"),
        ({"dim": [5, 3, 5, 1, 4, 2, 1, 1]}, "several times"),
        ({"vox_offset": np.inf}, "truncated"),
        ({"srow_x": 0}, "singular"),
        ({"srow_x": np.nan}, "NaN"),
        ({"datatype": 32}, "complex"),
        ({"datatype": 128}, "RGB"),
        ({"datatype": 77}, "type 77"),
    ],
)
def test_bad_headers(tmp_path, capfd, name, fields, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_image(nifti(tmp_path / name, **fields))
    assert capfd.readouterr() == ("", "")


def test_a_whole_file_that_does_not_fit_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "available_bytes", lambda: 100)
    with pytest.raises(InputError, match="memory"):
        read_image(nifti(tmp_path / "a.nii.gz"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_cut_is_an_error_and_any_changed_byte_at_most_that(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_image(Image(VALUES, OBLIQUE, "mm"), path)
    data = path.read_bytes()
    for length in range(0, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=path.name):
            read_image(path)
    for place in range(0, min(len(data), 352), 2):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x5F]) + data[place + 1 :])
        try:
            read_image(path)
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_is_turned_to_ras_and_back(tmp_path, name, encoding):
    nrrd.write(str(tmp_path / name), VALUES, LPS | {"encoding": encoding, "space units": ["mm"] * 3})
    image = read_image(tmp_path / name)
    assert np.array_equal(image.values, VALUES) and np.array_equal(image.affine, OBLIQUE)
    assert image.unit == "mm" and "RAS" in image.notices[0] and suffix_like(tmp_path / name) == ".nrrd"
    write_image(image, tmp_path / "b.nrrd")
    values, header = nrrd.read(str(tmp_path / "b.nrrd"))
    assert np.array_equal(values, VALUES) and all(np.array_equal(header[key], LPS[key]) for key in LPS)


def test_a_flat_nrrd_and_a_missing_data_file(tmp_path):
    nrrd.write(str(tmp_path / "a.nhdr"), VALUES[:, :, 0], {"spacings": [2, 3], "encoding": "raw"})
    image = read_image(tmp_path / "a.nhdr")
    assert image.values.shape == (6, 5, 1) and np.array_equal(image.affine, np.diag([2, 3, 1, 1]))
    (tmp_path / "a.raw").unlink()
    with pytest.raises(InputError, match=r"a\.nhdr: it names .*a\.raw: no such file"):
        read_image(tmp_path / "a.nhdr")


def test_slicers_layers_become_one_image(tmp_path):
    layers = np.zeros((2, 6, 5, 4), np.uint8)
    layers[0, :2], layers[0, 2:4], layers[1, 3:5] = 1, 2, 1
    header = LPS | {"space directions": np.vstack([[np.nan] * 3, LPS["space directions"]])}
    for n, (name, layer, value) in enumerate([("grey", 0, 1), ("white", 0, 2), ("left tumour", 1, 1)]):
        header |= {f"Segment{n}_Name": name, f"Segment{n}_Layer": layer, f"Segment{n}_LabelValue": value}
    nrrd.write(str(tmp_path / "a.seg.nrrd"), layers, header)
    image = read_image(tmp_path / "a.seg.nrrd")
    assert image.names == {"grey": 1, "white": 2, "left tumour": 3}
    assert image.values[:, 0, 0].tolist() == [1, 1, 2, 3, 3, 0] and "in 20 voxels" in image.notices[-1]
    write_image(replace(image, names={"Großhirn": 2}), tmp_path / "b.nrrd")
    assert read_image(tmp_path / "b.nrrd").names == {"Großhirn": 2}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("count", [2, 3, 9])
def test_components_come_back(tmp_path, suffix, count):
    values = np.random.default_rng(0).random((6, 5, 4, count), np.float32)
    write_image(Image(values, OBLIQUE), tmp_path / f"a{suffix}")
    assert np.array_equal(read_image(tmp_path / f"a{suffix}").values, values)
    if suffix == ".nii" and count == 3:
        written = nibabel.load(tmp_path / "a.nii")
        assert written.header.get_intent()[0] == "vector" and np.array_equal(written.dataobj[:, :, :, 0], values)


def test_what_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match=r"\.nii\.gz"):
        write_image(Image(VALUES, OBLIQUE), tmp_path / "a.png")
    with pytest.raises(InputError, match="always in mm"):
        write_image(Image(VALUES, OBLIQUE, "m"), tmp_path / "a.mgz")
    assert not list(tmp_path.iterdir())
