import importlib
import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from launch import run
from matplotlib import pyplot
from PIL import Image
from sklearn.datasets import load_digits

from torchdeem import DEEM
from torchdeem.metrics import clustering_error

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


def errors(output):
    return [float(found) for found in re.findall(r"error ([\d.]+)%", output)]


def table(output):
    """The cells of each Markdown row, by the first."""
    rows = [line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("|")]
    return {first: cells for first, *cells in rows}


@pytest.fixture
def script(monkeypatch, capsys):
    """Runs an example in this process, which saves importing torch again, and gives its output."""

    def output(name, *arguments):
        monkeypatch.syspath_prepend((EXAMPLES / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with torch.random.fork_rng([]):
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    assert names["model"].weights_.sum() == pytest.approx(1, abs=1e-5)


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_train_encoder(capsys):
    example = runpy.run_path(str(EXAMPLES / "train_encoder.py"))
    digits = load_digits()
    pictures = torch.tensor(digits.images[:500], dtype=torch.float32)[:, None] / 16
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        first, second = torch.randn(2, 100, 8, requires_grad=True)
        loss = example["clustering_loss"](first, second, torch.eye(2).repeat(50, 1))
        assert all(gradient.any() for gradient in torch.autograd.grad(loss, (first, second)))
        example["train"](pictures, digits.target[:500], epochs=2, weight=0.1)
    found = errors(capsys.readouterr().out)
    assert len(found) == 3 and max(found) < 70


def test_local_difference(script, tmp_path):
    ours, kmeans = errors(script("local_difference.py", "--trials=6", "--out", tmp_path / "a.png"))
    assert ours < 20 and kmeans > 35
    assert (tmp_path / "a.png").stat().st_size > 1000


def test_volumes(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert errors(script("volumes.py", "--side=12"))[0] < 3
    assert (tmp_path / "voxels.png").stat().st_size > 1000


def test_many_processes():
    assert errors(run(EXAMPLES / "many_processes.py", "--rows=4000", ranks=2)) == [0, 0]


def test_picture_folder(tmp_path):
    pytest.importorskip("transformers")
    rng = np.random.default_rng(0)
    for i in range(4):
        stripes = np.indices((64, 64))[0] // (4 + i) % 2 * 255
        Image.fromarray(stripes.astype(np.uint8)).save(tmp_path / f"a{i}.png")
        Image.fromarray(rng.integers(0, 255, (64, 80, 3), np.uint8)).save(tmp_path / f"b{i}.jpg")
    lines = run(EXAMPLES / "picture_folder.py", tmp_path).splitlines()[-8:]
    assert "".join(line[0] for line in lines) in ("00001111", "11110000")


PETS = "cat", "dog", "kitten", "puppy", "hamster", "rabbit"
TEXTS = [f"The vet fed my {pet} {when}" for pet in PETS for when in ("today", "at noon")]
TEXTS += [f"The bank raised its interest rate by {i} points" for i in range(2, 12)]


@pytest.fixture(scope="module")
def topics():
    return runpy.run_path(str(EXAMPLES / "topics.py"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_topics_reads_a_text_a_line(topics, tmp_path, encoding, end):
    lines = "cafe\u0301  au lait ", "", " ", "one\u2028text"
    (tmp_path / "a.txt").write_bytes(end.join(lines).encode(encoding))
    assert topics["read_texts"](tmp_path / "a.txt", "utf-8") == ["café au lait", "one text"]


@pytest.mark.parametrize(
    ("content", "message"),
    [("é\nè".encode("cp1252"), "name its enc"), (b"a\0\n\0b\0", "null"), (b"\n", "holds 0 texts")],
)
def test_topics_refuses_a_file_that_it_cannot_read(script, tmp_path, capsys, content, message):
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(SystemExit):
        script("topics.py", tmp_path / "a.txt")
    assert message in capsys.readouterr().err


def test_topics_are_named_by_their_own_words(topics, capsys):
    embeddings = np.random.default_rng(0).normal(size=(22, 4)) + 9 * (np.arange(22) < 12)[:, None]
    topics["show_topics"](TEXTS, embeddings, DEEM(2, random_state=0))
    pets, pet, banks, bank = capsys.readouterr().out.splitlines()[1:]
    assert pets.split()[0] == "12" and "vet" in pets and pet.strip() in TEXTS[:12]
    assert banks.split()[0] == "10" and "bank" in banks and bank.strip() in TEXTS[12:]


def test_topics_with_the_real_encoder(script, tmp_path):
    hub = pytest.importorskip("huggingface_hub")
    weights = hub.try_to_load_from_cache(
        "sentence-transformers/all-MiniLM-L6-v2", "model.safetensors"
    )
    if not isinstance(weights, str):
        pytest.skip("The encoder has not been downloaded.")
    pytest.importorskip("sentence_transformers")
    (tmp_path / "a.txt").write_text("\n".join(TEXTS))
    output = script("topics.py", tmp_path / "a.txt", "-k2", "--encoder", Path(weights).parent)
    assert re.search(r"12  .*vet", output) and re.search(r"10  .*bank", output)


def test_benchmarks_make_their_tables(script, tmp_path):
    rng, y = np.random.default_rng(0), np.arange(60) % 2
    np.savez(tmp_path / "toy.npz", X=rng.normal(size=(60, 4, 3)) + 5 * y[:, None, None], y=y)
    (tmp_path / "more").mkdir()
    np.savez(tmp_path / "more" / "flat.npz", X=rng.normal(size=(60, 5)) + 5 * y[:, None], y=y)
    options = "--replicates=1", f"--data={tmp_path}", "--only", "default", "real", "more"
    output = script("benchmarks/accuracy.py", *options)
    assert "| M7 |" in output and "| toy | 60 x 4 x 3 | 2 | 0.0 |" in output
    assert "| flat | 60 x 5 | 2 | 0.0 |" in output
    assert "paper, M5" in script("benchmarks/speed.py", "--only", "counts")


def test_the_planted_table(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    monkeypatch.setattr("planting.DESIGNS", {"50 : 50": (0.5, 0.5)})
    monkeypatch.setattr("planting.SHAPES", ("arc",))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 1, 1)) + 0.3 * rng.normal(size=(90, 16, 16))
    np.savez(tmp_path / "olivetti.npz", X=X, y=np.zeros(90))
    rows = table(script("benchmarks/accuracy.py", "--data", tmp_path, "--only", "planted"))
    number, found, ours, new, kmeans, _, in_region, _ = map(float, rows["all"])
    assert (number, found) == (2, 100) and max(ours, new) < 5 and kmeans > 30 and in_region > 0.5


def test_the_nearly_normal_table(script):
    rows = table(script("benchmarks/accuracy.py", "--replicates=1", "--only", "nearly_normal"))
    _, _, ours, kmeans, _ = map(float, rows["mean of the departures"])
    assert ours < kmeans


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    """The options that run a benchmark on one small background, with one shape of pattern."""
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    monkeypatch.setattr("recordings.SHAPES", ("boxes",))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 1, 1)) + 0.3 * rng.normal(size=(90, 12, 12))
    (tmp_path / "studies").mkdir()
    np.savez(tmp_path / "studies" / "n400_eeg.npz", X=X)
    return "--data", tmp_path, "--replicates=1", "--sets", "trials", "--only"


def test_patterns_keep_to_the_allowed_entries(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    module, rng = importlib.import_module("recordings"), np.random.default_rng(0)
    scans = rng.normal(size=(100, 12, 10, 6)).astype(np.float32)
    scans[:, :3] = 0
    for shape in module.SHAPES:
        X, y, height = module.plant(scans, shape, "5%", rng)
        assert y.sum() == 5 and height.max() == 1 and not height[:3].any()
        assert np.array_equal((scans != X).any(0), height > 0) and (scans == X)[y == 0].all()


def test_the_pattern_tables(script, recorded, tmp_path, monkeypatch):
    monkeypatch.setattr("recordings.DESIGNS", {"even": ((0.5, 0.5), (1, 1))})
    site = np.arange(40) % 2
    X = np.random.default_rng(0).normal(size=(40, 4, 4)) + 5 * site[:, None, None]
    np.savez(tmp_path / "studies" / "abide_fc.npz", X=X, site=np.array(["A", "B"])[site])
    for name in ("planted", "shuffled"):
        rows = table(script("benchmarks/patterns.py", *recorded, name, "sites"))
        number, found, offered, ours, kmeans, _ = map(float, rows["all"])
        assert (number, found, offered) == (1, 100, 100) and ours < 5 and kmeans > 20
        assert rows["abide_fc"][:3] == ["40 x 4 x 4", "2", "0.0"]


def test_the_arena_table(script, tmp_path):
    (tmp_path / "arena").mkdir()
    y = np.arange(60) % 3
    X = np.random.default_rng(0).normal(size=(60, 4, 5)) + 6 * np.eye(5)[y][:, None]
    np.savez(tmp_path / "arena" / "clear.npz", X=X, y=np.where(np.arange(60) < 5, -1, y))
    np.savez(tmp_path / "arena" / "shuffled.npz", X=X, y=np.arange(60) // 20)
    (tmp_path / "arena" / "sets.tsv").write_text("name\tfamily\nclear\teasy\nshuffled\tvoid\n")
    rows = table(script("benchmarks/arena.py", "--data", tmp_path, "--replicates=1"))
    assert rows["method"][:3] == ["easy (1)", "void (1)", "all (2)"]
    easy, void, both = map(float, rows["default"][:3])
    assert easy == 100 and abs(void) < 10 and both == pytest.approx((easy + void) / 2, abs=0.1)


def test_the_nested_table(script):
    rows = table(script("benchmarks/nested.py", "--cases", "2000,20,4,0", "--no-faiss"))
    nearest, ours = map(float, rows["2,000"][3:5])
    assert nearest <= ours < 5


def test_the_tables_that_switch_parts_off_put_them_back(recorded, monkeypatch, capsys):
    module = importlib.import_module("patterns")
    monkeypatch.setattr(module, "TAIL", (200, 16, 3))
    monkeypatch.setattr(module, "MODELS", ("M1",))
    monkeypatch.setattr(sys, "argv", ["", "--replicates=1", "--only", "methods", "fibre"])
    before = module.sparse.search, module.screened_lasso._FIBRE_DISCOUNT
    module.main()
    assert (module.sparse.search, module.screened_lasso._FIBRE_DISCOUNT) == before
    methods, fibre = map(table, capsys.readouterr().out.split("###")[1:])
    m1 = dict(zip(methods["data"], methods["M1"], strict=True))
    assert float(m1["all methods"]) < float(m1["without sparse EM"])
    assert fibre["M1"][1] == m1["all methods"]


def test_the_significance_tables(recorded, monkeypatch, capsys):
    module = importlib.import_module("significance")
    for name, value in {"KINDS": ("skewed",), "ROWS": (40, 40), "SIGCLUST_DRAWS": 10}.items():
        monkeypatch.setattr(module, name, value)
    names = "count", "level", "power"
    monkeypatch.setattr(sys, "argv", ["", *map(str, recorded), *names])
    module.main()
    count, level, power, extent = map(table, capsys.readouterr().out.split("###")[1:])
    assert count["all"] == ["1", "0", "0"] and level["all"][:3] == ["1", "0", "0"]
    assert power["all patterns"][:3] == ["1", "1", "100"] and float(extent["all"][2]) > 0.8
    monkeypatch.setattr(sys, "argv", ["", *map(str, recorded), "one_too_many", "--replicates=10"])
    module.main()
    fitted, sets, rejected, _ = table(capsys.readouterr().out.split("###")[1])["2"]
    assert (fitted, sets) == ("3", "5") and int(rejected) <= 20


def test_the_grid_of_null_designs(recorded, monkeypatch, capsys):
    designs = "three sessions", "one subtype, connectomes"
    flags = "--only", "null_grid", "--draws=1", "--designs", *designs
    monkeypatch.setattr(sys, "argv", ["", *flags])
    importlib.import_module("significance").main()
    grid = table(capsys.readouterr().out.split("###")[1])
    assert [grid[name][0] for name in designs] == ["0", "0"] and grid[designs[1]][-1] == "100"


def test_the_peers_find_what_is_plain(recorded):
    sigclust = importlib.import_module("significance").sigclust
    polytope = importlib.import_module("polytope").polytope
    y = np.arange(90) % 3 - 1
    X = np.random.default_rng(0).normal(size=(90, 6)) - 8 * (y[:, None] == np.arange(6))
    assert sigclust(X[y >= 0], 0) < 0.05 < sigclust(X[y < 0], 0)
    assert clustering_error(y[y >= 0], polytope(X, y < 0, 2, 0)) == 0


def test_the_subtype_tables(recorded, monkeypatch, capsys):
    module = importlib.import_module("subtypes")
    monkeypatch.setattr(module, "LOSSES", ((0.2, 0.4),))
    monkeypatch.setattr(sys, "argv", ["", *map(str, recorded), "accuracy", "count", "p_values"])
    module.main()
    accuracy, count, p_values = map(table, capsys.readouterr().out.split("###")[1:])
    assert accuracy["2 subtypes"][1].endswith("(100)") and float(accuracy["all"][4]) > 0.5
    assert count["2"][:2] == ["1", "100"] and p_values["one subtype"][3] == "100"


@pytest.mark.skipif(sys.platform != "linux", reason="The peak memory is read from /proc.")
def test_the_whole_brain_table(script, recorded, monkeypatch):
    monkeypatch.setattr("whole_brain.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    options = "--only", "whole_brain", "--scans=60", "--grid", 13, 13, 13
    rows = table(script("benchmarks/subtypes.py", *options))
    error, p_value, *_, peak = map(float, rows["default"])
    assert error <= 50 and 0 <= p_value <= 1 and peak > 0


@pytest.fixture
def text_folder(tmp_path):
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    X = rng.normal(size=(3, 64))[y] + rng.normal(size=(90, 64))
    (tmp_path / "text").mkdir()
    np.savez(tmp_path / "text" / "toy_minilm", X=X / np.linalg.norm(X, axis=1)[:, None], y=y)
    return tmp_path


def test_the_text_table_takes_the_peers_from_the_cache(script, text_folder, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    options = "--data", text_folder, "--cache", text_folder / "cache", "--only", "text"
    monkeypatch.setattr("peers.Peers._umap", property(lambda peers: peers.X))
    monkeypatch.setattr("peers.Peers._leiden", lambda peers, resolution: np.zeros(90, int))
    first = script("benchmarks/embeddings.py", *options)
    assert table(first)["toy_minilm"] == ["3", "0.0", "0.0", "66.7", "0.0", "0.0", "1.00"]
    monkeypatch.delattr("peers.Peers._leiden")
    assert script("benchmarks/embeddings.py", *options) == first


def test_drawn_rows_have_a_tail_and_lie_nearest_to_their_centres(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    draw = runpy.run_path(str(EXAMPLES / "benchmarks" / "embeddings.py"))["draw"]
    X, repeated = np.empty((25_000, 200), np.float32), np.eye(200, dtype=np.float32).repeat(2, 0)
    y, nearest = draw(X, repeated, 100, tail=1)
    assert np.allclose(np.linalg.norm(X, axis=1), 1, atol=1e-5)
    assert np.mean(y == nearest) > 0.999
    assert np.bincount(y)[0] / np.bincount(y)[9] == pytest.approx(10, rel=0.15)
