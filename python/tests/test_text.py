"""Text fields, with tantivy as the oracle for BM25."""

import numpy as np
import pytest
import tantivy

import insitu
from ranking import assert_best

STEMS = "connect flow heat press form act load test turn wing stream shock layer boundary the of a 3 x15".split()  # noqa: SIM905
WORDS = [stem + suffix for suffix in ("", "s", "ed", "ing", "ion", "er", "ly", "ness") for stem in STEMS]
WORDS += [f"rare{number}" for number in range(500)] + ["y" * 39, "y" * 40]
POPULARITY = 1 / np.arange(2, len(WORDS) + 2)


def passage(random):
    """Many are longer than the 40 words up to which lengths are exact, and a few repeat a word over 255 times."""
    words = random.choice(WORDS, int(random.lognormal(2.5, 1.2)), p=POPULARITY / POPULARITY.sum()).tolist()
    words += ["flows"] * 300 * (random.random() < 0.003)
    separators = random.choice([" ", " ", ", ", "-", "'", "_", ".\n"], len(words))
    return "".join(
        (word.upper() if len(word) == 5 else word) + end for word, end in zip(words, separators, strict=True)
    )


class Oracle:
    """tantivy counts deleted documents in its statistics, so each state gets a new index."""

    def __init__(self, texts, language="english"):
        builder = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.simple())
        for step in (tantivy.Filter.remove_long(40), tantivy.Filter.lowercase(), tantivy.Filter.stemmer(language)):
            builder = builder.filter(step)
        self.analyzer = builder.build()
        fields = tantivy.SchemaBuilder().add_integer_field("id", stored=True)
        self.schema = fields.add_text_field("body", tokenizer_name="stemmed").build()
        index = tantivy.Index(self.schema)
        index.register_tokenizer("stemmed", self.analyzer)
        writer = index.writer(num_threads=1)
        for id, text in texts.items():
            writer.add_document(tantivy.Document(id=id, body=text))
        writer.commit()
        writer.wait_merging_threads()
        index.reload()
        self.searcher = index.searcher()

    def scores(self, text, occur=tantivy.Occur.Should):
        terms = [(occur, tantivy.Query.term_query(self.schema, "body", term)) for term in self.analyzer.analyze(text)]
        hits = self.searcher.search(tantivy.Query.boolean_query(terms), self.searcher.num_docs).hits
        return {self.searcher.doc(address)["id"][0]: score for score, address in hits}


def create(folder, language="english"):
    return insitu.create(folder, dim=2, fields={"body": {"type": "text", "language": language}})


