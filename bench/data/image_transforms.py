"""Turns an RGB image into what a network reads."""

import math
from typing import TYPE_CHECKING, Any, Literal

from PIL import Image

from bench.recipe import Preprocessing, Recipe

if TYPE_CHECKING:
    from torch import Generator, Tensor

# Before the centre crop, "square" resizes both sides and "short-side" keeps the aspect.
View = Literal["square", "short-side"]
_AREAS, _ASPECTS, _TRIES = (0.7, 1), (3 / 4, 4 / 3), 10  # of a random crop


def preprocessing_of(recipe: Recipe, view: View) -> Preprocessing:
    """The model's own, or else the papers': a 224 crop from 256, scaled to `image_size`."""
    steps = recipe.preprocessing or Preprocessing(
        resize=(256, 256) if view == "square" else 256,
        crop=(224, 224),
        interpolation="bilinear",
        mean=(0.485, 0.456, 0.406),
        std=(0.229, 0.224, 0.225),
    ).scaled(recipe.image_size)
    return steps.updated(resize=steps.crop) if recipe.square_crop else steps


def transform(
    image: Image.Image,
    recipe: Recipe,
    augment: bool,
    view: View = "square",
    generator: "Generator | None" = None,
) -> "Tensor":
    import torch
    from torchvision import transforms
    from torchvision.transforms import functional

    steps = preprocessing_of(recipe, view)
    interpolation = transforms.InterpolationMode(steps.interpolation)
    if augment:
        box = _random_box(*image.size, generator)
        image = functional.resized_crop(image, *box, steps.crop, interpolation)
        if torch.rand(1, generator=generator) < 0.5:
            image = functional.hflip(image)
    else:
        if recipe.square_crop:
            image = functional.center_crop(image, min(image.size))
        image = functional.resize(image, steps.resize, interpolation)
        if steps.crop_rounds_down:
            height, width = steps.crop
            top, left = (image.height - height) // 2, (image.width - width) // 2
            image = functional.crop(image, top, left, height, width)
        else:
            image = functional.center_crop(image, steps.crop)
    return functional.normalize(functional.to_tensor(image), steps.mean, steps.std, inplace=True)


def _random_box(width: int, height: int, generator: "Generator | None") -> tuple[int, ...]:
    """Top, left, height and width. torchvision's RandomResizedCrop draws the same, but only from
    the generator that all threads share."""
    import torch

    def uniform(bounds: Any) -> "Tensor":
        return torch.empty(1).uniform_(*bounds, generator=generator)

    for _ in range(_TRIES):
        area = width * height * uniform(_AREAS).item()
        aspect = uniform(torch.tensor(_ASPECTS).log()).exp().item()
        sides = round(math.sqrt(area / aspect)), round(math.sqrt(area * aspect))
        room = height - sides[0], width - sides[1]
        if min(sides) > 0 and min(room) >= 0:
            return *(int(torch.randint(own + 1, (1,), generator=generator)) for own in room), *sides
    sides = min(height, round(width / _ASPECTS[0])), min(width, round(height * _ASPECTS[1]))
    return (height - sides[0]) // 2, (width - sides[1]) // 2, *sides
