"""Images that Pillow does not know: HEIC from phones, and DICOM from scanners."""

from typing import IO

import numpy as np
from PIL import Image

from bench.support.extras import require

SUFFIXES = {".heic", ".heif", ".dcm", ".dicom"}
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")


def open_rare(file: IO[bytes]) -> Image.Image | None:
    """None for another format."""
    start = file.read(132)
    file.seek(0)
    if start[4:8] == b"ftyp" and start[8:12] in _HEIF_BRANDS:
        require("A HEIC image", "formats", "pillow_heif")
        read = _heic
    elif start[128:] == b"DICM":
        require("A DICOM image", "formats", "pydicom")
        read = _dicom
    else:
        return None
    try:
        return read(file)
    except Image.DecompressionBombError:
        raise
    except Exception as error:  # a damaged file can raise nearly anything
        raise ValueError(str(error).strip().partition("\n")[0]) from None


def carrying(values: np.ndarray) -> Image.Image:
    """An image that only carries the values, for `deep_values`."""
    image = Image.new("F", (1, 1))
    image.info["values"] = values
    return image


def check_size(n_pixels: int) -> None:
    if Image.MAX_IMAGE_PIXELS and n_pixels > (limit := 2 * Image.MAX_IMAGE_PIXELS):
        raise Image.DecompressionBombError(f"It has over {limit:,} pixels, the limit.")


def _heic(file: IO[bytes]) -> Image.Image:
    import pillow_heif

    found = pillow_heif.open_heif(file)
    check_size(found.size[0] * found.size[1])
    return found.to_pillow()


def _dicom(file: IO[bytes]) -> Image.Image:
    """In the scanner's units, such as Hounsfield's. A viewer's window is not applied."""
    import pydicom
    from pydicom import pixels

    scan = pydicom.dcmread(file)
    if int(scan.get("NumberOfFrames") or 1) > 1:
        raise ValueError(f"it is a DICOM series of {scan.NumberOfFrames} frames, not one image")
    check_size(scan.Rows * scan.Columns)
    if scan.PhotometricInterpretation == "PALETTE COLOR":
        return carrying(pixels.apply_color_lut(scan.pixel_array, scan))
    # One type for all files, so that they share one scale.
    image = carrying(pixels.apply_modality_lut(scan.pixel_array, scan).astype(np.float32))
    image.info["negative"] = scan.PhotometricInterpretation == "MONOCHROME1"
    return image
