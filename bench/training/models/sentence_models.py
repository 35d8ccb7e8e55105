"""What a sentence-transformers model declares around its encoder."""

from collections import OrderedDict
from typing import Any, get_args

from torch import nn

from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.recipe import Dense, Pooling, Recipe
from bench.support import hub, progress
from bench.training.models.weight_files import load_exactly, read_state_dict

_SETTINGS = "config_sentence_transformers.json", "sentence_bert_config.json"
_POOLINGS: dict[str, Pooling] = {
    **dict.fromkeys(("mean", "mean_tokens"), "mean"),
    **dict.fromkeys(("cls", "cls_token"), "cls"),
    "lasttoken": "last",
}
_ACTIVATIONS = get_args(Dense.model_fields["activation"].annotation)


def declared_pooling(model: str) -> Pooling | None:
    try:
        folders = _folders(model, "Pooling")
    except hub.HubUnreachable:
        if model.startswith("sentence-transformers/"):
            raise
        progress.warn(
            f"Without the hub there is no telling whether {model} names a pooling of "
            "its own. If it is a sentence encoder, set stage1.pooling."
        )
        return None
    if not folders:
        return None
    config = hub.read_config(hub.required_file(model, f"{folders[0]}/config.json"))
    flags = [key for key, on in config.items() if on is True and key.startswith("pooling_mode_")]
    mode = config.get("pooling_mode") or "+".join(flags).replace("pooling_mode_", "")
    if str(mode) not in _POOLINGS:
        raise BenchError(f"{model} pools by {mode}, which bench lacks. Set stage1.pooling.")
    return _POOLINGS[mode]


def declared_handling(recipe: Recipe) -> dict[str, Any]:
    """Its prompt, its casing and its dense layers, as settings of the recipe."""

    def declared(file: str) -> dict[str, Any]:
        path = hub.optional_file(recipe.model, file)
        return hub.read_config(path) if path else {}

    try:
        if not hub.optional_file(recipe.model, "modules.json"):
            return {}
    except hub.HubUnreachable:  # the choice of its pooling says so
        return {}
    dense = _dense(recipe)
    try:
        prompts, casing = map(declared, _SETTINGS)
    except hub.HubUnreachable:
        progress.warn(f"Without the hub there is no telling whether {recipe.model} has a prompt.")
        return {"dense": dense}
    prompt = (prompts.get("prompts") or {}).get(prompts.get("default_prompt_name")) or None
    lowers = casing.get("do_lower_case") and not getattr(
        load_tokenizer(recipe.model), "do_lower_case", False
    )
    prefix = prompt if recipe.prefix is None else recipe.prefix
    return {"prefix": prefix, "lower_case": bool(lowers) or None, "dense": dense}


def dense_layers(recipe: Recipe) -> nn.Sequential:
    layers = nn.Sequential()
    for own in recipe.dense or ():
        linear = nn.Linear(own.in_features, own.out_features, own.bias)
        layers.append(nn.Sequential(OrderedDict(linear=linear, act=getattr(nn, own.activation)())))
        if recipe.weights != "random":
            path = hub.weight_file(recipe.model, f"{own.folder}/")
            load_exactly(layers[-1], read_state_dict(path), path, recipe.model)
    return layers


def _dense(recipe: Recipe) -> tuple[Dense, ...] | None:
    """A checkpoint has them only if it was trained with them."""
    folders, checkpoint = _folders(recipe.model, "Dense"), recipe.local_files().get("checkpoint")
    if (
        folders
        and checkpoint
        and "featurizer.dense.0.linear.weight" not in read_state_dict(checkpoint)
    ):
        return None
    layers = []
    for folder in folders:
        config = hub.read_config(hub.required_file(recipe.model, f"{folder}/config.json"))
        activation = config.get("activation_function", "Tanh").rpartition(".")[2]
        if activation not in _ACTIVATIONS:
            raise BenchError(
                f"{recipe.model} has a Dense module with {activation}, which bench lacks."
            )
        sizes = {key: config[key] for key in ("in_features", "out_features")}
        layers.append(
            Dense(folder=folder, bias=config.get("bias", True), activation=activation, **sizes)
        )
    return tuple(layers) or None


def _folders(model: str, kind: str) -> list[str]:
    listing = hub.optional_file(model, "modules.json")
    modules = hub.read_config(listing) if listing else ()
    return [own["path"] for own in modules if own["type"].rpartition(".")[2] == kind]
