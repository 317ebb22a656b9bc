"""Telling users that raw pixels, the default encoder, do not suit photographs."""

from contextlib import suppress

from mxl_torch._inputs.arrays import Array
from mxl_torch._runtime.arguments import argument
from mxl_torch.data.images.decoding import load_image, quietly

RECOMMENDED = "google/siglip-base-patch16-224"
# Scans, digits and icons are smaller than this, or have fewer colours.
_LEAST_SIDE, _LEAST_COLOURS, _FILES_SEEN = 128, 100, 5


def are_photographs(files: Array | None) -> bool:
    """Whether most of a few of these images are large and have many shades."""
    sample, found = [] if files is None else files[:: 1 + len(files) // _FILES_SEEN].tolist(), 0
    for file in sample:
        with suppress(ValueError), quietly():  # encoding will report a damaged one
            image = load_image(file, _LEAST_SIDE)
            found += min(image.size) >= _LEAST_SIDE and not image.getcolors(_LEAST_COLOURS)
    return 2 * found > len(sample)


def pixels_advice() -> str:
    return (
        "these look like photographs, and raw pixels say little of what a photograph shows; "
        f"give {argument('encoder', RECOMMENDED, flag=f'--encoder {RECOMMENDED}')}, "
        f"or {argument('encoder', 'pixels', flag='--encoder pixels')} to keep them"
    )
