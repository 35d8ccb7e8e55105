"""Turns an RGB image into what a network reads."""

from typing import TYPE_CHECKING, Literal

from PIL import Image

from bench.recipe import Recipe

if TYPE_CHECKING:
    from torch import Tensor

# Before the centre crop, "square" resizes both sides and "short-side" keeps the aspect.
View = Literal["square", "short-side"]

_IMAGENET_MEAN, _IMAGENET_STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


def transform(image: Image.Image, recipe: Recipe, augment: bool, view: View = "square") -> "Tensor":
    """The papers' preprocessing: a 224 crop from 256, scaled to `recipe.image_size`."""
    from torchvision import transforms
    from torchvision.transforms import functional

    side = recipe.image_size
    if augment:
        image = transforms.RandomResizedCrop(side, scale=(0.7, 1), ratio=(3 / 4, 4 / 3))(image)
        image = transforms.RandomHorizontalFlip()(image)
    else:
        resized = [side * 256 // 224] * (2 if view == "square" else 1)
        image = functional.center_crop(functional.resize(image, resized), [side, side])
    return functional.normalize(functional.to_tensor(image), _IMAGENET_MEAN, _IMAGENET_STD)
