"""From an image file to 8-bit RGB: as the benchmarks' papers read it, or as a viewer shows it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from bench.data import rare_images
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
    return {
        suffix for suffix, form in known if form in Image.OPEN
    } - _NOT_PICTURES | rare_images.SUFFIXES


@contextmanager
def opened(source: Source, any_tiff: bool = True) -> Iterator[Image.Image]:
    name = source if isinstance(source, Path) else "stored in the table"
    try:
        with _open_any(source) if any_tiff else Image.open(_file(source)) as image:
            yield image
    except Image.DecompressionBombError as error:
        raise TooManyPixels(f"Cannot read the image {name}: {error} Scale it down.") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise BenchError(f"Cannot read the image {name} ({error}). Replace the file.") from None


def _file(source: Source) -> Path | BytesIO:
    return source if isinstance(source, Path) else BytesIO(source)


def _open_any(source: Source) -> Image.Image:
    """Pillow rejects TIFFs of float colours or doubles, and garbles deep colour planes."""
    # First, since a DICOM file may start like a TIFF.
    with source.open("rb") if isinstance(source, Path) else BytesIO(source) as file:
        if rare := rare_images.open_rare(file):
            return rare
    try:
        image = Image.open(_file(source))
    except UnidentifiedImageError:
        return _tiff_stand_in(source)
    in_planes = _tag(image, Tag.PlanarConfiguration) == 2 and len(image.getbands()) > 1
    if not (in_planes and _tag(image, Tag.BitsPerSample) > 8):
        return image
    image.close()
    return _tiff_stand_in(source)


def _tiff_stand_in(source: Source) -> Image.Image:
    import tifffile

    try:
        with tifffile.TiffFile(_file(source)) as file:
            page = file.pages.first
            rare_images.check_size(page.imagelength * page.imagewidth)
            if page.axes not in ("YX", "YXS", "SYX") or page.samplesperpixel not in (1, 3, 4):
                raise ValueError(f"it has {page.samplesperpixel} bands, and is not grey or colour")
            values = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
    except Image.DecompressionBombError:
        raise
    except Exception as error:  # a damaged file can raise nearly anything
        is_other = str(error).startswith("not a TIFF")
        raise ValueError("it is in no known format" if is_other else error) from None
    return rare_images.carrying(values)


def _tag(image: Image.Image, tag: int) -> int:
    return int(np.ravel(getattr(image, "tag_v2", {}).get(tag, 1))[0])


def open_image(source: Source, levels: Levels | None = None) -> Image.Image:
    """As stored, or with `levels`, as shown: upright, on white, and scaled to 8 bits."""
    with opened(source, any_tiff=levels is not None) as image:
        if levels is None:
            return to_rgb(image)
        turn, shown = orientation(image), image
        if is_deep(image):
            shown = _scaled(deep_values(source), image.info.get("transparency"), levels)
            shown = ImageOps.invert(shown) if _is_negative(image) else shown
        if shown.has_transparency_data:
            white = Image.new("RGBA", shown.size, "white")
            shown = Image.alpha_composite(white, shown.convert("RGBA"))
        shown = shown.convert("RGB")
        return shown if turn is None else shown.transpose(turn)


def _is_negative(image: Image.Image) -> bool:
    """Zero is white, as in some X-rays. Pillow honours that only up to 8 bits."""
    return image.info.get("negative") is True or _tag(image, Tag.PhotometricInterpretation) == 0


def is_plain_16_bit(image: Image.Image) -> bool:
    return image.mode.startswith("I;16") and not _is_negative(image)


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
        return _TURNS.get(Image.Image.getexif(image).get(Tag.Orientation, 1))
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
        if "values" in image.info and image.format is None:
            return image.info["values"]
        packing = _colour_packing(image)
        unsigned = image.format == "TIFF" and _tag(image, Tag.SampleFormat) == 1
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
        # Opacity runs to 1, to the end of 16 bits, or to the end of the colours' range.
        alpha = values[..., 3]
        opaque = next((end for end in (1, high, 2**16) if alpha.max() <= end), alpha.max())
        scaled[..., 3] = np.nan_to_num(alpha / opaque * 256).clip(0, 255)
    elif transparent is not None:
        scaled[np.atleast_3d(values == transparent).all(axis=2)] = 255
    return Image.fromarray(scaled)
