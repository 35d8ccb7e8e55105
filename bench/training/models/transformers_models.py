"""transformers' text and image encoders as featurizers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
import transformers
from torch import Tensor, nn

from bench.errors import BenchError
from bench.inputs import Batch
from bench.recipe import Pooling, Recipe
from bench.support import hub
from bench.training.devices import seeded
from bench.training.models.weight_files import load_exactly, read_state_dict, remove_head, without
from bench.training.tensor_files import prefixed, under

_POOLER = "pooler."
# Otherwise a model on a GPU fetches kernels from the hub at each train() or eval(), and runs them.
_LOADING = {"output_loading_info": True} | (
    {"use_kernels": False} if hasattr(transformers.PreTrainedModel, "use_kernels") else {}
)


class TransformersFeaturizer(nn.Module, ABC):
    """With `pooling="head"`, the library's whole classifier but for its last layer."""

    classifier_class: ClassVar[str]
    width: int

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.name = recipe.model
        self.pooling: Pooling | None = recipe.pooling
        config = self._config()
        if recipe.unmasked:
            config.mask_ratio = 0.0
        is_classifier = self.pooling == "head"
        auto = (
            getattr(transformers, self.classifier_class)
            if is_classifier
            else self._plain_class(config)
        )
        missing: Iterable[str] = ()
        weights = hub.weight_file(self.name) if recipe.weights == "pretrained" else None
        with hub.loading(self.name), hub.offline():
            if weights:
                self.model, loaded = auto.from_pretrained(
                    weights.parent, config=config, trust_remote_code=False, **_LOADING
                )
                missing = loaded["missing_keys"]
            elif hasattr(auto, "from_config"):
                self.model = auto.from_config(config, trust_remote_code=False)
            else:
                self.model = auto(config)
        self.model.float()
        self.head_name = remove_head(self.model)[0] if self.pooling == "head" else "classifier"
        pooler = getattr(self.model, "pooler", None)
        self.has_pooler = pooler is not None
        if (
            self.pooling in ("mean", "cls", "last")
            and pooler is not None
            and list(pooler.parameters())
        ):
            self.model.pooler = None  # unused parameters would get no gradient
        if path := recipe.local_files().get("weights"):
            body, _ = self.split_state(read_state_dict(path, self), whole=False)
            missing = self.model.state_dict().keys() - body.keys()
            spare = under(_POOLER, self.model.state_dict())
            load_exactly(self.model, prefixed(_POOLER, spare) | body, path, self.name)
        elif lost := sorted(n for n in missing if not n.startswith((_POOLER, self.head_name))):
            raise BenchError(
                f"The weights of {self.name} lack {lost[0]} and {len(lost) - 1} more, which would "
                "start at random. Save the model again with save_pretrained."
            )
        # A bias starts at zero, and no training leaves it there.
        bias = getattr(getattr(pooler, "dense", None), "bias", None)
        self.pooler_is_trained = not any(name.startswith(_POOLER) for name in missing) and (
            bias is None or bool(bias.any())
        )

    def forward(self, batch: Batch) -> Tensor:
        return self._pool(self._encode(batch), batch)

    def _pool(self, output: Any, batch: Any) -> Tensor:
        if self.pooling == "head":
            return output.logits
        if self.pooling == "mean":
            return self._mean(output.last_hidden_state.float(), batch)
        pooled = None if self.pooling == "cls" else getattr(output, "pooler_output", None)
        return output.last_hidden_state[:, 0] if pooled is None else pooled.flatten(1)

    def has_own_head(self, state: dict[str, Tensor]) -> bool:
        """Whether a checkpoint is the library's classifier, with more than a last layer on top."""
        body = without(f"{self.model.base_model_prefix}.", state)
        return len(body) < len(state) and set(body) != {"classifier.weight", "classifier.bias"}

    def split_state(
        self, state: dict[str, Tensor], whole: bool = True
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The GSR authors' layout, or the library's, as the body's weights and the head's.

        Unless the `whole` file must fit, layers on top of the encoder are dropped.
        """
        head = under(f"{self.head_name}.", state)
        body = without(f"{self.head_name}.", state)
        for prefix in ("featurizer.", f"{self.model.base_model_prefix}."):
            if self.pooling != "head" and (inner := under(prefix, body)):
                body = inner | without(prefix, body) if whole else inner
        if self.pooling in ("mean", "cls", "last"):
            body = without(_POOLER, body)
        return self._renamed(body), head

    def _renamed(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Files keep old names, such as LayerNorm.gamma, which only the library can translate."""
        own = self.model.state_dict().keys()
        if state.keys() <= own:
            return state
        with hub.loading(self.name), hub.offline(), seeded(0):
            model, loaded = type(self.model).from_pretrained(
                None,
                config=self.model.config,
                state_dict=dict(state),
                ignore_mismatched_sizes=True,
                **_LOADING,
            )
        absent = {*loaded["missing_keys"], *(found[0] for found in loaded["mismatched_keys"])}
        renamed = {n: part for n, part in model.state_dict().items() if n in own - absent}
        return renamed | dict.fromkeys(loaded["unexpected_keys"], torch.empty(0))

    def _config(self) -> Any:
        folder = hub.required_file(self.name, "config.json").parent
        with hub.loading(self.name):
            config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        has_decoder = getattr(config, "is_encoder_decoder", False)
        if has_decoder and type(config) not in transformers.MODEL_FOR_TEXT_ENCODING_MAPPING:
            raise BenchError(f"{self.name} is an encoder with a decoder. Choose a plain encoder.")
        # A config.json can name a kernel on the hub, or flash attention, which falls back to one.
        for key in ("_attn_implementation", "_experts_implementation"):
            named = getattr(config, key, None)
            setattr(config, key, named if named in ("eager", "sdpa") else None)
        return config

    def _plain_class(self, config: Any) -> Any:
        """Not every side of an image-text model has an automatic class."""
        if type(config) in transformers.MODEL_MAPPING:
            return transformers.AutoModel
        name = type(config).__name__.replace("Config", "Model")
        return getattr(transformers, name, transformers.AutoModel)

    @abstractmethod
    def _encode(self, batch: Any) -> Any: ...

    @abstractmethod
    def _mean(self, states: Tensor, batch: Any) -> Tensor: ...
