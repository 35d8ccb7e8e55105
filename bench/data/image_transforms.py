"""Turns an RGB image into what a network reads."""

from typing import TYPE_CHECKING, Literal

from PIL import Image

from bench.recipe import Preprocessing, Recipe

if TYPE_CHECKING:
    from torch import Tensor

# Before the centre crop, "square" resizes both sides and "short-side" keeps the aspect.
View = Literal["square", "short-side"]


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


def transform(image: Image.Image, recipe: Recipe, augment: bool, view: View = "square") -> "Tensor":
    from torchvision import transforms
    from torchvision.transforms import functional

    steps = preprocessing_of(recipe, view)
    interpolation = transforms.InterpolationMode(steps.interpolation)
    if augment:
        image = transforms.RandomResizedCrop(steps.crop, (0.7, 1), interpolation=interpolation)(
            image
        )
        image = transforms.RandomHorizontalFlip()(image)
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
