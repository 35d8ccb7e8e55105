"""Users' images come out as a viewer shows them."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from bench import load_model
from bench.data.images import ImageInputs
from bench.errors import BenchError
from tests.tables import labels, load, write

# One bright picture and one dark, whose brightness must not be stretched away.
GREYS = np.random.default_rng(0).integers(0, 230, (2, 6, 9), np.uint8) // np.uint8([[[1]], [[8]]])
WIDE = GREYS.astype(np.uint16)


def png_of_48_bits(values, path):
    """Pillow cannot write one."""
    rows = np.repeat(values, 3, axis=1).astype(">u2")
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *values.shape[::-1], 16, 2, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)),
        b"IEND": b"",
    }
    packed = (
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))


def saved(folder, pictures, suffix, **options):
    names = [f"{place}.{suffix}" for place in range(len(pictures))]
    for name, picture in zip(names, pictures, strict=True):
        if suffix == "rgb.png":
            png_of_48_bits(picture, folder / name)
        else:
            image = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
            image.save(folder / name, **options)
    return ImageInputs(folder, names)


def shown(images):
    return np.array([np.asarray(images.open(row)) for row in range(len(images))])


@pytest.mark.parametrize(
    ("values", "suffix", "was_right"),
    [
        (GREYS, "png", True),
        (WIDE * 257, "png", True),
        (WIDE * 257, "rgb.png", True),
        (GREYS.astype(np.float32), "tif", True),
        (WIDE, "png", False),
        (WIDE * 4, "tif", False),
        (WIDE * 16, "png", False),
        (WIDE * 16 + 15, "rgb.png", False),
        (WIDE * 257, "pgm", False),
        (WIDE.astype(np.int32) * 257, "tif", False),
        (WIDE.astype(np.int32) << 23, "tif", False),
        (GREYS / np.float32(255), "tif", False),
        (GREYS / np.float32(127.5) - np.float32(0.999), "tif", False),
    ],
)
def test_deep_images_give_their_8_bit_twins_pixels(tmp_path, values, suffix, was_right):
    stored = saved(tmp_path, values, suffix)
    images = stored.as_shown()
    np.testing.assert_array_equal(shown(images), np.stack([GREYS] * 3, axis=-1))
    # Only runs on misread images are made again.
    assert np.array_equal(shown(stored), shown(images)) == was_right
    assert (images.digest() == stored.digest()) == was_right


COLOURS = np.moveaxis(GREYS[[0, 1, 0]], 0, 2)
DEEP = COLOURS.astype(np.uint16) * 16


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (DEEP, {"compression": "zlib"}),
        (DEEP, {"byteorder": ">"}),
        (np.moveaxis(DEEP, 2, 0), {"planarconfig": "separate"}),
        (np.dstack([DEEP, 0 * WIDE[0] + 4095]), {}),
        (np.dstack([DEEP, 0 * WIDE[0] + 65535]), {}),
        (COLOURS / np.float32(255), {}),
        (GREYS[0] / 255, {"photometric": "minisblack"}),
        (GREYS[0].astype(np.uint32) << 24, {"photometric": "minisblack"}),
        (65535 - WIDE[0] * 257, {"photometric": "miniswhite"}),
    ],
)
def test_tiffs_from_scientific_software(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "0.tif", values, **{"photometric": "rgb"} | options)
    expected = COLOURS if values.ndim == 3 else np.dstack([GREYS[0]] * 3)
    np.testing.assert_array_equal(shown(ImageInputs(tmp_path, ["0.tif"]).as_shown())[0], expected)


def test_an_image_of_many_bands_is_refused(tmp_path):
    bands = np.zeros((6, 9, 13), np.float32)
    tifffile.imwrite(tmp_path / "0.tif", bands, photometric="minisblack", planarconfig="contig")
    with pytest.raises(BenchError, match="13 bands"):
        shown(ImageInputs(tmp_path, ["0.tif"]).as_shown())


def test_other_ranges_span_black_to_white_or_are_named(tmp_path):
    stored = saved(tmp_path, GREYS.astype(np.int32) * 8 - 1024, "tif")
    found = shown(stored.as_shown())[..., 0]
    np.testing.assert_allclose(found, GREYS / GREYS.max() * 255, atol=1.5)
    named = stored.as_shown((-1024, 1024))
    np.testing.assert_array_equal(shown(named)[..., 0], GREYS)
    assert named.digest() != stored.as_shown().digest()


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_once(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    stored = saved(tmp_path, GREYS[:1], suffix, exif=exif)
    with Image.open(stored.source(0)) as image:
        expected = np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    images = stored.as_shown()
    np.testing.assert_array_equal(shown(images)[0], expected)
    assert (images.digest() == stored.digest()) == np.array_equal(shown(stored)[0], expected)


INK = GREYS[0] > 100


@pytest.mark.parametrize(
    ("picture", "suffix", "options"),
    [
        (np.uint8(np.dstack([0 * INK] * 3 + [255 * INK])), "png", {}),
        (np.uint8(np.dstack([0 * INK] * 3 + [255 * INK])), "webp", {"lossless": True}),
        (np.uint8(np.dstack([0 * INK, 255 * INK])), "tif", {}),
        (np.uint8(7 * ~INK), "png", {"transparency": 7}),
        (np.uint16(700 * ~INK), "png", {"transparency": 700}),
        (np.uint8(np.dstack([7 * ~INK] * 3)), "png", {"transparency": (7, 7, 7)}),
        (Image.fromarray(np.uint8(7 * ~INK)).convert("P"), "png", {"transparency": 7}),
        (Image.fromarray(np.uint8(7 * ~INK)).convert("P"), "gif", {"transparency": 7}),
    ],
)
def test_transparency_is_white(tmp_path, picture, suffix, options):
    stored = saved(tmp_path, [picture], suffix, **options)
    np.testing.assert_array_equal(shown(stored.as_shown())[0], np.dstack([255 * ~INK] * 3))
    assert stored.as_shown().digest() != stored.digest()


def test_an_opaque_alpha_channel_keeps_the_fingerprint(tmp_path):
    stored = saved(tmp_path, [Image.fromarray(GREYS[0]).convert("RGBA")], "png")
    assert stored.as_shown().digest() == stored.digest()


def table_of_images(folder, name="{row}.png"):
    table = labels(24)
    rows = [dict(zip(table, own, strict=True)) for own in zip(*table.values(), strict=True)]
    names = [name.format(row=f"{row:02}", **own) for row, own in enumerate(rows)]
    for row, own in enumerate(names):
        (folder / own).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREYS[0] + np.uint8(row)).save(folder / own)
    return by_file_name({"filename": names} | table)


def by_file_name(table):
    order = np.argsort(table["filename"])
    return {name: [cells[row] for row in order] for name, cells in table.items()}


@pytest.mark.parametrize(
    ("layout", "settings"),
    [
        ("{split}/{y}/{a}/{row}.png", {}),
        ("{split}/{y}/{row}.PNG", {"group": "y"}),
        ("{y}/{row}.png", {"group": "y", "split": "none"}),
    ],
)
def test_folders_give_the_classes_and_groups(tmp_path, layout, settings):
    folder = tmp_path / "pets"
    table = table_of_images(folder, layout)
    expected = load(write(tmp_path, table), root=folder, **settings)
    (folder / Path(table["filename"][0]).parent / "._00.png").write_bytes(b"from macOS")
    assert load(folder).fingerprint == expected.fingerprint
    Image.fromarray(GREYS[0]).save(folder / "stray.png")
    with pytest.raises(BenchError, match=r"stray\.png"):
        load(folder)


def test_names_may_lack_their_suffix(tmp_path):
    table = table_of_images(tmp_path, "v1.{row}.png")
    expected = load(write(tmp_path, table)).fingerprint
    path = write(tmp_path, table | {"filename": [name[:-4] for name in table["filename"]]})
    (tmp_path / "v1.03.txt").write_text("a caption")
    assert load(path).fingerprint == expected
    Image.fromarray(GREYS[0]).save(tmp_path / "v1.03.jpg")
    with pytest.raises(BenchError, match=r"\.jpg or \.png.*data\.image_suffix"):
        load(path)
    assert load(path, image_suffix="png").fingerprint == expected


def test_data_check_names_blank_clipped_and_copied_images(bench, tmp_path):
    path = write(tmp_path, table_of_images(tmp_path))
    Image.new("RGBA", (9, 6), (255, 255, 255, 90)).save(tmp_path / "00.png")
    Image.fromarray(WIDE[0] * 16).save(tmp_path / "01.png")
    (tmp_path / "08.png").write_bytes((tmp_path / "02.png").read_bytes())
    outcome = bench("data", "check", path, "--format", "json", "--set", "data.image_range=0,1000")
    assert json.loads(outcome.stdout)["blank"] == [str(tmp_path / "00.png")]
    for text in (
        "one flat colour",
        "beyond black or white",
        "1 of the 8 test rows are also in train",
    ):
        assert text in outcome.stderr


def test_too_many_pixels_are_refused_from_the_header(tmp_path, monkeypatch):
    path = write(tmp_path, table_of_images(tmp_path))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 20)
    with pytest.raises(BenchError, match=r"54 pixels.*limit of 40.*Scale it down"):
        load(path)


def test_an_exported_model_reads_images_as_it_did_in_training(bench, tmp_path):
    table = labels(48) | {"filename": [f"{row}.png" for row in range(48)]}
    twins = [GREYS[row % 2] + np.uint8(row // 2) for row in range(48)]
    saved(tmp_path, [16 * own.astype(np.uint16) for own in twins], "png")
    small = ("model=tiny-cnn", "image_size=16", "epochs=1", "workers=0")
    settings = [f"--set=stage1.{setting}" for setting in small]
    bench("run", "--methods", "dfr", "--datasets", write(tmp_path, table), *settings)
    bench("export", "model", folder := tmp_path / "model", "--method", "dfr")
    Image.fromarray(twins[1]).save(tmp_path / "twin.png")
    Image.fromarray(twins[1] >> 4).save(tmp_path / "as-stored.png")

    def logits(name):
        return load_model(folder).logits([tmp_path / name]).tolist()

    # Alone, this dark image would pass for one of 10 bits.
    assert logits("1.png") == logits("twin.png") != logits("as-stored.png")
    description = json.loads((folder / "model.json").read_text())
    del description["reads"]["levels"]  # as release 0.1.0 wrote it
    (folder / "model.json").write_text(json.dumps(description))
    assert logits("1.png") == logits("as-stored.png")


@pytest.mark.parametrize("tops", [("training_set", "test_set"), ("train2017", "seg_test")])
def test_split_folders_under_other_names_are_not_classes(bench, tmp_path, tops):
    for number in range(40):
        path = tmp_path / "pets" / tops[number % 4 == 0] / ("cat", "dog")[number // 20]
        path.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), (number, 0, 0)).save(path / f"{number}.png")
    counts = json.loads(bench("data", "check", tmp_path / "pets", "--format", "json").stdout)[
        "counts"
    ]
    assert counts["test"] == [5, 5]
