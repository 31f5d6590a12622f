"""``scan`` on each kind of input, and ``apply`` back to the user's own table."""

import gzip
import json
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest
import transformers
from PIL import Image

import tiny_models
from lightning_lvo.review.cli import main
from toy_training import DATA

NAMES = np.array(["sport", "politics", "tech"])
IDS = [f"{row * 7 % 151:05}" for row in range(151)]
ENDINGS = [".csv", ".csv.gz", ".tsv", ".jsonl", ".parquet", ".xlsx", ""]


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("LIGHTNING_LVO_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def text_model(tmp_path_factory):
    return str(tiny_models.text_model(tmp_path_factory.mktemp("model")))


@pytest.fixture(scope="module")
def picture_model(tmp_path_factory):
    return str(tiny_models.picture_model(tmp_path_factory.mktemp("model")))


def frame(labels=DATA.given):
    """Columns in very different units, an id with leading zeros, and cells that a careless writer changes."""
    numbers = {f"x{at}": (DATA.x[:, at].astype(float) * 100.0**at).round(4) for at in range(3)}
    return pd.DataFrame({"id": IDS, **numbers, "note": ['a "b", c', "é"] * 75 + ["é"], "label": NAMES[labels]})


def save(table, path):
    if path.endswith((".csv", ".gz", ".tsv")):
        table.to_csv(path, index=False, sep="\t" if path.endswith(".tsv") else ",")
    elif path.endswith(".jsonl"):
        table.to_json(path, orient="records", lines=True)
    elif path.endswith(".parquet"):
        table.to_parquet(path)
    elif path.endswith(".xlsx"):
        table.to_excel(path, index=False)
    else:
        datasets.Dataset.from_pandas(table).class_encode_column("label").save_to_disk(path)


def load(path):
    if path.endswith((".csv", ".gz", ".tsv")):
        return pd.read_csv(path, dtype={"id": str}, sep="\t" if path.endswith(".tsv") else ",")
    if path.endswith(".jsonl"):
        return pd.read_json(path, lines=True, dtype={"id": str})
    if path.endswith(".parquet"):
        return pd.read_parquet(path)
    if path.endswith(".xlsx"):
        return pd.read_excel(path, dtype={"id": str})
    saved = datasets.load_from_disk(path)
    return saved.to_pandas().assign(label=saved.features["label"].int2str(saved["label"]))


def flagged():
    assert main(["export", "lvo", "-o", "export.csv", "--force"]) == 0
    return set(pd.read_csv("export.csv").query("status == 'flagged'")["index"])


def scan(*arguments):
    assert main(["scan", *arguments]) == 0
    return flagged()


@pytest.mark.parametrize("ending", ENDINGS)
def test_only_the_wrong_labels_of_a_table_change(ending):
    save(frame(), f"data{ending}")
    assert scan(f"data{ending}") == DATA.wrong
    assert main(["apply", "lvo", "-o", f"fixed{ending}", "--accept-above", "0.5"]) == 0
    pd.testing.assert_frame_equal(load(f"fixed{ending}"), load(f"data{ending}").assign(label=NAMES[DATA.truth]))


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_table_without_flags_comes_back_equal(ending):
    before, after = f"data{ending}", f"fixed{ending}"
    save(frame(DATA.truth), before)
    assert not scan(before)
    assert main(["apply", "lvo", "-o", after]) == 0
    pd.testing.assert_frame_equal(load(after), load(before))
    if ending in (".csv", ".csv.gz", ".tsv", ".jsonl"):
        unpack = gzip.decompress if ending.endswith(".gz") else bytes
        assert unpack(Path(after).read_bytes()) == unpack(Path(before).read_bytes())


def test_the_ending_of_the_output_decides_its_format():
    save(frame(), "data.parquet")
    scan("data.parquet")
    assert main(["apply", "lvo", "-o", "fixed.jsonl", "--accept-above", "0.5"]) == 0
    pd.testing.assert_frame_equal(load("fixed.jsonl"), frame(DATA.truth))


def test_a_spreadsheet_export_keeps_its_form():
    def as_exported(table):
        return ("Reviews\r\n" + table.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")).encode("cp1252")

    Path("data.csv").write_bytes(as_exported(frame()))
    assert scan("data.csv") == DATA.wrong
    assert main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0.5"]) == 0
    assert Path("fixed.csv").read_bytes() == as_exported(frame(DATA.truth))


def test_decisions_follow_their_ids_into_a_shuffled_table():
    save(frame(), "data.csv")
    kept, changed, dropped, *undecided = sorted(scan("data.csv"))
    decisions = {IDS[kept]: NAMES[DATA.given[kept]], IDS[changed]: NAMES[DATA.truth[changed]], IDS[dropped]: "drop"}
    pd.DataFrame({"id": list(decisions), "label": list(decisions.values())}).to_csv("corrections.csv", index=False)
    expected = frame().sample(frac=1, random_state=0)
    save(expected, "data.csv")
    assert main(["apply", "lvo", "-o", "fixed.csv", "--corrections", "corrections.csv"]) == 0
    expected.loc[changed, "label"] = NAMES[DATA.truth[changed]]
    pd.testing.assert_frame_equal(load("fixed.csv"), expected.drop([dropped, *undecided]).reset_index(drop=True))


@pytest.mark.parametrize(
    ("columns", "change", "message"),
    [
        (slice(None), lambda table: table[1:], "lacks 1 of the samples' ids"),
        (slice(None), lambda table: table.assign(label=NAMES[DATA.truth]), "does not hold the labels"),
        (slice(1, None), lambda table: table[::-1], "moved or changed"),
    ],
)
def test_a_table_that_has_changed_is_refused(columns, change, message, capsys):
    table = frame().iloc[:, columns]
    save(table, "data.csv")
    scan("data.csv")
    save(change(table), "data.csv")
    assert main(["apply", "lvo", "-o", "fixed.csv"]) == 1
    assert message in capsys.readouterr().err and not Path("fixed.csv").exists()


def test_the_original_is_never_replaced():
    save(frame(), "data.csv")
    scan("data.csv")
    assert main(["apply", "lvo", "-o", "data.csv", "--force"]) == 1
    pd.testing.assert_frame_equal(load("data.csv"), frame())


def test_ids_and_copies_of_the_label_are_no_features(capsys):
    save(frame().assign(code=DATA.given * 10, user_id=np.arange(151) % 70), "data.csv")
    assert scan("data.csv") == DATA.wrong
    told = capsys.readouterr().err
    assert "label: 'label'; id: 'id'" in told and "scaled: 'x0', 'x1', 'x2', 'note' (" in told
    assert main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0.5"]) == 0


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
def test_an_embedding_column(ending):
    save(pd.DataFrame({"vector": DATA.x.tolist(), "label": DATA.given}), f"data{ending}")
    assert scan(f"data{ending}") == DATA.wrong


def test_texts_are_shown_in_the_page_and_encoded_once(text_model, monkeypatch, capsys):
    texts = tiny_models.texts()
    save(pd.DataFrame({"id": IDS, "review": texts, "label": NAMES[DATA.given]}), "data.csv")
    found = scan("data.csv", "--encoder", text_model)
    told = capsys.readouterr()
    assert DATA.f1(np.array(list(found))) > 0.9
    assert text_model in told.err and f"{len(found)} of 151 labels are flagged" in told.out
    page = Path("lvo/report.html").read_text(encoding="utf-8")
    assert all(json.dumps(texts[row]) in page for row in found)
    monkeypatch.delattr(transformers.BertModel, "forward")
    assert scan("data.csv", "--encoder", text_model) == found


def test_an_interrupted_scan_goes_on_where_it_stopped(text_model, monkeypatch):
    texts = [f"{text} {'goal ' * (row % 20)}" for row, text in enumerate(tiny_models.texts() * 20)]
    save(pd.DataFrame({"text": texts, "label": np.tile(DATA.given, 20)}), "data.csv")
    forward, sizes = transformers.BertModel.forward, []

    def counted(model, **inputs):
        sizes.append(len(inputs["input_ids"]))
        if sum(sizes[:-1]) < 2000 <= sum(sizes) and not Path("stopped").exists():
            Path("stopped").touch()
            raise KeyboardInterrupt
        return forward(model, **inputs)

    monkeypatch.setattr(transformers.BertModel, "forward", counted)
    assert main(["scan", "data.csv", "--encoder", text_model]) == 130
    sizes.clear()
    assert main(["scan", "data.csv", "--encoder", text_model]) == 0
    assert 0 < sum(sizes) < len(texts) - 1000


def write_pictures(path_of):
    colors = (np.eye(3)[DATA.truth] * 150 + 50)[:, None, None]
    pixels = (colors + np.random.default_rng(0).normal(0, 25, (151, 8, 8, 3))).clip(0, 255).astype(np.uint8)
    for row, picture in enumerate(pixels):
        Path(path_of(row)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(path_of(row))


def test_from_a_folder_to_a_fixed_folder(picture_model):
    write_pictures(lambda row: f"pictures/{NAMES[DATA.given[row]]}/{row}.png")
    scan("pictures", "--encoder", picture_model)
    assert main(["apply", "lvo", "-o", "fixed", "--accept-above", "0.5"]) == 0
    filed = {int(path.stem): path.parent.name for path in Path("fixed").glob("*/*.png")}
    assert filed == dict(enumerate(NAMES[DATA.truth]))


def test_a_table_that_names_pictures_and_one_that_cannot_be_read(picture_model, capsys):
    write_pictures(lambda row: f"images/{row}.png")
    save(pd.DataFrame({"image": [f"{row}.png" for row in range(151)], "label": DATA.given}), "data.csv")
    assert scan("data.csv", "--encoder", picture_model) == DATA.wrong
    Path("images/7.png").write_bytes(b"half")
    assert main(["scan", "data.csv", "--encoder", picture_model]) == 1
    assert "7.png" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--label", "id"], "no column of classes"),
        (["--label", "kind"], "no column 'kind'"),
        (["--id", "note"], "blank or repeated"),
        (["--columns", "label"], "cannot be a feature"),
        (["--noise-rate", "20"], "from 0 to 1"),
    ],
)
def test_a_bad_choice_is_refused(arguments, message, capsys):
    save(frame(), "data.csv")
    assert main(["scan", "data.csv", *arguments]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("form", ["{}-", "({})", "${}", "{} kg"])
def test_amounts_in_another_notation_are_refused_and_not_left_out(form, capsys):
    save(frame().assign(x1=lambda table: table["x1"].abs().map(form.format)), "data.csv")
    assert main(["scan", "data.csv"]) == 1
    assert "line 2, column 'x1'" in capsys.readouterr().err


def test_a_row_of_totals_is_mentioned_and_kept(capsys):
    save(frame(), "data.csv")
    Path("data.csv").write_bytes(Path("data.csv").read_bytes() + b"Total,50,5000,500000,,\n")
    assert scan("data.csv") == DATA.wrong
    assert "is read as its totals and not as a sample" in capsys.readouterr().err
    assert main(["apply", "lvo", "-o", "fixed.csv"]) == 0
    assert Path("fixed.csv").read_bytes().endswith(b"Total,50,5000,500000,,\n")


def test_a_text_file_past_the_limit_is_refused_at_once(capsys):
    with open("data.csv", "wb") as file:
        file.truncate(600 * 2**20)
    assert main(["scan", "data.csv"]) == 1
    assert "512 MB" in capsys.readouterr().err


def test_the_notebook(text_model, monkeypatch):
    save(pd.DataFrame({"id": IDS, "text": tiny_models.texts(), "label": NAMES[DATA.given]}), "texts.csv")
    monkeypatch.setenv("ENCODER", text_model)
    notebook = json.loads((Path(__file__).parents[2] / "examples" / "fix_a_csv.ipynb").read_text())
    variables = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    fixed, truth = load("fixed.csv"), dict(zip(IDS, NAMES[DATA.truth], strict=True))
    assert len(fixed) > 140 and fixed["label"].tolist() == [truth[one] for one in fixed["id"]]
