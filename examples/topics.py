"""Find and name the topics of a text file that holds one text a line.

    pip install ".[examples]"
    python examples/topics.py texts.txt [-k 20] [--bertopic]

The default encoder is that of Sentence Transformers (Reimers and Gurevych, 2019), for English.
"""

import argparse
import codecs
import sys
import unicodedata
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer

from torchdeem import DEEM, metrics


def read_texts(path: Path, encoding: str) -> list[str]:
    """The lines that are not blank. A byte-order mark overrules `encoding`."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    text = unicodedata.normalize("NFC", data.decode(encoding)).lstrip("\ufeff")
    if "\0" in text:
        raise UnicodeError("it holds null characters")
    lines = (" ".join(line.split()) for line in text.replace("\r", "\n").split("\n"))
    return [line for line in lines if line]


def topic_names(texts: list[str], labels: np.ndarray) -> dict[int, str]:
    """For each topic, four words that are frequent in it and rare in the others."""
    topics = np.unique(labels).tolist()
    counter = CountVectorizer(stop_words="english")
    counts = counter.fit_transform(" ".join(np.array(texts, object)[labels == k]) for k in topics)
    scores, words = TfidfTransformer().fit_transform(counts), counter.get_feature_names_out()
    return {
        topic: ", ".join(words[row.indices[np.argsort(-row.data)[:4]]])
        for topic, row in zip(topics, scores, strict=True)
    }


def show_topics(texts: list[str], embeddings: np.ndarray, model: DEEM) -> None:
    """Each topic's size, name and most typical text, from the largest down."""
    labels = model.fit_predict(embeddings)
    print(model.summary())
    names, sizes = topic_names(texts, labels), np.bincount(labels)
    typical = metrics.exemplars(model, embeddings, n=1)[:, 0]
    for topic in sorted(names, key=lambda topic: -sizes[topic]):
        print(f"{sizes[topic]:6}  {names[topic]}\n        {texts[typical[topic]][:90]}")


def show_with_bertopic(texts: list[str], embeddings: np.ndarray, model: DEEM) -> None:
    """DEEM takes the place of both UMAP and HDBSCAN, and leaves no text as an outlier."""
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction

    topics = BERTopic(
        language="multilingual",  # "english" drops accented letters from the names.
        umap_model=BaseDimensionalityReduction(),
        hdbscan_model=model,
        vectorizer_model=CountVectorizer(stop_words="english"),
    ).fit(texts, embeddings)
    print(topics.get_topic_info()[["Count", "Name"]].to_string(index=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("-k", type=int, help="the number of topics; by default it is chosen")
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--encoding", default="utf-8")
    parser.add_argument("--bertopic", action="store_true", help="let BERTopic name the topics")
    options = parser.parse_args()
    sys.stdout.reconfigure(encoding="utf-8")  # The locale may lack some letters of the texts.
    try:
        texts = read_texts(options.file, options.encoding)
    except UnicodeError as error:
        parser.error(
            f"{options.file} is not {options.encoding} text ({error}). Save it as UTF-8, or name "
            "its encoding, as in --encoding cp1252."
        )
    except (OSError, LookupError) as error:
        parser.error(str(error))
    if len(texts) < (options.k or 2):
        parser.error(f"{options.file} holds {len(texts)} texts, too few. Put one on each line.")

    from sentence_transformers import SentenceTransformer  # It takes seconds to import.

    embeddings = SentenceTransformer(options.encoder).encode(texts, normalize_embeddings=True)
    show = show_with_bertopic if options.bertopic else show_topics
    show(texts, embeddings, DEEM("auto" if options.k is None else options.k, random_state=0))


if __name__ == "__main__":
    main()
