"""Writes `tiny-bert/`, a sentence encoder with random weights, and what `transformers` and `timm` make of generated inputs."""

import json

import timm
import torch
import transformers
from generate import HERE, pattern, save
from safetensors.torch import save_file
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors

FOLDER = HERE / "tiny-bert"
# The simulator's words are among them.
WORDS = """[PAD] [UNK] [CLS] [SEP] , feel hope ##less well 很 累 好 我 tired alone heavy never empty worse nothing awake i we the
and was went work home today then friends music walk good usually dinner week think some really morning family read outside"""


def write(name, content):
    (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
    (FOLDER / name).write_text(json.dumps(content) + "\n")


def tiny_bert():
    tokenizer = Tokenizer(models.WordPiece({word: at for at, word in enumerate(WORDS.split())}, unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.post_processor = processors.BertProcessing(("[SEP]", 3), ("[CLS]", 2))
    tokenizer.enable_truncation(12)
    sizes = {
        "vocab_size": tokenizer.get_vocab_size(),
        "hidden_size": 20,
        "intermediate_size": 24,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "max_position_embeddings": 16,
        "type_vocab_size": 2,
        "layer_norm_eps": 1e-3,
    }
    network = transformers.BertModel(transformers.BertConfig(**sizes), add_pooling_layer=False).eval()
    for name, value in network.state_dict().items():
        value.copy_(name.endswith("LayerNorm.weight") + 0.4 * pattern(name, *value.shape))

    modules = [("", "Transformer"), ("1_Pooling", "Pooling"), ("2_Normalize", "Normalize")]
    write("config.json", {"model_type": "bert", "hidden_act": "gelu", **sizes})
    write("tokenizer.json", json.loads(tokenizer.to_str()))
    write("modules.json", [{"path": path, "type": f"sentence_transformers.models.{kind}"} for path, kind in modules])
    write("1_Pooling/config.json", {"pooling_mode_cls_token": False, "pooling_mode_mean_tokens": True})
    write("sentence_bert_config.json", {"max_seq_length": 12, "do_lower_case": False})
    save_file(network.state_dict(), FOLDER / "model.safetensors")

    def states(*texts):
        return torch.cat([network(torch.tensor([tokenizer.encode(text).ids])).last_hidden_state[0] for text in texts])

    short = states("I feel Hopeless, 很累 qqq")
    long = states("i feel tired today i feel", "tired today i feel tired today well")
    unit = torch.nn.functional.normalize
    return {"mean": unit(short.mean(0), dim=0), "first": short[0], "long": unit(long.mean(0), dim=0)}


def resnet():
    network = timm.create_model("resnet18", num_classes=0).double().eval()
    for name, value in network.state_dict().items():
        if value.dim() > 1:
            value.copy_((6 / value[0].numel()) ** 0.5 * pattern(name, *value.shape))
        elif value.dim() == 1:
            centre, spread = (1, 0.5) if name.endswith(("weight", "running_var")) else (0, 0.3)
            value.copy_(centre + spread * pattern(name, len(value)))
    mean, sd = (torch.tensor(network.pretrained_cfg[key]).reshape(1, 3, 1, 1) for key in ["mean", "std"])
    return network((pattern("image", 224, 224).abs() - mean) / sd)[0]


def densenet_shapes():
    """The tensors of the file that timm publishes, for a mock hub."""
    tensors = timm.create_model("densenet121").state_dict()
    lines = [" ".join([name, *map(str, value.shape)]) for name, value in tensors.items() if value.dim() > 0]
    (HERE / "densenet121.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    densenet_shapes()
    with torch.no_grad():
        save("encoders", {**tiny_bert(), "resnet": resnet()})