def store(index, texts):
    vectors = [[id % 97, id // 97] for id in texts]
    index.upsert(list(texts), vectors, [{"body": text, "group": id % 50} for id, text in texts.items()])


def search(index, text, k=10, **more):
    return index.query({"text": text, "field": "body", "k": k, **more})


def found(index, text):
    return sorted(hit["id"] for hit in search(index, text))


def check(index, texts):
    """Compares some queries with the oracle, and returns their hits."""
    oracle, random, every = Oracle(texts), np.random.default_rng(1), []
    queries = [" ".join(random.choice(WORDS[:200], size)) for size in (1, 1, 2, 3, 5, 12, 40)]
    for text in [*queries, "flow", "The flow of the FLOWS?", "rare499 unknown", "y" * 39]:
        scores = oracle.scores(text)
        for k, groups in [(1, None), (10, None), (500, None), (10, 1), (10, 40)]:
            hits = search(index, text, k, **({"filter": {"group": {"$lt": groups}}} if groups else {}))
            assert_best(hits, {id: score for id, score in scores.items() if id % 50 < (groups or 50)}, k)
            every.append(hits)
        matching = [record["id"] for record in index.scan({"body": {"$text": text}})]
        assert matching == sorted(oracle.scores(text, tantivy.Occur.Must))
    return every


def test_ranking_equals_tantivys_through_writes_compaction_and_reopening(tmp_path):
    random = np.random.default_rng(0)
    texts = {id: passage(random) for id in range(5000)}
    with create(tmp_path / "index") as index:
        store(index, texts)
        index.compact()
        for first in (5000, 5100):
            written = {id: passage(random) for id in [*range(first, first + 100), *random.choice(5000, 60).tolist()]}
            store(index, written)
            texts |= written
            patched, emptied, deleted, relabeled = random.choice(list(texts), (4, 50), replace=False).tolist()
            texts |= {id: passage(random) for id in patched}
            index.update_attributes(patched, [{"body": texts[id]} for id in patched])
            index.update_attributes(emptied, {"body": None})
            index.update_attributes(relabeled, {"label": first})
            index.delete(deleted)
            for id in emptied + deleted:
                del texts[id]
            before = check(index, texts)
    with insitu.open(tmp_path / "index") as index:
        assert check(index, texts) == before
        index.compact()
    with insitu.open(tmp_path / "index") as index:
        assert check(index, texts) == before


def test_a_field_that_is_built_or_added_later_covers_the_stored_text(tmp_path):
    random, spec = np.random.default_rng(2), {"type": "text", "language": "english"}
    texts = {id: passage(random) for id in range(600)}
    vectors, attributes = random.random((600, 2)), [{"body": text, "group": id % 50} for id, text in texts.items()]
    with insitu.build(tmp_path / "built", vectors, attributes=attributes, fields={"body": spec}) as built:
        wanted = check(built, texts)
    with insitu.build(tmp_path / "added", vectors[:500], attributes=attributes[:500]) as added:
        added.upsert(range(500, 600), vectors[500:], attributes[500:])
        added.add_field("body", spec)
        assert check(added, texts) == wanted


@pytest.mark.parametrize(
    ("language", "texts", "query"),
    [
        ("english", ["added", "adding", "an ad for a university"], "adds universal"),
        ("german", ["Die Häuser der Stadt", "ein altes Haus", "Katzen laufen"], "HAUSES"),
        ("french", ["Les chevaux mangeaient", "l'été d'un cheval", "une maison"], "cheval"),
        ("russian", ["Новые книги", "с книгой в руке", "большой дом"], "Книга"),
        ("spanish", ["Los niños corrían", "correr es sano", "una casa"], "corriendo"),
    ],
)
def test_other_languages_are_stemmed_as_by_tantivy(tmp_path, language, texts, query):
    with create(tmp_path / "index", language) as index:
        store(index, dict(enumerate(texts)))
        assert found(index, query) == [0, 1]
        assert_best(search(index, query), Oracle(dict(enumerate(texts)), language).scores(query), 10)


@pytest.mark.parametrize("language", ["english", "chinese", "japanese", "none"])
def test_chinese_and_japanese_are_found_without_spaces(tmp_path, language):
    texts = ["我在北京大学学习向量检索", "南京的大桥很长", "吾輩は猫である。", "東京でGPUのﾃﾞｰﾀを処理する"]
    with create(tmp_path / "index", language) as index:
        store(index, dict(enumerate(texts)))
        for _ in range(2):
            wanted = {"北京": [0], "向量检索": [0], "京": [0, 1, 3], "猫": [2], "データ": [3], "gpu": [3], "京北": []}
            assert {query: found(index, query) for query in wanted} == wanted
            index.compact()


def test_lists_of_strings_are_text_and_other_values_are_not(tmp_path):
    with create(tmp_path / "index") as index:
        store(index, {0: ["red fox", "7"], 1: 7, 2: "", 3: {"inner": "fox"}, 4: "7 red foxes"})
        for _ in range(2):
            assert_best(search(index, "fox 7"), Oracle({0: "red fox 7", 2: "", 4: "7 red foxes"}).scores("fox 7"), 10)
            assert [found(index, query) for query in ("", "?!", "absent", "y" * 40)] == [[]] * 4
            index.compact()


def test_a_text_query_reranks_other_hits_with_the_same_scores(tmp_path):
    random = np.random.default_rng(3)
    with create(tmp_path / "index") as index:
        store(index, {id: passage(random) for id in range(400)})
        index.compact()
        store(index, {id: passage(random) for id in range(380, 420)})
        near = {"nearest": [10, 4], "k": 100, "recall": 1}
        among = {hit["id"] for hit in index.query(near)}
        wanted = [hit for hit in search(index, "heated flow", 420) if hit["id"] in among][:20]
        assert len(wanted) == 20 and search(index, "heated flow", 20, **{"from": [near]}) == wanted
