"""How a network is built and trained: the `stage1.*` settings."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from bench.errors import BenchError
from bench.params import Params
from bench.support.arrays import IntArray
from bench.support.files import path_digest

SOLVED_MODELS = ("logistic", "trees")  # fitted on all rows at once, without SGD
SMALL_MODELS = ("linear", "mlp", "tiny-cnn", *SOLVED_MODELS)
# These never change what a run computes.
_RUNTIME_KEYS = {"workers", "pieces", "checkpoint_seconds", "pooling_used"}
_OWN_KEYS = {"logistic": "penalty", "trees": "leaves"}
_ABOUT_EQUAL = 1.25  # the largest class's rows over the smallest's
_LOST_IN_FLOAT32 = 2**-25  # 1 minus this, or less, rounds to 1

Pooling = Literal["mean", "cls", "pooler", "last", "head"]


class Preprocessing(Params):
    """How an image model's inputs were prepared when it was trained."""

    resize: int | tuple[int, int]  # the short side, or height and width
    crop: tuple[int, int]
    interpolation: Literal["nearest", "bilinear", "bicubic", "lanczos", "box", "hamming"]
    mean: tuple[float, float, float]
    std: tuple[float, float, float]
    crop_rounds_down: bool = False  # libraries differ on a centre that falls between pixels

    def scaled(self, height: int | tuple[int, int]) -> "Preprocessing":
        """The same view of an image, in a crop of this height, or of this height and width."""
        if not isinstance(height, int):
            resize = (self.resize,) * 2 if isinstance(self.resize, int) else self.resize
            sides = zip(resize, height, self.crop, strict=True)
            return self.updated(resize=tuple(a * new // old for a, new, old in sides), crop=height)

        def scale(sides: Any) -> Any:
            if isinstance(sides, int):
                return sides * height // self.crop[0]
            return tuple(map(scale, sides))

        return self.updated(resize=scale(self.resize), crop=scale(self.crop))


class Dense(Params):
    """A sentence model's layer after its pooling."""

    folder: str
    in_features: int
    out_features: int
    bias: bool
    activation: Literal["Identity", "Tanh", "ReLU", "GELU", "Sigmoid", "SiLU"]


def _sides(size: Any) -> Any:
    return re.split("[x,]", size) if isinstance(size, str) and re.search("[x,]", size) else size


Side = Annotated[int, Field(ge=8)]


class Encoder(Params):
    """Which network reads the inputs, and how."""

    model: str = Field(
        "resnet50",
        min_length=1,
        description="The model: logistic, trees, linear, mlp, tiny-cnn, or the name or folder of "
        "a torchvision, timm or transformers model.",
    )
    weights: str = Field(
        "pretrained",
        min_length=1,
        description="The initial weights: pretrained, random, or a file that holds a state dict.",
    )
    checkpoint: str | None = Field(
        None,
        min_length=1,
        description="The file of a trained network, which is used instead of training stage 1.",
    )
    frozen: bool = Field(
        False, description="Do not train the backbone. Every method gets its pretrained features."
    )
    pooling: Pooling | None = Field(
        None,
        description="How tokens or patches become one vector: mean, cls, last, pooler, or head "
        "for a checkpoint's own. The default is the model's.",
    )
    features: Literal["float32", "bf16"] = Field(
        "float32", description="The precision of a backbone's features and predictions."
    )
    image_size: Annotated[Side | tuple[Side, Side], BeforeValidator(_sides)] = Field(
        224,
        description="The side of the image crop, or HEIGHTxWIDTH. Models from the hub default to "
        "their own.",
    )
    square_crop: bool = Field(
        False, description="Scale the central square of each image to the crop size."
    )
    max_length: int = Field(128, ge=8, description="The number of tokens at which a text is cut.")
    prefix: str | None = Field(
        None, description="A prompt to put before each text. The default is the model's own."
    )
    workers: int | None = Field(
        None,
        ge=0,
        description="The threads that load images ahead. The default is the free cores, at most "
        "8. It never changes a result.",
    )
    # Not settings: planning reads these from the model's own configuration.
    preprocessing: SkipJsonSchema[Preprocessing | None] = None
    pooling_used: SkipJsonSchema[Pooling | None] = None
    lower_case: SkipJsonSchema[bool | None] = None
    dense: SkipJsonSchema[tuple[Dense, ...] | None] = None
    unmasked: SkipJsonSchema[bool | None] = None  # a masked autoencoder is to see all patches
    # Nor is this: a last-layer method's `recipe` sets it to get `Stage1.moments`.
    moments: SkipJsonSchema[bool] = False


class Division(Params):
    """Which training rows stage 1 leaves to the last-layer methods."""

    heldout: float = Field(
        0.1, ge=0, lt=1, description="The share of the training rows that stage 1 does not see."
    )
    fixed: bool = Field(
        False,
        description="Train one backbone for all seeds, and hold out the rows that GSR's authors "
        "did.",
    )


class Training(Params):
    """How the network, or the probe on a frozen one's features, learns."""

    probe: Literal["linear", "mlp", "logistic", "trees"] | None = Field(
        None,
        description="The model that is trained on frozen features: linear (the default), mlp, "
        "logistic or trees.",
    )
    penalty: float | None = Field(
        None,
        gt=0,
        description="The L2 penalty of logistic. The default is the best of nine values on "
        "validation.",
    )
    leaves: int | None = Field(
        None,
        ge=2,
        le=256,
        description="The number of leaves in each tree of trees. The default is 15.",
    )
    centre: Literal["rows", "classes"] = Field(
        "rows",
        description="What linear and mlp subtract from the features: the mean of the rows, or of "
        "the class means.",
    )
    optimizer: Literal["sgd", "adamw"] = Field("sgd", description="The optimiser.")
    lr: float = Field(1e-3, ge=0, description="The learning rate.")
    momentum: float = Field(0.9, ge=0, lt=1, description="The momentum of SGD.")
    weight_decay: float = Field(1e-4, ge=0, description="The weight decay.")
    decay: Literal["all", "weights"] = Field(
        "all",
        description="What AdamW decays. With weights, it spares biases and normalisation layers.",
    )
    batch_size: int = Field(32, ge=1, description="The batch size.")
    epochs: int = Field(10, ge=1, description="The number of epochs.")
    schedule: Literal["constant", "linear", "cosine"] = Field(
        "constant", description="The learning-rate schedule."
    )
    clip: float | None = Field(None, gt=0, description="The largest norm of a gradient.")
    sampler: Literal["shuffle", "class-balanced"] = Field(
        "shuffle", description="How an epoch draws its rows."
    )
    augment: bool = Field(False, description="Train on random crops and flips of image files.")
    keep_statistics: bool = Field(
        False,
        description="Freeze the statistics of batch normalisation, as very small batches need.",
    )
    amp: Literal["off", "bf16", "fp16"] = Field(
        "off", description="The type for mixed-precision training."
    )
    lora: int | None = Field(
        None, ge=1, description="Train only LoRA adapters of this rank. It needs the extra `lora`."
    )
    tf32: bool | None = Field(
        None, description="With false, a large model trains without TF32 on a GPU that has it."
    )
    pieces: int = Field(
        1,
        ge=1,
        description="Compute each batch in this many pieces, to save memory. The update stays the "
        "same.",
    )
    checkpoint_seconds: float = Field(
        300, ge=0, description="The seconds between training checkpoints."
    )


BACKBONE_KEYS = set(Encoder.model_fields)


class Recipe(Training, Division, Encoder):
    """All three under one name, as users set them."""

    def local_files(self) -> dict[str, Path]:
        """The settings that name a file or folder, as absolute paths."""
        named = {}
        if self.checkpoint is not None:
            named["checkpoint"] = self.checkpoint
        if self.weights not in ("pretrained", "random"):
            named["weights"] = self.weights
        model = Path(self.model).expanduser()
        if self.model.startswith(("/", ".", "~")) or (model / "config.json").is_file():
            named["model"] = self.model
        files = {key: Path(name).expanduser().resolve() for key, name in named.items()}
        for key, path in files.items():
            if not path.exists():
                raise BenchError(f"stage1.{key} names {path}, which does not exist.")
        return files

    def located(self) -> "Recipe":
        """With its files as absolute paths, which a worker elsewhere can open."""
        return self.updated(**{key: str(path) for key, path in self.local_files().items()})

    @property
    def decays(self) -> bool:
        """Whether AdamW's decay moves any weight."""
        return self.optimizer == "adamw" and self.lr * self.weight_decay > _LOST_IN_FLOAT32

    @property
    def learner(self) -> str | None:
        """The model that is trained, if any is."""
        return self.probe if self.frozen else self.model

    def idle_keys(self) -> set[str]:
        """The settings of a training that does not take place."""
        training = set(Training.model_fields)
        if self.frozen and not self.probe:
            return training | set(Division.model_fields)
        if self.checkpoint is not None:
            return training - {"lora"}  # which its layers depend on
        idle = self.keys_of_other_learners()
        return idle | {"augment", "keep_statistics", "lora"} if self.frozen else idle

    def keys_of_other_learners(self) -> set[str]:
        keys = {key for model, key in _OWN_KEYS.items() if model != self.learner}
        of_sgd = Training.model_fields.keys() - {"probe", "sampler", *_OWN_KEYS.values()}
        return keys | of_sgd if self.learner in SOLVED_MODELS else keys

    def backbone(self) -> "Recipe":
        """Without the settings of training."""
        return Recipe(**self.model_dump(include=BACKBONE_KEYS))

    def on_features(self) -> "Recipe | None":
        """What trains on a frozen backbone's features, if anything does."""
        training = self.model_dump(exclude={*BACKBONE_KEYS, "probe", "keep_statistics", "lora"})
        return None if self.probe is None else Recipe(**training, model=self.probe)

    def identity(self) -> dict[str, Any]:
        """Everything that shapes the trained network. Files count by content, not by place."""
        contents = {key: f"sha256:{path_digest(path)}" for key, path in self.local_files().items()}
        if self.model in SMALL_MODELS:
            contents.setdefault("weights", "random")  # they have no pretrained ones
        values, left_out = self.model_dump(mode="json") | contents, _RUNTIME_KEYS | self.idle_keys()
        left_out |= {key for key, default in ADDED_KEYS.items() if values[key] == default}
        return {key: values[key] for key in values if key not in left_out}


# At their defaults these stay out of an identity, so that runs stored without them keep theirs.
ADDED_KEYS = {
    key: Recipe.model_fields[key].default
    for key in (
        *("frozen", "fixed", "features", "square_crop", "centre", "decay", "keep_statistics"),
        *("pooling", "preprocessing", "probe", "moments", "penalty", "leaves"),
        *("prefix", "lower_case", "dense", "unmasked", "tf32", "lora"),
    )
}
# Starting points for users' own data.
IMAGE_RECIPE = Recipe(model="resnet50", lr=1e-3, weight_decay=1e-4, epochs=30, augment=True)
TEXT_RECIPE = Recipe(
    model="bert-base-uncased", optimizer="adamw", lr=2e-5, decay="weights", epochs=4, clip=1.0
)


def features_recipe(y: IntArray) -> Recipe:
    """For training rows of these classes. Where they are about equal, so are the two centres."""
    sizes = np.unique(y, return_counts=True)[1]
    return Recipe(
        model="linear",
        centre="classes" if len(y) and sizes.max() > _ABOUT_EQUAL * sizes.min() else "rows",
        optimizer="adamw",
        lr=1e-2,
        batch_size=64,
        epochs=30,
        schedule="cosine",
    )
