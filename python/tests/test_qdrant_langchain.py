"""LangChain's standard tests of a vector store, through its Qdrant integration."""

import inspect
import uuid

import pytest
from langchain_qdrant import QdrantVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from qdrant_client import models as m

from harness import Node
from qdrant import LISTEN, connect

# LangChain leaves its async tests unmarked.
for _, coroutine in inspect.getmembers(VectorStoreIntegrationTests, inspect.iscoroutinefunction):
    pytest.mark.asyncio(coroutine)


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("langchain")
    node = Node(["serve", folder / "data", "--threads", 2, *LISTEN], folder / "server.log")
    yield node
    node.kill()


class AnyIdStore(QdrantVectorStore):
    """The tests use ids such as "1" and "foo", which Qdrant's API refuses. This store sends a UUID for each."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.originals = {}

    def sent(self, ids):
        sent = [str(uuid.uuid5(uuid.NAMESPACE_OID, id)) for id in ids]
        self.originals.update(zip(sent, ids, strict=True))
        return sent

    def restored(self, documents):
        for document in documents:
            document.id = self.originals[document.metadata.pop("_id")]
            del document.metadata["_collection_name"]
        return documents

    def add_texts(self, texts, metadatas=None, ids=None, **options):
        given = [id or str(uuid.uuid4()) for id in ids or [None] * len(texts)]
        return [self.originals[id] for id in super().add_texts(texts, metadatas, self.sent(given), **options)]

    def delete(self, ids=None, **options):
        return super().delete(self.sent(ids), **options)

    def get_by_ids(self, ids, /):
        return self.restored(super().get_by_ids(self.sent(ids)))

    def similarity_search(self, *arguments, **options):
        return self.restored(super().similarity_search(*arguments, **options))


class TestVectorStore(VectorStoreIntegrationTests):
    @pytest.fixture(params=[False, True], ids=["rest", "grpc"])
    def vectorstore(self, node, request):
        client, embeddings = connect(node, request.param), self.get_embeddings()
        client.create_collection("c", m.VectorParams(size=len(embeddings.embed_query("")), distance=m.Distance.COSINE))
        yield AnyIdStore(client, "c", embeddings)
        client.delete_collection("c")
        client.close()
