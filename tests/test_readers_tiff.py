"""TIFF: every page, band and bit, while plain pictures keep the values of the other formats."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torchdeem._cli.maps import save_maps
from torchdeem._readers import ReadOptions, read
from torchdeem._readers.header import Header

RNG = np.random.default_rng(0)


def values(shape, dtype):
    if np.dtype(dtype).kind == "f":
        return RNG.normal(size=shape).astype(dtype)
    return RNG.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)


def scaled(x):
    return x / np.float32(257) if x.dtype == np.uint16 else x


def sample(folder, **options):
    return read(folder, ReadOptions(**options)).x[0]


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("order", "<>")
def test_every_page_band_and_bit(tmp_path, dtype, order):
    def check(x, stored, **layout):
        tifffile.imwrite(tmp_path / "a.tif", stored, byteorder=order, **layout)
        np.testing.assert_array_equal(sample(tmp_path), scaled(x), err_msg=f"{x.shape} {layout}")

    for pages in ((), (2,), (2, 5)):
        for compression in (None, "zlib"):
            x = values((*pages, 6, 7), dtype)
            check(x, x, photometric="minisblack", compression=compression)
            for bands, kind in ((2, "minisblack"), (3, "minisblack"), (3, "rgb"), (4, "rgb")):
                x = values((*pages, 6, 7, bands), dtype)
                extra = ["unspecified"] * (bands - (3 if kind == "rgb" else 1))
                layout = {"photometric": kind, "extrasamples": extra, "compression": compression}
                check(x, x, planarconfig="contig", **layout)
                check(x, np.moveaxis(x, -1, -3), planarconfig="separate", **layout)


def page_by_page(path, x):
    with tifffile.TiffWriter(path) as writer:
        for page in x:
            writer.write(page)


def by_pillow(path, x, **options):
    first, *rest = map(Image.fromarray, x)
    first.save(path, save_all=True, append_images=rest, **options)


STACKS = {
    "page by page": page_by_page,
    "pillow": by_pillow,
    "lzw": lambda path, x: by_pillow(path, x, compression="tiff_lzw"),
    "imagej": lambda path, x: tifffile.imwrite(path, x, imagej=True),
    "imagej with one page": lambda path, x: tifffile.imwrite(path, x, imagej=True, truncate=True),
    "one page": lambda path, x: tifffile.imwrite(path, x, truncate=True),
    "ome": lambda path, x: tifffile.imwrite(path, x, ome=True),
    "big and tiled": lambda path, x: tifffile.imwrite(path, x, bigtiff=True, tile=(16, 16)),
    "volume": lambda path, x: tifffile.imwrite(path, x, volumetric=True),
}


@pytest.mark.parametrize("form", STACKS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_stacks_as_programs_write_them(tmp_path, form, dtype):
    x = values((5, 6, 7), dtype)
    STACKS[form](tmp_path / "a.tif", x)
    np.testing.assert_array_equal(sample(tmp_path), scaled(x))


def test_compressed_stacks_need_no_imagecodecs(tmp_path):
    x = values((5, 6, 7), "u1")
    STACKS["lzw"](tmp_path / "a.tif", x)
    code = (
        "import pathlib, sys; sys.modules['imagecodecs'] = None\n"
        "from torchdeem._readers.tiff import read_tiff\n"
        "print(read_tiff(pathlib.Path(sys.argv[1]), 4)[0].x[..., 0].tolist())"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.tif"], text=True)
    assert output.strip() == str(x.tolist())


@pytest.mark.parametrize("orientation", range(1, 9))
def test_wide_colour_is_turned_like_a_picture(tmp_path, orientation):
    x, tag = values((6, 7, 3), "u1"), [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "a.tif", x * np.uint16(257), photometric="rgb", extratags=tag)
    image = Image.fromarray(x)
    image.getexif()[274] = orientation
    np.testing.assert_array_equal(sample(tmp_path), ImageOps.exif_transpose(image))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "I;16"])
def test_plain_pictures_equal_their_png_and_need_no_tifffile(tmp_path, monkeypatch, mode):
    monkeypatch.setitem(sys.modules, "tifffile", None)
    image = Image.fromarray(values((6, 7), "u2") if mode == "I;16" else values((6, 7, 4), "u1"))
    image = image.convert("RGB").convert("P") if mode == "P" else image.convert(mode)
    image.save(tmp_path / "a.png")
    image.save(tmp_path / "b.tif", compression="tiff_lzw")
    np.testing.assert_array_equal(*read(tmp_path, ReadOptions()).x)


def test_a_stack_names_the_missing_library(tmp_path, monkeypatch):
    by_pillow(tmp_path / "a.tif", values((2, 6, 7), "u1"))
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match="pip install tifffile"):
        sample(tmp_path)


def test_an_old_model_gets_the_first_page_and_three_bands(tmp_path):
    x = values((2, 6, 7, 4), "u1")
    tifffile.imwrite(tmp_path / "a.tif", x, photometric="rgb", extrasamples=["unspecified"])
    np.testing.assert_array_equal(sample(tmp_path, version=1), x[0, ..., :3])


def test_previews_are_left_out_with_a_note(tmp_path):
    x = values((6, 7), "f8")
    page_by_page(tmp_path / "a.tif", [x[::2, ::2], x])
    samples = read(tmp_path, ReadOptions())
    np.testing.assert_array_equal(samples.x, [x])
    assert samples.notes == ["In a.tif: Only the largest image was read, and 1 series left out."]


def test_stacks_are_resized_by_page_and_must_agree(tmp_path):
    levels = np.arange(10.0).reshape(5, 1, 1, 2)
    layout = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(tmp_path / "a.tif", np.tile(levels, (1, 6, 7, 1)), **layout)
    np.testing.assert_allclose(sample(tmp_path, resize=(2, 3)), np.tile(levels, (1, 2, 3, 1)))
    tifffile.imwrite(tmp_path / "b.tif", values((6, 7), "u1"))
    with pytest.raises(ValueError, match=r"b\.tif has 1 page of 1 band, but a\.tif has 5 pages"):
        sample(tmp_path)


def test_the_pages_of_a_lone_stack_are_samples_unless_the_model_takes_stacks(tmp_path):
    x, path = values((5, 6, 3), "u1"), tmp_path / "a.tif"
    by_pillow(path, x)
    np.testing.assert_array_equal(read(path, ReadOptions()).x, x)
    np.testing.assert_array_equal(read(path, ReadOptions(model_shape=(6, 3))).x, x)
    samples = read(path, ReadOptions(model_shape=(5, 6, 3)))
    np.testing.assert_array_equal(samples.x, [x])
    assert samples.ids == ["a.tif"]


def test_many_bands_are_read_quietly(tmp_path, caplog):
    x = np.arange(4 * 5 * 13, dtype="i2").reshape(4, 5, 13)
    tifffile.imwrite(tmp_path / "a.tif", x, photometric="minisblack", planarconfig="contig")
    np.testing.assert_array_equal(read(tmp_path, ReadOptions()).x, [x])
    assert not caplog.records


@pytest.mark.parametrize("bands", [(), (3,), (5,)])
@pytest.mark.parametrize(
    ("dtype", "mark"), [("f4", "-9999"), ("f4", "-3.40282e+38"), ("i2", "-32768"), ("u2", "0")]
)
def test_nodata_is_missing_but_not_for_an_old_model(tmp_path, bands, dtype, mark):
    x = np.full((6, 7, *bands), 514, dtype)
    x[0] = np.finfo("f4").min if "e" in mark else float(mark)
    layout = {"photometric": "minisblack", "planarconfig": "contig" if bands else None}
    tifffile.imwrite(tmp_path / "a.tif", x, extratags=[(42113, "s", 0, mark)], **layout)
    found = sample(tmp_path)
    assert np.isnan(found[0]).all() and (found[1:] == scaled(x[1:])).all()
    np.testing.assert_array_equal(sample(tmp_path, version=2), scaled(x))


def test_maps_lie_where_the_geotiffs_do(tmp_path):
    x, place = values((2, 6, 7), "f4"), (0.0, 0.0, 0.0, 7.5, 46.0, 0.0)
    tags = [(33922, "d", 6, place), (34737, "s", 0, "WGS 84|")]
    tifffile.imwrite(tmp_path / "a.tif", x[0], extratags=tags)
    save_maps(x, read(tmp_path, ReadOptions()), tmp_path / "maps.tif")
    with tifffile.TiffFile(tmp_path / "maps.tif") as file:
        np.testing.assert_array_equal(file.asarray(), x)
        assert [file.pages[0].tags[tag].value for tag in (33922, 34737)] == [place, "WGS 84|"]


@pytest.mark.parametrize("other", ["i2", "i4", "u4", "f4"])
def test_one_value_is_the_same_in_every_wide_type(tmp_path, other):
    for name, dtype in (("a.tif", "u2"), ("b.tif", other)):
        tifffile.imwrite(tmp_path / name, np.full((6, 7), 1028, dtype))
    samples = read(tmp_path, ReadOptions())
    assert (samples.x == 1028).all() and "taken as stored" in samples.notes[0]
    assert (sample(tmp_path / "a.tif", model_header=Header(pixel_types=("int16",))) == 1028).all()
    assert (sample(tmp_path / "b.tif", model_header=Header(pixel_types=("uint16",))) == 4).all()
    assert read(tmp_path, ReadOptions(version=2)).x[:, 0, 0].tolist() == [4, 1028]
