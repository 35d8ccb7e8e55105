"""Real architectures at toy sizes."""

import string

WORDS = "the a is not no never good bad cat dog bird happy sad red green yes maybe"


def tiny_bert(folder):
    """Saves a one-layer BERT with bert-base-uncased's vocabulary size and special token ids."""
    import torch
    from transformers import BertConfig, BertModel

    folder.mkdir(parents=True, exist_ok=True)
    tokens = [f"[unused{number}]" for number in range(30_522)]
    tokens[0], tokens[100:104] = "[PAD]", ["[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    characters = string.ascii_lowercase + string.digits + string.punctuation
    known = list(dict.fromkeys([*WORDS.split(), *characters, *(f"##{c}" for c in characters)]))
    tokens[1000 : 1000 + len(known)] = known
    (folder / "vocab.txt").write_text("\n".join(tokens) + "\n")
    config = BertConfig(
        hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=16
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        BertModel(config).save_pretrained(folder)
    return folder


def tiny_timm(folder, architecture="test_resnet"):
    """Saves one of timm's own test models, with batch norms that are not the identity."""
    import timm
    import torch
    from timm.models._hub import save_for_hf

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = timm.create_model(architecture, num_classes=3)
        for layer in model.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                for part in (layer.weight, layer.bias, layer.running_mean, layer.running_var):
                    part.data.uniform_(0.5, 1.5)
    model.pretrained_cfg |= {"input_size": model.pretrained_cfg["input_size"], "crop_pct": 0.9}
    save_for_hf(model, str(folder), safe_serialization=True)
    return folder


def tiny_vision(folder, family="ViT"):
    """Saves a transformers image classifier with its processor, and returns both."""
    import torch
    import transformers

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 16, "image_size": 32, "patch_size": 8, "initializer_range": 0.5}
    crop = {"size": {"shortest_edge": 37}, "crop_size": {"height": 32, "width": 32}}
    config, processor, options = {
        "ViT": (sizes, "ViT", {"size": {"height": 32, "width": 32}}),
        "Dinov2": (sizes, "Bit", crop),
        "CLIP": ({"vision_config": sizes, "text_config": sizes | {"vocab_size": 8}}, "CLIP", crop),
        "ResNet": (
            {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
            "ConvNext",
            {"size": {"shortest_edge": 32}},
        ),
    }[family]
    config = getattr(transformers, f"{family}Config")(**config, num_labels=2)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = transformers.AutoModelForImageClassification.from_config(config).eval()
    processor = getattr(transformers, f"{processor}ImageProcessor")(**options)
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor
