"""The WordNet script, on a small file in the format of data.noun."""

import numpy as np
import pytest
import torch

TEN_WORDS = " ".join(f"word{index} 0" for index in range(10))
NOUNS = f"""\
  1 A licence, whose lines begin with spaces
00000001 06 n 02 hand_tool 0 tool 1 001 ~ 00000002 n 0000 | a thing to work with
00000002 06 n 01 saw 0 002 + 00000009 v 0101 @ 00000001 n 0000 | it cuts; has teeth; "a saw"; "b"
00000003 06 n 0a {TEN_WORDS} 001 @ 00000001 n 0000 | it says "bang" on nails\x20\x20
00000004 06 n 01 Excalibur 0 001 @i 00000001 n 0000 | an instance
00000005 06 n 01 spork 0 002 @ 00000001 n 0000 @ 00000009 n 0000 | it has two hypernyms
00000006 06 n 01 awl 0 001 @ 00000001 n 0000 | a pointed thing; "an awl"
00000007 06 n 01 fork 0 001 @ 00000009 n 0000 | A pointed thing
00000008 06 n 01 spoon 0 001 @ 00000009 n 0000 | it scoops: "a spoon"
00000009 06 n 01 hand_tool 1 000 | another sense of the same word
"""


def test_definitions_are_classed_by_their_one_hypernym(definitions, tmp_path):
    (tmp_path / "data.noun").write_text(NOUNS)
    assert definitions("wordnet.py").read_classes(tmp_path / "data.noun") == {
        "hand_tool.00000001": ["it cuts; has teeth", 'it says "bang" on nails'],
        "hand_tool.00000009": ["it scoops"],
    }


def test_classes_of_5_to_20_go_to_one_part_each(definitions):
    train, test = definitions("wordnet.py").split({str(n): [""] * n for n in range(30)}, 1_000)
    assert sorted(map(int, train + test)) == list(range(5, 21))
    assert abs(sum(map(int, train)) - sum(map(int, test))) <= 20


def test_the_parts_are_filled_whatever_the_order_of_the_classes(definitions):
    split = definitions("wordnet.py").split
    classes = {str(name): [""] * 6 for name in range(30)}
    parts = split(classes, 20)
    assert [len(part) for part in parts] == [3, 3]
    assert split(dict(reversed(classes.items())), 20) == parts


def test_pooling_ignores_padding_and_keeps_the_order(definitions, tmp_path):
    transformers = pytest.importorskip("transformers")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "saw", "awl"]
    (tmp_path / "vocab.txt").write_text("\n".join(words))
    config = transformers.BertConfig(
        vocab_size=7, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8
    )
    model = transformers.BertModel(config).eval()
    model.save_pretrained(tmp_path)
    with torch.no_grad():
        expected = [
            model(torch.tensor([tokens])).last_hidden_state[0].mean(0).numpy()
            for tokens in ([2, 5, 6, 5, 3], [2, 6, 3])
        ]
    found = definitions("encoders.py").mean_pooled(["saw awl saw", "awl"] * 40, tmp_path)
    np.testing.assert_allclose(found, expected * 40, atol=1e-5)


def test_a_missing_source_names_its_package(script, tmp_path, capsys):
    with pytest.raises(SystemExit):
        script("wordnet.py", "--source", tmp_path / "data.noun")
    assert "install wordnet-base" in capsys.readouterr().err
