"""From an image file to 8-bit RGB: as the benchmarks' papers read it, or as a viewer shows it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from bench.errors import BenchError
from bench.support.arrays import Array

Source = Path | bytes
# The values that become black and white, for "integer" and for "float" images deeper than 8 bits.
Levels = Mapping[str, Sequence[float]]

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_USUAL_BITS = (8, 10, 12, 14, 16)
_DEEP_COLOUR = re.compile(r"RGB[AX]?;16[BLN]")
_NOT_PICTURES = {".h5", ".hdf", ".mpg", ".mpeg", ".eps", ".ps", ".grib", ".bufr"}


class TooManyPixels(BenchError):
    pass


def image_suffixes() -> set[str]:
    known = Image.registered_extensions().items()
    return {suffix for suffix, form in known if form in Image.OPEN} - _NOT_PICTURES


@contextmanager
def opened(source: Source) -> Iterator[Image.Image]:
    name = source if isinstance(source, Path) else "stored in the table"
    try:
        with Image.open(source if isinstance(source, Path) else BytesIO(source)) as image:
            yield image
    except Image.DecompressionBombError as error:
        raise TooManyPixels(f"Cannot read the image {name}: {error} Scale it down.") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise BenchError(f"Cannot read the image {name} ({error}). Replace the file.") from None


def open_image(source: Source, levels: Levels | None = None) -> Image.Image:
    """As stored, or with `levels`, as shown: upright, on white, and scaled to 8 bits."""
    with opened(source) as image:
        if levels is None:
            return to_rgb(image)
        turn = orientation(image)
        if is_deep(image):
            shown = _scaled(deep_values(source), image.info.get("transparency"), levels)
        else:
            shown = image
        if shown.has_transparency_data:
            shown = Image.alpha_composite(
                Image.new("RGBA", shown.size, "white"), shown.convert("RGBA")
            )
        shown = shown.convert("RGB")
        return shown if turn is None else shown.transpose(turn)


def to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I;16"):  # PIL would clip every value above 255 to white
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode == "P":
        image = image.convert("RGBA")
    return image.convert("RGB")


def orientation(image: Image.Image) -> Image.Transpose | None:
    """From the header alone: a PNG's own `getexif` would decode the image."""
    if image.format == "TIFF":  # Pillow turns these as it loads them
        return None
    try:
        return _TURNS.get(Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1))
    except (SyntaxError, ValueError, TypeError, OSError):  # viewers ignore damaged EXIF data too
        return None


def is_opaque(image: Image.Image) -> bool:
    return image.convert("RGBA").getchannel("A").getextrema() == (255, 255)


def is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F")) or _colour_packing(image) is not None


def _colour_packing(image: Image.Image) -> str | None:
    """How an image of 16 bits a colour is stored. Known only until it is loaded."""
    arguments = next((tile[3] for tile in getattr(image, "tile", ())), None)
    packing = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return packing if isinstance(packing, str) and _DEEP_COLOUR.fullmatch(packing) else None


def deep_values(source: Source) -> Array:
    with opened(source) as image:
        packing = _colour_packing(image)
        tags = getattr(image, "tag_v2", None)
        unsigned = tags is not None and tags.get(ExifTags.Base.SampleFormat, (1,))[0] == 1
        values = np.asarray(image)
    if packing is None:
        return values.view(np.uint32) if unsigned and values.dtype == np.int32 else values
    # Pillow keeps a colour's high byte. With the byte order swapped, it keeps the low one.
    swapped = packing[:-1] + ("L" if packing.endswith("B") else "B")
    with opened(source) as image:
        image.tile = [  # type: ignore[attr-defined]
            tile._replace(args=swapped if tile.args == packing else (swapped, *tile.args[1:]))
            for tile in image.tile  # type: ignore[attr-defined]
        ]
        return values.astype(np.uint16) << 8 | np.asarray(image)


def extent(values: Array) -> tuple[str, float, float, bool]:
    """An image's kind, its least and greatest value, and whether all are whole."""
    values = values[..., :3] if values.ndim == 3 else values
    if values.dtype.kind != "f":
        return "integer", float(values.min()), float(values.max()), True
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return "float", float(finite.min()), float(finite.max()), not (finite % 1).any()


def fit_levels(extents: Iterable[tuple[str, float, float, bool]]) -> dict[str, tuple[float, float]]:
    """One scale for all images of a kind, since stretching each would erase its brightness."""
    levels = {}
    by_kind: dict[str, list[Sequence[float]]] = {}
    for kind, *own in extents:
        by_kind.setdefault(kind, []).append(own)  # type: ignore[arg-type]
    for kind, rows in by_kind.items():
        lows, highs, whole = zip(*rows, strict=True)
        levels[kind] = _usual_range(min(lows), max(highs), kind == "float", all(whole))
    return levels


def _usual_range(low: float, high: float, is_float: bool, whole: bool) -> tuple[float, float]:
    if is_float and low >= -1 and 0.25 < high <= 1:
        return (0 if low >= 0 else -1), 1
    if low >= 0 and (whole or 64 < high < 256):
        bits = int(high).bit_length()
        return 0, 2 ** next((usual for usual in _USUAL_BITS if usual >= bits), bits)
    return min(low, 0), high if high > min(low, 0) else low + 1


def clipped_share(source: Source, levels: Levels) -> float:
    with opened(source) as image:
        if not is_deep(image):
            return 0
    values = np.atleast_3d(deep_values(source))[..., :3]
    low, high = _range_of(values, levels)
    return float(((values < low) | (values > high)).mean())


def _range_of(values: Array, levels: Levels) -> Sequence[float]:
    """A kind of image that the dataset did not have is scaled by itself."""
    kind = "float" if values.dtype.kind == "f" else "integer"
    return levels.get(kind) or fit_levels([extent(values)])[kind]


def _scaled(values: Array, transparent: object, levels: Levels) -> Image.Image:
    low, high = _range_of(values, levels)
    scaled = np.nan_to_num((values.astype(np.float64) - low) * 256 / (high - low))
    scaled = scaled.clip(0, 255).astype(np.uint8)
    if values.shape[2:] == (4,):
        scaled[..., 3] = values[..., 3] >> 8
    elif transparent is not None:
        scaled[np.atleast_3d(values == transparent).all(axis=2)] = 255
    return Image.fromarray(scaled)
